"""Readings with names and times. The public functions load pandas only when they are called."""
