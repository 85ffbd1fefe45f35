"""Samplers in standard normal space. They ask for points and know nothing of models."""
