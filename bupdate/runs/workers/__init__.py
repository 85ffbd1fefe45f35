"""Making runs: here, in other processes or on an executor, in batches or as a stream."""
