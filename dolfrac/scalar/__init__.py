"""Scalar mathematics. Nothing here imports DOLFINx, PETSc or MPI."""
