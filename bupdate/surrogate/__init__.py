"""Gaussian processes, learning functions and batch selection. The only layer that knows BoTorch."""
