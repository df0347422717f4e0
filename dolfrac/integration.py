"""Solving a discretised problem in time: choose a method, run it, and keep what was asked for."""

import functools
import time
from typing import NamedTuple

import numpy as np

from dolfrac.algebra.options import Options
from dolfrac.algebra.system import System
from dolfrac.checks import Array
from dolfrac.methods.base import Method, SpectralMethod, SteppingMethod, Trajectory
from dolfrac.methods.stepfree.galerkin.spectrum import Spectrum, frequency_range
from dolfrac.methods.stepfree.krylov import Krylov
from dolfrac.methods.stepping.adaptive.method import Adaptive
from dolfrac.methods.stepping.fixed.l1_bdf import BDF, L1, bdf_applies, l1_applies
from dolfrac.methods.stepping.fixed.run import SingularDataError, data_at_start
from dolfrac.methods.stepping.snapshots import Snapshots
from dolfrac.model.discretisation import AssembledSystem, Discretisation
from dolfrac.progress import counting_solves


def step_error(system: System, fine: Snapshots, coarse: Snapshots, floor: float = 0) -> float:
    """The largest relative L2 difference between two runs, in any field. Collective.

    If one has half the steps of the other and the order is 1, this is the error of the finer. At
    a higher order it exceeds the error, whatever order the problem really allows. `floor` is
    added to each norm.
    """
    mass = system.mass.free
    worst = 0.0
    for u, other in zip(fine.states, coarse.states, strict=True):
        vectors = (u[: mass.rows] - other[: mass.rows], u[: mass.rows])
        difference, whole = (system.layout.field_norms(mass, v) for v in vectors)
        worst = max(
            worst, float(np.max(difference / np.where(whole + floor > 0, whole + floor, np.inf)))
        )
    return worst


class Integrated(NamedTuple):
    """A discrete problem that has been solved in time, or at some frequencies."""

    system: AssembledSystem
    trajectory: Trajectory
    method: Method
    error_estimate: float | None
    """The relative error in time, at the requested times."""
    assembly_seconds: float


def integrate(
    discretisation: Discretisation,
    times: Array,
    method: Method | None,
    options: Options,
    *,
    steps: int | None = None,
    estimate_error: bool = False,
    progress: bool = False,
    keeps_steps: bool = False,
) -> Integrated:
    """Solve at sorted times. The arguments are those of `solve`, once checked. Collective.

    With `keeps_steps`, a stepping method keeps all its states for derivatives.
    """
    with discretisation.clock.restored():
        started = time.perf_counter()
        # The default method depends on the system, and a varying order depends on the method.
        reason = discretisation.reason_for_stepping
        without_steps = Adaptive() if reason else Krylov()
        likely = method or (without_steps if steps is None else BDF(2, steps))
        if isinstance(likely, SpectralMethod) and reason:
            raise ValueError(
                f"{type(method).__name__} cannot solve this problem, because "
                f"{reason}; use Adaptive(), L1(steps) or, for a constant order, BDF(order, steps)"
            )
        system = discretisation.assemble(likely.frequencies(times))
        method = method or _default_method(system, steps, times[-1])
        if system.frequencies not in (None, method.frequencies(times)):
            system = discretisation.assemble(method.frequencies(times))
        discretisation.check_walls()
        seconds = time.perf_counter() - started
        if isinstance(method, SpectralMethod):
            with counting_solves(system.layout.comm, type(method).__name__, progress):
                trajectory = method.expand(system, times, options)
        else:
            assert isinstance(method, SteppingMethod)
            trajectory = _stepped(
                system, method, times, options, progress, estimate_error, keeps_steps
            )
    return Integrated(system, trajectory, method, trajectory.error_estimate, seconds)


def _stepped(
    system: System,
    method: SteppingMethod,
    times: Array,
    options: Options,
    progress: bool,
    estimate_error: bool,
    keeps_steps: bool,
) -> Snapshots:
    """The run of a method, with its distance from another run as the error, if that is asked."""
    other = method.for_comparison() if estimate_error else None
    result = Snapshots(system, method, times, options, progress, keeps_steps)
    if other is not None:
        compared = Snapshots(system, other, times, options, progress)
        result.error_estimate = method.error_from(
            functools.partial(step_error, system, result, compared)
        )
    return result


def _default_method(system: System, steps: int | None, end: float) -> Method:
    if system.reason_for_stepping is None and (steps is None or system.constant_boundary):
        return Krylov()
    if steps is None:
        return Adaptive()
    graded = L1(steps, grading=min(4.0, max(2.0, (2 - system.highest) / system.highest)))
    if not bdf_applies(system):
        return graded
    try:
        data_at_start(system, (end or 1.0) / steps)
    except SingularDataError:
        if not l1_applies(system):
            raise
        return graded
    # Orders above 2 need a constant operator to pay off, and a real spectrum to be surely stable.
    simple = system.constant_operator and system.highest <= 1 and system.symmetric
    return BDF(4 if simple else 2, steps)


def require_periodic(discretisation: Discretisation) -> None:
    """Refuse a problem that has no frequency response."""
    if reason := discretisation.reason_against_frequencies:
        raise ValueError(
            "a frequency response needs a linear equation with constant coefficients, and data "
            f"that are the amplitudes of e^(iωt), but {reason}"
        )


def respond(
    discretisation: Discretisation,
    frequencies: Array,
    method: Krylov,
    options: Options,
    *,
    progress: bool = False,
) -> Integrated:
    """Find the periodic states at sorted frequencies. Collective."""
    require_periodic(discretisation)
    started = time.perf_counter()
    system = discretisation.assemble(frequency_range(frequencies))
    seconds = time.perf_counter() - started
    with counting_solves(system.layout.comm, "Spectrum", progress), discretisation.clock.restored():
        spectrum = Spectrum(system, frequencies, float(method.rtol), options)
    return Integrated(system, spectrum, method, spectrum.error_estimate, seconds)
