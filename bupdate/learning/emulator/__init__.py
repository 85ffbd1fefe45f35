"""Learning the simulators' outputs."""
