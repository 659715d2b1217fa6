"""What a prior is: a covariance or a precision, with the few operations that a route needs."""
