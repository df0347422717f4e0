"""PETSc options: choosing them for a linear system, and passing them to PETSc.

The thresholds of the choice rest on benchmarks/solvers.py.
"""

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from petsc4py import PETSc

from dolfrac.algebra.matrix import ImplicitMatrix, Matrix
from dolfrac.algebra.system import DofLayout
from dolfrac.checks import brief
from dolfrac.compat import option_was_used
from dolfrac.errors import warn
from dolfrac.parallel import anywhere, has_memory, memory_per_rank

Options = dict[str, Any]

PREFIX = "dolfrac_"
"""The prefix of the solvers that the user's options are meant for."""
OWN_PREFIX = "dolfracown_"
"""The prefix of solvers that the user's options must not reach, such as that of a projection."""
BY_BLOCKS = "pc_by_blocks"
"""An option of dolfrac's own, which asks for the preconditioner of `blocks`."""


def parse_options(petsc_options: Any) -> Options:
    """The user's `petsc_options`, on top of those that PETSc's database holds under `PREFIX`."""
    if petsc_options is not None and not isinstance(petsc_options, Mapping):
        raise TypeError(f"petsc_options must be a dict, got {brief(petsc_options)}")
    given = {str(name).lstrip("-").lower(): value for name, value in (petsc_options or {}).items()}
    return PETSc.Options(PREFIX).getAll() | given


@contextlib.contextmanager
def options_set(prefix: str, options: Options) -> Iterator[None]:
    """Hold `options` under `prefix` while the block runs."""
    database = PETSc.Options(prefix)
    before = database.getAll()
    # Setting an option again would make PETSc forget that it was used.
    changed = [name for name in options if name not in before or before[name] != options[name]]
    try:
        for name in changed:
            database[name] = options[name]
        yield
    finally:
        for name in changed:
            del database[name]
            if name in before:
                database[name] = before[name]


def unused(names: Iterable[str]) -> list[str]:
    """The user's options that PETSc has not read. Call it inside `options_set`."""
    return [name for name in names if not option_was_used(PREFIX + name)]


def warn_of_unused(names: Iterable[str]) -> None:
    """Warn if some of the named options are `unused`."""
    if left := unused(names):
        warn(
            f"PETSc did not use the options {left}; check their spelling, and that they belong to "
            "the chosen solver"
        )


MASS_OPTIONS: Options = {"ksp_type": "cg", "pc_type": "jacobi"}
# An `ImplicitMatrix` brings its own preconditioner. Its products are dear, so GMRES never restarts.
_IMPLICIT: Options = {
    "ksp_type": "gmres",
    "ksp_gmres_restart": 500,
    "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
    "ksp_max_it": 500,
    "pc_type": "python",
}

# With this option the preconditioner gets a matrix of its own, which `Ksp` thins out.
_THINNED: Options = {"pc_use_amat": False}
# For one scalar field, one damped sweep of incomplete Cholesky needs fewer and cheaper cycles than
# PETSc's smoother. Without Chebyshev's damping it would diverge under strong anisotropy.
_SCALAR_GAMG: Options = _THINNED | {
    "pc_gamg_esteig_ksp_max_it": 3,
    "mg_levels_ksp_max_it": 1,
    "mg_levels_ksp_chebyshev_esteig": "0,0.4,0,1.1",
    "mg_levels_ksp_chebyshev_esteig_steps": 5,
    "mg_levels_pc_type": "bjacobi",
    "mg_levels_sub_pc_type": "icc",
}
# In the plane, leaving out weak couplings saves a third of the cycles. In 3D it costs more set-up.
_PLANAR_GAMG = _SCALAR_GAMG | {"pc_gamg_threshold": 0.02}
# The set-up of BoomerAMG that was fastest.
_SCALAR_HYPRE: Options = _THINNED | {
    "pc_type": "hypre",
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_agg_nl": 1,
}
SMOOTHER: Options = {
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_pc_type": "sor",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_ksp_chebyshev_esteig": "0,0.3,0,1.1",
    "mg_levels_ksp_chebyshev_esteig_steps": 4,
}
"""One damped sweep, for the unknowns that a space of degree 1 lacks."""
# Algebraic multigrid suits degree 1. Higher degrees are smoothed, and then restricted to that.
_DEGREE_MULTIGRID: Options = SMOOTHER | {"pc_type": "mg", "pc_mg_galerkin": "both"}
# It beats a factorisation in 3D from this many unknowns for each solve on.
_UNKNOWNS_PER_SOLVE_3D_HIGH_DEGREE = 2.5e3
# In 2D, multigrid beats MUMPS for up to this many solves.
_FEW_SOLVES = 12
# With hypre it does from this many unknowns on.
_HYPRE_FROM = 9e4
# On one rank GAMG only draws near MUMPS here, but the factors would take more memory than a whole
# Poisson solve.
_GAMG_FROM = 9e5
# In 3D it wins from this many unknowns for each solve on: a factorisation costs like size², and a
# multigrid solve like size.
_UNKNOWNS_PER_SOLVE_3D = 6e3
# Block preconditioners need about three times as many cycles.
_UNKNOWNS_PER_SOLVE_BY_BLOCKS = 1.8e4
# The LU factors of N Taylor-Hood unknowns in a cube take about this many bytes times N^(4/3).
_FACTOR_BYTES_3D = 540.0
# A block preconditioner that suits a matrix needs some 50 iterations. This many show that it fails.
_MOST_BLOCK_ITERATIONS = 400
# By dimension, the most unknowns whose factors fit on one rank.
_MOST_FACTORISED = {1: float("inf"), 2: 5e6, 3: 4e5}
# By dimension, the size from which MUMPS's block low-rank fronts pay.
_LOW_RANK_FROM = {1: 2e5, 2: 2e5, 3: 2e4}


def _installed(package: str) -> bool:
    return bool(PETSc.Sys.hasExternalPackage(package))


def iterative_options(definite: bool) -> Options:
    """A Krylov method with algebraic multigrid."""
    return {
        "ksp_type": "cg" if definite else "gmres",
        "ksp_gmres_restart": 60,
        "pc_type": "gamg",
    }


def direct_options(layout: DofLayout, matrix: Matrix, solves: float) -> Options | None:
    """The best factorisation for that many solves, or None if none fits or is installed."""
    size = layout.size
    ranks = layout.comm.size
    # Multigrid suits too few matrices on other spaces for those to go without factors.
    if layout.nodal and _is_beyond_factors(layout):
        return None
    options: Options = {
        "ksp_type": "preonly",
        "pc_type": "cholesky" if matrix.may_be_definite else "lu",
    }
    # PETSc's own factors are slow to compute, but two to four times faster to apply than MUMPS's.
    repaid_after = {1: 0.0, 2: 0.25 * size**0.5, 3: size / 40}[layout.dim]
    has_mumps = _installed("mumps")
    if ranks == 1 and (solves > repaid_after or not has_mumps):
        ordering = "rcm" if layout.dim == 1 else "nd"
        return options | {
            "pc_factor_mat_solver_type": "petsc",
            "pc_factor_mat_ordering_type": ordering,
            # The default is absolute. Whether the factors are sound shows in the first residual.
            "pc_factor_zeropivot": 1e-300,
        }
    if not has_mumps:
        other = {"pc_type": "lu", "pc_factor_mat_solver_type": "superlu_dist"}
        return options | other if _installed("superlu_dist") else None
    options |= {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 50}
    if layout.dim < 3:
        # In the plane, minimum fill orders ten times faster than nested dissection, for a
        # quarter more fill.
        options["mat_mumps_icntl_7"] = 2
    if size > _LOW_RANK_FROM[layout.dim]:
        # Block low-rank fronts, cut off at the rounding level of the smallest row. Scaling would
        # round every entry once more, which costs a digit on fine meshes.
        options |= {
            "mat_mumps_icntl_8": 0,
            "mat_mumps_icntl_35": 2,
            "mat_mumps_icntl_36": 1,
            "mat_mumps_cntl_7": 2e-16 * matrix.least_diagonal,
        }
    return options


def _is_beyond_factors(layout: DofLayout) -> bool:
    return bool(layout.size > _MOST_FACTORISED[layout.dim] * layout.comm.size**0.5)


def _factors_fit(layout: DofLayout) -> bool:
    """Whether the factors of a mixed space are likely to fit in memory. Collective."""
    factor_bytes = _FACTOR_BYTES_3D * layout.size ** (4 / 3) / layout.comm.size
    return layout.dim < 3 or has_memory(layout.comm, factor_bytes)


def _multigrid_wins(layout: DofLayout, matrix: Matrix, solves: float) -> bool:
    if layout.blocks and not layout.nodal:
        is_faster = layout.dim == 3 and layout.size > _UNKNOWNS_PER_SOLVE_BY_BLOCKS * max(solves, 3)
        return is_faster or _is_beyond_factors(layout) or not _factors_fit(layout)
    if layout.dim == 3:
        is_high = _has_high_degree(layout, matrix)
        least = _UNKNOWNS_PER_SOLVE_3D_HIGH_DEGREE if is_high else _UNKNOWNS_PER_SOLVE_3D
        large = layout.size > least * max(solves, 3)
        return large and layout.nodal and matrix.may_be_definite
    if layout.dim == 1 or solves > _FEW_SOLVES or not _is_scalar(layout, matrix):
        return False
    return layout.size > (_HYPRE_FROM if _suits_hypre(layout, matrix) else _GAMG_FROM)


def default_options(layout: DofLayout, matrix: Matrix, solves: float) -> Options:
    """The fastest solver for that many solves with one matrix."""
    multigrid = _multigrid_wins(layout, matrix, solves)
    direct = None if multigrid else direct_options(layout, matrix, solves)
    return direct or iterative_options(matrix.may_be_definite)


def candidates(layout: DofLayout, matrix: Matrix, solves: float, user: Options) -> list[Options]:
    """The solvers to try in turn: the user's options, each time with defaults that suit them."""
    if isinstance(matrix, ImplicitMatrix):
        if ignored := [name for name in user if _is_choice(name)]:
            warn(f"this equation with Power chooses its own solvers, and does not use {ignored}")
        return [_IMPLICIT | {name: user[name] for name in user if not _is_choice(name)}]
    chain = [options | user for options in _whole_matrix_solvers(layout, matrix, solves, user)]
    if not layout.nodal and _is_plain_split(user):
        tolerances = {name: user[name] for name in user if name != "pc_type"}
        direct = _whole_matrix_solvers(layout, matrix, solves, tolerances)
        chain = [*([] if layout.blocks else chain), *(options | tolerances for options in direct)]
    if _takes_blocks(layout, matrix, solves, user):
        return [_block_options(layout, matrix) | user, *(_within_memory(layout, c) for c in chain)]
    return (
        chain
        if layout.nodal or _factors_fit(layout)
        else [_within_memory(layout, c) for c in chain]
    )


def _is_plain_split(user: Options) -> bool:
    """Whether the user has chosen a field split, and left the rest to dolfrac."""
    return user.get("pc_type") == "fieldsplit" and [*filter(_is_choice, user)] == ["pc_type"]


def _is_choice(option: str) -> bool:
    """Whether an option chooses or tunes a solver, and does not just set a tolerance or watch."""
    return option == "ksp_type" or not option.startswith("ksp_")


def _takes_blocks(layout: DofLayout, matrix: Matrix, solves: float, user: Options) -> bool:
    """Whether to try `blocks` first. The user may ask for a field split, and set tolerances."""
    if not layout.blocks or (layout.nodal and not layout.blocks[0].is_displacement):
        return False
    if any(map(_is_choice, user)):
        return _is_plain_split(user)
    return default_options(layout, matrix, solves)["ksp_type"] != "preonly"


def _block_options(layout: DofLayout, matrix: Matrix) -> Options:
    """The iteration around a block preconditioner, which is symmetric for a single field."""
    return {
        "ksp_type": "cg" if layout.nodal and matrix.may_be_definite else "gmres",
        "ksp_gmres_restart": 100,
        "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
        "ksp_max_it": 10_000 if layout.nodal else _MOST_BLOCK_ITERATIONS,
        "pc_type": "mg",
        BY_BLOCKS: True,
    }


def _within_memory(layout: DofLayout, options: Options) -> Options:
    """Make MUMPS give up after its analysis, if the factors would not fit."""
    if options.get("pc_factor_mat_solver_type") != "mumps":
        return options
    return {"mat_mumps_icntl_23": memory_per_rank(layout.comm) // 10**6} | options


def _whole_matrix_solvers(
    layout: DofLayout, matrix: Matrix, solves: float, user: Options
) -> list[Options]:
    """Factorisations and algebraic multigrid, with the defaults that suit the user's options."""
    direct = direct_options(layout, matrix, solves)
    first = default_options(layout, matrix, solves) if layout.nodal or not direct else direct
    pivoting = _pivoting_options(layout, matrix)
    if not layout.nodal and pivoting and anywhere(layout.comm, not matrix.diagonal.all()):
        # A saddle point has no factors without pivoting.
        first = direct = pivoting
    factorisation = {
        "ksp_type": "preonly",
        "pc_type": "cholesky" if matrix.may_be_definite else "lu",
    }
    package = user.get("pc_factor_mat_solver_type")
    if user.get("pc_type", "lu") not in ("lu", "cholesky"):
        chain = [iterative_options(matrix.may_be_definite)]
    elif package is not None:
        tuned = direct is not None and direct["pc_factor_mat_solver_type"] == package
        # Few packages but these have a Cholesky factorisation.
        general = {} if package in ("petsc", "mumps", "cholmod") else {"pc_type": "lu"}
        chain = [direct if tuned and direct else factorisation | general]
    else:
        # Multigrid may not suit the operator, and factors without pivoting may not exist.
        fallbacks = [direct, None if user.get("pc_type") == "cholesky" else pivoting]
        chain = [] if "pc_type" in user or first == direct else [first]
        chain += [options for options in fallbacks if options is not None]
    if chain and chain[0]["pc_type"] == "gamg":
        chain = [chain[0] | tuning for tuning in _tunings(layout, matrix, user)] + chain
    return chain or [factorisation]


def _tunings(layout: DofLayout, matrix: Matrix, user: Options) -> list[Options]:
    """Multigrid that is faster than PETSc's default, unless the user has settings of their own."""
    own_settings = any(name.startswith(("mg_", "pc_mg", "pc_gamg", "pc_hypre")) for name in user)
    if user.get("pc_type") == "mg":
        # PETSc has no other way to a coarse matrix.
        tuned = _has_high_degree(layout, matrix) and not own_settings
        return [_degree_multigrid(layout, matrix) if tuned else {"pc_mg_galerkin": "both"}]
    if own_settings:
        return []
    if _has_high_degree(layout, matrix) and "pc_type" not in user:
        return [_degree_multigrid(layout, matrix)]
    if not _is_scalar(layout, matrix):
        return []
    kind = user.get("pc_type", "hypre" if _suits_hypre(layout, matrix) else "gamg")
    gamg = _PLANAR_GAMG if layout.dim == 2 else _SCALAR_GAMG
    return {"gamg": [gamg], "hypre": [_SCALAR_HYPRE]}.get(kind, [])


def _has_high_degree(layout: DofLayout, matrix: Matrix) -> bool:
    continuous = layout.nodal and layout.prolongation is not None
    return continuous and layout.degree > 1 and matrix.may_be_definite


def _degree_multigrid(layout: DofLayout, matrix: Matrix) -> Options:
    """Degree 1 gets one cycle of GAMG, or factors if it is small or has rigid rotations."""
    linear = layout._replace(size=layout.size // layout.degree**layout.dim, degree=1)
    is_small = linear.size < _UNKNOWNS_PER_SOLVE_3D or layout.components > 1
    direct = direct_options(linear, matrix, 1) if is_small else None
    below = direct or {"ksp_type": "preonly", "pc_type": "gamg"}
    return _DEGREE_MULTIGRID | {f"mg_coarse_{name}": value for name, value in below.items()}


def _is_scalar(layout: DofLayout, matrix: Matrix) -> bool:
    return layout.nodal and layout.components == 1 and matrix.may_be_definite


def _suits_hypre(layout: DofLayout, matrix: Matrix) -> bool:
    """Whether to prefer hypre. In 3D its cheap set-up does not make up for its dear cycles."""
    return layout.dim == 2 and _is_scalar(layout, matrix) and _installed("hypre")


def _pivoting_options(layout: DofLayout, matrix: Matrix) -> Options | None:
    if direct_options(layout, matrix, 1) is None or not _installed("mumps"):
        return None
    return {
        "ksp_type": "preonly",
        "pc_type": "lu",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_14": 200,
    }
