"""The discrete system and its linear and nonlinear solvers. Nothing here knows UFL."""
