"""Methods for the probability of failure, before or after the data."""
