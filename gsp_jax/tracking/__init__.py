"""A signal that changes in time."""
