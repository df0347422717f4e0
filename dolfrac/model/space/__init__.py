"""The unknowns of a function space."""
