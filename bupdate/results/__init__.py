"""ArviZ data, and what is read from it. The only layer that knows ArviZ; it needs no torch."""
