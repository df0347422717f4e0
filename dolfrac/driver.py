"""`solve`: check the arguments, and hand the problem on."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np
import numpy.typing as npt

from dolfrac import checks
from dolfrac.algebra.options import parse_options
from dolfrac.checks import brief
from dolfrac.errors import refusing_deep_expressions
from dolfrac.integration import integrate
from dolfrac.methods.base import Method
from dolfrac.model.problem import (
    Problem,
    definition_of,
    discretisation_of,
    restated_problem,
    take_setup_seconds,
)
from dolfrac.parallel import collective, one_blas_thread, require_same
from dolfrac.refinement.loop import Refinement
from dolfrac.refinement.refine import Refine, require_refine
from dolfrac.refinement.time_error import TimeSolver
from dolfrac.solution import Solution, checked_times


def solve(
    problem: Problem,
    times: npt.ArrayLike,
    method: Method | None = None,
    *,
    petsc_options: Mapping[str, Any] | None = None,
    steps: int | None = None,
    estimate_error: bool = False,
    progress: bool = True,
    refine: Refine | None = None,
) -> Solution:
    """Solve a problem at the given times. Collective.

    The problem's `time` has its old value again afterwards.

    Args:
        problem: The problem.
        times: One or more times ≥ 0, in any order.
        method: `Krylov`, `Eigen`, `Adaptive`, `L1` or `BDF`. The default is `Krylov()` where it
            applies, and otherwise `Adaptive()`.
        petsc_options: KSP, PC and SNES options that override the automatic choice, such as
            `{"ksp_type": "cg", "pc_type": "gamg"}`. They add to those that PETSc's database holds
            under the prefix `dolfrac_`.
        steps: A number of steps. With it, the default for all that `Adaptive` would get, and for
            Dirichlet values that depend on time, is `BDF`, or graded `L1` for a singular source.
        estimate_error: Whether a stepping method runs again to estimate its error: `Adaptive` with
            a tighter tolerance, and the others with half the steps.
        progress: Whether a long solve shows its progress, on rank 0, in a terminal or a notebook.
        refine: A tolerance on the true error. The problem is then solved on finer spaces until that
            is met, and the default method gets a tolerance to match.

    Raises:
        ValueError: If the input is invalid, or the method does not fit the problem.
        ConvergenceError: If a solver fails or a tolerance is not met.
        MemoryError: If a history or a basis cannot fit in memory.
    """
    definition = definition_of(problem)
    comm = definition.comm
    times = np.unique(checked_times(problem.V, "times", times))
    with collective(comm):
        if method is not None and not isinstance(method, Method):
            raise TypeError(
                f"method must be an instance such as Krylov() or L1(100), got {brief(method)}"
            )
        if steps is not None and method is not None:
            raise ValueError(f"steps is for the default method only, but method is {method}")
        steps = None if steps is None else checks.count("steps", steps)
        options = parse_options(petsc_options)
    require_same(comm, "method and steps", repr((method, steps, estimate_error)))
    require_refine(comm, refine)

    with one_blas_thread(), refusing_deep_expressions():
        started = time.perf_counter()
        discretisation = discretisation_of(problem)
        assembly = time.perf_counter() - started
        setup = take_setup_seconds(problem)
        true_error = None
        if refine is None:
            result = integrate(
                discretisation,
                times,
                method,
                options,
                steps=steps,
                estimate_error=estimate_error,
                progress=progress,
            )
        else:
            solver = TimeSolver(discretisation, times, refine.rtol, method, steps, options)
            result, true_error, _ = Refinement(discretisation, refine, solver, progress).run()
            problem = restated_problem(problem, result.system.discretisation)
    assembly += result.assembly_seconds
    timings = {"assembly": setup + assembly, "solve": time.perf_counter() - started - assembly}
    return Solution(problem, result, times, options, timings, true_error)
