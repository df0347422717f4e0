"""Tangents and adjoints through the steps of `L1`, `BDF` and `Adaptive`."""
