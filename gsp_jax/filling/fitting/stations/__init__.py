"""Fitting the prior for a network of stations."""
