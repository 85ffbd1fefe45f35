"""Finding out what a model declares, for one run at the most."""
