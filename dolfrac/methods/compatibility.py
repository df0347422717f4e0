"""Refusing data that a field with a `Gauge` cannot take up. All calls are collective."""

import numpy as np

from dolfrac.algebra.matrix import SplitMatrix, random_rows
from dolfrac.algebra.system import Forcing, System
from dolfrac.checks import Array
from dolfrac.methods.stepping.step import Step
from dolfrac.scalar.kernels import InitialData


def require_compatible(system: System, forcings: list[Forcing], times: Array) -> None:
    """Check a linear system at some times. Its load and each derivative must balance alone."""
    gauge, stiffness = system.layout.gauge, system.stiffness
    assert gauge is not None
    assert stiffness is not None
    start = system.initial[stiffness.free.rows :]
    walls = np.array([0 * start if f.boundary is None else f.boundary for f in forcings])
    signs = random_rows(gauge.comm.rank, len(start))[0]
    signals = np.array([forcing.signal.values(times) for forcing in forcings]).T

    def check(loads: list[Array], A: SplitMatrix, values: Array) -> None:
        def terms() -> Array:
            return abs(signals) @ gauge.sums(np.array([A.fixed @ (signs * g) for g in values]))[1]

        net, gross = gauge.sums(np.array(loads))
        gauge.require_compatible(times, signals @ net, abs(signals) @ gross, terms)

    check([forcing.load for forcing in forcings], stiffness, walls)
    for kernel, A in zip(system.kernels, system.matrices, strict=True):
        moved = walls.copy()
        moved[0] -= start * (kernel.start != InitialData.NOTHING)
        check([A.fixed @ values for values in moved], A, walls)


def require_compatible_step(step: Step, increments: Array) -> None:
    """Check the solution of a step, whose residual is what the multiplier has taken up."""
    gauge = step.system.layout.gauge
    if gauge is None:
        return
    rates = np.array(step.rates(increments, slice(step.stages)))
    states = step.start + increments

    def sums(factors: Array | float) -> Array:
        """The sums of F at each stage, with all states and rates times some factors."""
        stages = zip(step.levels, factors * states, factors * rates.swapaxes(0, 1), strict=False)
        return gauge.sums(np.array([step.terms_at(*stage) for stage in stages]))

    size = states.shape[1]
    with np.errstate(all="ignore"):
        [net, _], [_, gross] = sums(1.0), sums(np.arange(size) >= step.free)
        signs = np.sign(random_rows(gauge.comm.rank, size)[0])
        gauge.require_compatible(np.array(step.times), net, gross, lambda: sums(signs)[1])
