"""Jumps, thin layers and narrow peaks in what the user wrote, and a mesh that resolves them."""
