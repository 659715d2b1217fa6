"""Priors for a table of times × stations, each given by its precision."""
