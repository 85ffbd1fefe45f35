"""Distributions: their maps from standard normal space, and their densities."""
