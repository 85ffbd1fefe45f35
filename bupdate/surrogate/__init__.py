"""Gaussian processes, as BoTorch models with differentiable posteriors."""
