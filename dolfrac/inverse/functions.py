"""Fitting Functions, with a weight of the regularisation that follows from the noise."""

import functools
from typing import Any

import numpy as np
from scipy.optimize import brentq

from dolfrac.checks import Array
from dolfrac.errors import warn
from dolfrac.inverse.experiment import Experiment
from dolfrac.inverse.newton import Newton
from dolfrac.inverse.objective import Objective
from dolfrac.inverse.result import Optimum
from dolfrac.sensitivity.controls import Controls

# The weights are powers of ten times the strengths. At the highest nothing moves, and beyond the
# lowest the solves' own errors would be fitted.
_HIGHEST, _LOWEST = 2.0, -16.0
# The search starts at the first power. With Constants it starts at the second, since they would run
# off to do the work of Functions that are held too tightly.
_FIRST, _FIRST_WITH_CONSTANTS = 0.0, -4.0
# The χ² of n readings has the mean n and the deviation √(2n). A fit that aims below the noise that
# it happens to have goes wild, so it aims this many deviations above the mean.
_DEVIATIONS = 2.0
# The misfit has stalled if it keeps this share over some decades of the weight: the first number
# of them if it is within the factor of its aim, and otherwise the second.
_STALLED, _DECADES, _NEAR = 0.9, (2, 4), 2.0
# The weight is found to this many decades.
_RESOLUTION = 0.1
# The error of a Constant leaves it open from this many times its error with all else fixed.
_OPEN = 1e5


def fit_functions(
    experiment: Experiment,
    controls: Controls,
    bounds: Array,
    most_iterations: int,
    kind: str | None,
    weights: Array | None,
) -> Optimum:
    """Collective. `weights` has one for each Function, or is None."""
    objective = Objective(experiment, controls, kind)
    newton, strengths = Newton(objective, bounds, most_iterations), objective.strengths()
    for member, strength in zip(objective.functions, strengths, strict=True):
        if not strength > 0:
            raise ValueError(f"{member.name} has no effect on the readings at its starting value")
    # Without sigma the misfit has been scaled, and the user's weight is for the plain one.
    scale = 1.0 if experiment.has_sigma else float(experiment.weights[0] ** 2)
    if weights is None:
        _follow_noise(objective, newton, strengths, len(experiment.target))
    else:
        objective.weights = scale * weights
        newton.prepare()
        newton.minimise()
    misfit, units = _misfit(objective, newton), objective.constant_units()
    inverse = newton.inverse_hessian(units)
    alone = [controls.comm.allreduce(unit @ objective.curvature(unit)) for unit in units]
    is_open = ~((inverse.diagonal() > 0) & (inverse.diagonal() * alone < _OPEN**2))
    covariance = inverse * (1.0 if experiment.has_sigma else np.mean(misfit**2))
    covariance[is_open, is_open] = np.inf
    used: Any = objective.weights / scale
    return Optimum(
        newton.x, covariance, is_open, newton.iterations, used if len(used) > 1 else float(used[0])
    )


def _misfit(objective: Objective, newton: Newton) -> Array:
    misfit = objective.misfit(newton.x)
    assert misfit is not None
    return misfit


def _follow_noise(objective: Objective, newton: Newton, strengths: Array, count: int) -> None:
    """Morozov's principle: the largest weights with which the misfit is that of the noise."""

    @functools.cache
    def minimum(power: float) -> tuple[float, Array]:
        objective.weights = strengths * 10.0**power
        newton.minimise()
        return objective.comm.bcast(float(np.sum(_misfit(objective, newton) ** 2))), newton.x

    power = _FIRST_WITH_CONSTANTS if objective.has_constants else _FIRST
    objective.weights = strengths * 10.0**power
    newton.prepare()
    margin, reached = 1 + _DEVIATIONS * np.sqrt(2 / count), [minimum(power)[0]]
    aim = margin * count
    while reached[-1] > aim:
        decades = _DECADES[bool(reached[-1] > _NEAR * aim)]
        if power <= _LOWEST or (
            len(reached) > decades and reached[-1] > _STALLED * reached[-1 - decades]
        ):
            warn(
                f"no weight brings the misfit below {np.sqrt(reached[-1] / count):.3g} times "
                "sigma, so that is taken for the noise; check sigma, the bounds, the model and the "
                "mesh"
            )
            aim = margin * reached[-1]
        else:
            power -= 1
            reached.append(minimum(power)[0])
    while power < _HIGHEST and minimum(power + 1)[0] <= aim:
        power += 1
    if power < _HIGHEST:
        newton.x = minimum(power)[1]
        power = brentq(lambda p: np.log(minimum(p)[0] / aim), power, power + 1, xtol=_RESOLUTION)
    newton.x, objective.weights = minimum(power)[1], strengths * 10.0**power
    objective.gradient(newton.x)
