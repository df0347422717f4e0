"""One basis for all matrices and loads, for any linear equation with constant coefficients."""
