"""Executing the expensive code: workers, failures, the budget and the count of calls."""
