"""Finishing on real runs, when a surrogate cannot be taken at its word."""
