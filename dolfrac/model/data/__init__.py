"""The right side: sources, measures, initial and boundary values."""
