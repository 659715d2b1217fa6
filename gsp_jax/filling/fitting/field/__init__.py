"""Fitting the prior for a large graph."""
