"""Fitting a prior for the filter."""
