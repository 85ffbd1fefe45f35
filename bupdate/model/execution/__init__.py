"""Executing a model at given values, with its simulators' outputs given."""
