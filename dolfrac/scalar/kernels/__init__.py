"""Time derivatives, each known by its Laplace symbol."""
