"""A standing measure of trust: synthetic problems drawn at random, with brute-force answers."""
