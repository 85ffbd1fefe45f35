"""The run store: every run of a marked simulator, kept so that none is made twice."""
