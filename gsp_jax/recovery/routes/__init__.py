"""The ways to condition a prior on samples. `recovery.conditioning` chooses among them."""
