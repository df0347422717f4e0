"""Finding points, curves and surfaces in a distributed mesh."""
