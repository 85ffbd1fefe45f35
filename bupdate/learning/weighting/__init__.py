"""The last resort: drawing runs from a known density, and weighting them."""
