"""Saved models: the format's schema, the checks on a file, and the older formats."""
