"""Methods that take time steps."""
