"""Methods that invert the Laplace transform in a small basis, and take no steps."""
