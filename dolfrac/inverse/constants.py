"""Fitting a few numbers to any problem, with SciPy's trust region method and differences."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares, lsq_linear

from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.inverse.differences import Differences
from dolfrac.inverse.experiment import Experiment
from dolfrac.inverse.result import Optimum
from dolfrac.inverse.uncertainty import Directions
from dolfrac.parallel import led_by_first_rank
from dolfrac.sensitivity.controls import Controls

# The readings of a method with fixed steps are smooth in the controls down to about this.
_NOISE_OF_STEPS = 1e-10
# The optimiser stops when a step gains less than this share of the misfit.
_LEAST_GAIN = 1e-9
# The error of a Jacobian can be this many times its estimate.
_BLUR = 10.0
# At an optimum, one more Gauss-Newton step moves no more than this many standard errors, or
# changes the readings by no more than the second number times their noise.
_SETTLED, _NOISY = 0.2, 100.0


class _Setting(NamedTuple):
    start: Array
    bounds: Array
    noise: float
    size: float
    """The norm of the weighted readings."""
    has_sigma: bool
    most_iterations: int


def fit_constants(
    experiment: Experiment, controls: Controls, bounds: Array, most_iterations: int
) -> Optimum:
    """Collective. Rank 0, which owns all Constants, decides."""
    count = controls.comm.bcast(controls.size)
    if len(experiment.target) < count + (not experiment.has_sigma):
        raise ValueError(
            f"data has {len(experiment.target)} readings for {count} numbers; there must be as "
            "many, and one more if sigma is to be estimated"
        )
    first = experiment.solve()
    misfit = experiment.misfit(first)
    setting = _Setting(
        start=controls.vector(),
        bounds=bounds,
        noise=getattr(first.method, "rtol", _NOISE_OF_STEPS),
        size=float(np.linalg.norm([experiment.target, misfit + experiment.target], axis=1).max())
        or 1.0,
        has_sigma=experiment.has_sigma,
        most_iterations=most_iterations,
    )

    def evaluate(x: Array) -> Array | None:
        controls.assign(x)
        found = experiment.attempt()
        return None if found is None else found[1]

    optimum = led_by_first_rank(
        controls.comm, lambda ask: _optimise(ask, setting, misfit), evaluate
    )
    return optimum._replace(vector=optimum.vector[: controls.size])


def _optimise(
    function: Callable[[Array], Array | None], setting: _Setting, first: Array
) -> Optimum:
    start, bounds = setting.start, setting.bounds
    widths = np.nan_to_num(bounds[1] - bounds[0], posinf=0.0)
    typical = np.where(start != 0, np.abs(start), widths)
    differences = Differences(function, bounds, typical, setting.noise, setting.size)
    values, jacobians = {start.tobytes(): first}, {start.tobytes(): differences(start, first, 1)}
    # Powers of two, so that scaling rounds nothing.
    unit = np.exp2(np.rint(np.log2(differences.typical)))

    def misfit(y: Array) -> Array:
        key = (unit * y).tobytes()
        if key not in values:
            found = function(unit * y)
            values[key] = np.full_like(first, np.inf) if found is None else found
        return values[key].copy()

    def jacobian(y: Array) -> Array:
        known = jacobians.get((unit * y).tobytes())
        return unit * (differences(unit * y, misfit(y), 1) if known is None else known)

    # The first trust region is as large as the start, so that must not be near the origin.
    offset = 1.0 * (start == 0)
    result = least_squares(
        lambda y: misfit(y - offset),
        start / unit + offset,
        lambda y: jacobian(y - offset),
        bounds=tuple(bounds / unit + offset),
        ftol=_LEAST_GAIN,
        xtol=setting.noise,
        gtol=np.finfo(float).eps,
        max_nfev=1 + setting.most_iterations,
    )
    x, residual = np.clip(unit * (result.x - offset), *bounds), result.fun
    directions = Directions.of(differences(x, residual, 2), _BLUR * differences.accuracy(2))
    freedom = len(residual) - len(directions.values)
    scatter = residual @ residual / max(freedom, 1)
    variance = 1.0 if setting.has_sigma else scatter
    allowed = max(_SETTLED * max(variance, scatter) ** 0.5, _NOISY * setting.noise * setting.size)
    if _still_to_gain(directions, residual, bounds - x) > allowed:
        advice = "raise max_iterations" if result.status == 0 else "give bounds or a tighter method"
        raise ConvergenceError(
            f"fit has not converged after {result.nfev - 1} iterations, at the values "
            f"{x.tolist()}; {advice}, or start closer"
        )
    return Optimum(
        x, directions.covariance(variance), directions.confounded(x, variance), result.nfev - 1
    )


def _still_to_gain(directions: Directions, residual: Array, room: Array) -> float:
    """How far a Gauss-Newton step within the bounds would move the weighted readings."""
    if not len(directions.values):
        return 0.0
    jacobian = directions.values[:, None] * directions.right
    step = lsq_linear(
        jacobian, -residual @ directions.left, tuple(room * directions.scales), method="bvls"
    ).x
    return float(np.linalg.norm(jacobian @ step))
