"""What every fit shares: searches, the test of a gain, mixing, and fits of stationary priors."""
