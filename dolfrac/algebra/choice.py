"""The PETSc options that suit a linear system. The thresholds rest on benchmarks/solvers.py."""

from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfrac.algebra.matrix import Matrix
from dolfrac.algebra.system import Layout
from dolfrac.parallel import reduce

Options = dict[str, Any]

MASS_OPTIONS: Options = {"ksp_type": "cg", "pc_type": "jacobi"}


def iterative_options(symmetric: bool) -> Options:
    """A Krylov method with algebraic multigrid."""
    return {
        "ksp_type": "cg" if symmetric else "gmres",
        "ksp_gmres_restart": 60,
        "pc_type": "gamg",
    }


def direct_options(layout: Layout, matrix: Matrix, solves: float) -> Options | None:
    """The best factorisation for that many solves, or None if none fits or is installed."""
    size, ranks = layout.size, layout.comm.size
    if size > {1: float("inf"), 2: 5e6, 3: 4e5}[layout.dim] * ranks**0.5:
        return None
    options: Options = {"ksp_type": "preonly", "pc_type": "cholesky" if matrix.symmetric else "lu"}
    # PETSc's own factors are slow to compute, but two to four times faster to apply than MUMPS's.
    repaid_after = {1: 0.0, 2: 0.25 * size**0.5, 3: size / 40}[layout.dim]
    has_mumps = PETSc.Sys.hasExternalPackage("mumps")
    if ranks == 1 and (solves > repaid_after or not has_mumps):
        ordering = "rcm" if layout.dim == 1 else "nd"
        return options | {
            "pc_factor_mat_solver_type": "petsc",
            "pc_factor_mat_ordering_type": ordering,
        }
    if not has_mumps:
        other = {"pc_type": "lu", "pc_factor_mat_solver_type": "superlu_dist"}
        return options | other if PETSc.Sys.hasExternalPackage("superlu_dist") else None
    options |= {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 50}
    if layout.dim < 3:
        # In the plane, minimum fill orders ten times faster than nested dissection, for a
        # quarter more fill.
        options["mat_mumps_icntl_7"] = 2
    if size > (2e5 if layout.dim < 3 else 2e4):
        # Block low-rank fronts, cut off at the rounding level of the smallest row. Scaling would
        # round every entry once more, which costs a digit on fine meshes.
        smallest = float(reduce(layout.comm, np.abs(matrix.diagonal).min(initial=np.inf), MPI.MIN))
        options |= {
            "mat_mumps_icntl_8": 0,
            "mat_mumps_icntl_35": 2,
            "mat_mumps_icntl_36": 1,
            "mat_mumps_cntl_7": 2e-16 * smallest,
        }
    return options


def default_options(layout: Layout, matrix: Matrix, solves: float) -> Options:
    """The fastest solver for that many solves with one matrix."""
    # In 3D a factorisation costs like size², and a multigrid solve like size.
    multigrid_wins = layout.dim == 3 and matrix.symmetric and layout.size > 6e3 * max(solves, 3)
    direct = None if multigrid_wins else direct_options(layout, matrix, solves)
    return direct or iterative_options(matrix.symmetric)


def overridden(defaults: Options, user: Options, symmetric: bool) -> Options:
    """The user's options, completed with the defaults that still make sense beside them."""
    preconditioner = user.get("pc_type", defaults["pc_type"])
    package = defaults.get("pc_factor_mat_solver_type")
    if preconditioner not in ("lu", "cholesky"):
        defaults = iterative_options(symmetric)
    elif package is None or user.get("pc_factor_mat_solver_type", package) != package:
        defaults = {"ksp_type": "preonly"}
    return defaults | user
