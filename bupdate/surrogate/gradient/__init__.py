"""The surrogate that learns from derivatives, and that serves for the many inputs of a field."""
