"""`solve`: choose a method, and run it."""

import dataclasses
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
import numpy.typing as npt

from dolfrac import checks
from dolfrac.algebra.options import Options, parse_options
from dolfrac.algebra.system import System
from dolfrac.checks import Array, brief
from dolfrac.errors import warn
from dolfrac.methods.base import Method, SpectralMethod
from dolfrac.methods.stepfree.krylov import Krylov
from dolfrac.methods.stepping.adaptive.method import Adaptive
from dolfrac.methods.stepping.fixed.bdf import BDF
from dolfrac.methods.stepping.fixed.l1 import L1, takes
from dolfrac.methods.stepping.fixed.marching import SingularDataError, data_at_start
from dolfrac.methods.stepping.method import SteppingMethod
from dolfrac.methods.stepping.snapshots import Snapshots, march, step_error
from dolfrac.model.problem import Problem, model_of
from dolfrac.parallel import collective, one_blas_thread, require_same
from dolfrac.progress import counting_solves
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
        progress: Whether a long solve shows its progress, on rank 0 and on a terminal only.

    Raises:
        ValueError: If the input is invalid, or the method does not fit the problem.
        ConvergenceError: If a solver fails or a tolerance is not met.
        MemoryError: If a history or a basis cannot fit in memory.
    """
    model = model_of(problem)
    comm = model.comm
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

    with one_blas_thread(), model.clock.restored():
        likely = method or (Krylov() if steps is None else BDF(2, steps))
        origin, assembly_seconds = model.discretise(likely.band(times))
        method = method or _default_method(origin.system, steps, times[-1])
        if origin.system.band not in (None, method.band(times)):
            origin, seconds = model.discretise(method.band(times))
            assembly_seconds += seconds
        system = origin.system
        started = time.perf_counter()
        if isinstance(method, SpectralMethod):
            if system.obstacle:
                raise ValueError(
                    f"{type(method).__name__} cannot solve this problem, because "
                    f"{system.obstacle}; use Adaptive(), L1(steps) or BDF(order, steps)"
                )
            with counting_solves(comm, type(method).__name__, progress):
                trajectory = method.expand(system, times, options)
            error = trajectory.error_estimate
        else:
            assert isinstance(method, SteppingMethod)
            trajectory = _stepped(system, method, times, options, progress, estimate_error)
            error = trajectory.error_estimate
    timings = {"assembly": assembly_seconds, "solve": time.perf_counter() - started}
    return Solution(origin, trajectory, method, times, error, timings)


def _stepped(
    system: System,
    method: SteppingMethod,
    times: Array,
    options: Options,
    progress: bool,
    estimate_error: bool,
) -> Snapshots:
    other = method.for_comparison() if estimate_error else None
    result = march(system, method, times, options, progress)
    if other is None:
        nothing_to_do = isinstance(method, Adaptive) and not times[-1]
        return dataclasses.replace(result, error_estimate=0.0) if nothing_to_do else result
    floor = method.atol / method.rtol if isinstance(method, Adaptive) else 0.0
    error = step_error(system, result, march(system, other, times, options, progress), floor)
    if isinstance(method, Adaptive) and error > method.rtol:
        warn(
            f"a tighter run shows that rtol={method.rtol:g} was missed, as when the dynamics "
            "amplify errors; see error_estimate, and lower rtol"
        )
    return dataclasses.replace(result, error_estimate=error)


def _default_method(system: System, steps: int | None, end: float) -> Method:
    if system.obstacle is None and (steps is None or system.constant_boundary):
        return Krylov()
    if steps is None:
        return Adaptive()
    try:
        data_at_start(system, (end or 1.0) / steps)
    except SingularDataError:
        if not takes(system):
            raise
        alpha = system.highest
        return L1(steps, grading=min(4.0, max(2.0, (2 - alpha) / alpha)))
    # Orders above 2 need a constant operator to pay off, and a real spectrum to be surely stable.
    simple = system.constant_operator and system.highest <= 1 and system.symmetric
    return BDF(4 if simple else 2, steps)
