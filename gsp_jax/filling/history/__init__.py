"""A table to learn from, and what is known of its variables, before any screening or fit."""
