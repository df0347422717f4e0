"""The time factors g(t) of data."""
