"""Pyro to a problem in standard normal space. The only layer that knows Pyro."""
