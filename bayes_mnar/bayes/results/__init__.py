"""What follows from a posterior, or from draws of the priors."""
