"""What an analysis is to answer: a posterior, a failure probability or a forecast."""
