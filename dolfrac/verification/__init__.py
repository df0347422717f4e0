"""Exact solutions, error norms and convergence tables, for checking a computation."""

from dolfrac.verification.box import BoxSolution
from dolfrac.verification.norms import h1_error, l2_error
from dolfrac.verification.table import ConvergenceTable

__all__ = ["BoxSolution", "ConvergenceTable", "h1_error", "l2_error"]
