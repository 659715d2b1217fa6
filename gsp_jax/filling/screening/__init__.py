"""Finding the readings that should not be trusted."""
