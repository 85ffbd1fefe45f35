"""Learning a limit state."""
