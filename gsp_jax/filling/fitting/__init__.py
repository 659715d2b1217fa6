"""Fitting a model on the host, with every choice made on held-out readings."""
