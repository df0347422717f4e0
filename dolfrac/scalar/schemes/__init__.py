"""The weights of the stepping formulas."""
