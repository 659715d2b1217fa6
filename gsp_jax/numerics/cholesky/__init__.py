"""A sparse Cholesky factorisation in plain JAX: the ordering, the symbolic step, the numbers."""
