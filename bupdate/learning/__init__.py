"""The active-learning loop, and the steps from which the surrogate methods are made."""
