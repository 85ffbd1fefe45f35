"""Joining the layers into the public functions."""
