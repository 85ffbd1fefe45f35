"""Learning the log-likelihood."""
