"""The readers of PyMC's and NumPyro's fits, and the checks of their priors."""
