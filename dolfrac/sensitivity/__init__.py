"""How readings change with the Constants and Functions of a linear problem."""
