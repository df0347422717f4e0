"""What sensors read of a solution: points, integrals and outflows."""
