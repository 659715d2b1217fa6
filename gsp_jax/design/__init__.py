"""Where and how to measure."""
