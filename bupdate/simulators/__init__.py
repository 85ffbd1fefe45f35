"""The mark on the expensive step, and what a simulator's author needs."""
