"""The left side, from UFL to matrices."""
