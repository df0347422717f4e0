"""Fitting a few numbers to any problem, by nonlinear least squares with finite differences.

SciPy's trust region method minimises χ² = ‖r(x)‖². The covariance is that of the linearised model,
σ² (JᵀJ)⁻¹, from the singular value decomposition of the Jacobian J.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares, lsq_linear

from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.inverse.forward import ForwardModel, Prediction
from dolfrac.inverse.misfit import Misfit, attempt, noise_of
from dolfrac.inverse.parameters import OwnControls
from dolfrac.inverse.result import Optimum
from dolfrac.parallel import led_by_first_rank
from dolfrac.sensitivity.controls import Controls

# A parameter takes part in a direction of which it has more than this fraction.
_INVOLVED = 0.02
# Parameters are confounded if the others inflate their standard errors by this factor.
_INFLATION = 30.0
# That matters only where the errors then exceed this fraction of the values.
_VAGUE = 0.5


class ScaledSvd(NamedTuple):
    """The singular value decomposition of a Jacobian whose columns are scaled to norm 1."""

    scales: Array
    left: Array
    values: Array
    right: Array
    """These three are for the directions that the data see."""
    open: Array
    """True at the parameters that take part in the others."""

    @classmethod
    def of(cls, jacobian: Array, threshold: float) -> "ScaledSvd":
        """Singular values below `threshold` are zero but for the error of the Jacobian."""
        norms = np.linalg.norm(jacobian, axis=0)
        scales = np.where(norms > 0, norms, 1.0)
        left, values, right = np.linalg.svd(jacobian / scales, full_matrices=False)
        seen = values > threshold
        unseen = 1 - (right[seen] ** 2).sum(axis=0)
        return cls(scales, left[:, seen], values[seen], right[seen], unseen > _INVOLVED**2)

    def covariance(self, variance: float) -> Array:
        """For weighted readings of this variance. An open parameter has an infinite one."""
        factor = self.right.T / self.values / self.scales[:, None]
        covariance = variance * factor @ factor.T
        covariance[self.open] = covariance[:, self.open] = np.nan
        covariance[self.open, self.open] = np.inf
        return covariance

    def pseudoinverse(self) -> Array:
        """That of the Jacobian."""
        return (self.right.T / self.values / self.scales[:, None]) @ self.left.T

    def confounded(self, x: Array, variance: float) -> Array:
        """True at the parameters that are open, or nearly so and therefore vague."""
        inflation = np.linalg.norm(self.right.T / self.values, axis=1)
        vague = np.sqrt(variance) * inflation / self.scales > _VAGUE * np.abs(x)
        return self.open | ((inflation > _INFLATION) & vague)


# The optimiser stops when a step gains less than this fraction of the misfit.
_LEAST_GAIN = 1e-9
# The error of a Jacobian can be this many times its estimate.
_JACOBIAN_SAFETY = 10.0
# At an optimum, one more Gauss-Newton step moves no more than this many standard errors.
_SETTLED = 0.2
# With clean data, it changes the readings by no more than this many times the solver's own noise.
_NOISY = 100.0
# SciPy scales its steps by the distance to a bound, so it is not told of those this many units off.
_FAR_BOUND = 1e6
# The units are found again at most this often, each time from where the optimiser has stopped.
_MOST_RESTARTS = 3
# A Jacobian seldom tries more points than this for each number, so their centre is remembered.
_POINTS_PER_NUMBER = 4


class _Settings(NamedTuple):
    start: Array
    bounds: Array
    noise: float
    size: float
    """The norm of the weighted readings."""
    has_sigma: bool
    most_iterations: int


def fit_constants(
    misfit: Misfit,
    controls: Controls,
    by_model: list[OwnControls],
    bounds: Array,
    most_iterations: int,
) -> Optimum:
    """Collective. Rank 0, which owns all Constants, decides."""
    comm = controls.comm
    count = comm.bcast(controls.size)
    if len(misfit.data) < count + (not misfit.has_sigma):
        raise ValueError(
            f"data has {len(misfit.data)} readings for {count} numbers; there must be as many, and "
            "one more if sigma is to be estimated"
        )
    start = controls.vector()
    predictions = misfit.predict()
    first = misfit.of(predictions)
    setting = _Settings(
        start=start,
        bounds=bounds,
        noise=noise_of(predictions),
        size=float(np.linalg.norm([misfit.target, first + misfit.target], axis=1).max()) or 1.0,
        has_sigma=misfit.has_sigma,
        most_iterations=most_iterations,
    )
    # A difference moves one number, and only the problems that hold it are solved again.
    places = comm.bcast([own.places if own.is_complete else slice(None) for own in by_model])
    predictors = [_remembering(model, _POINTS_PER_NUMBER * (count + 1)) for model in misfit.models]
    del predictions

    def evaluate(x: Array) -> Array | None:
        controls.assign(x)
        pairs = zip(predictors, places, strict=True)
        found = misfit.of_trial(predict(x[own].tobytes()) for predict, own in pairs)
        return None if found is None else found[1]

    optimum = led_by_first_rank(comm, lambda ask: _optimise(ask, setting, first), evaluate)
    return optimum._replace(vector=optimum.vector[: controls.size])


def _remembering(model: ForwardModel, size: int) -> Callable[[bytes], Prediction | None]:
    """The readings for the present controls, which the argument stands for."""

    @functools.lru_cache(size)
    def predict(_: bytes) -> Prediction | None:
        prediction = attempt(model)
        return prediction and prediction._replace(solution=None)

    return predict


def _optimise(
    function: Callable[[Array], Array | None], setting: _Settings, first: Array
) -> Optimum:
    x, residual = setting.start, first
    iterations = 0
    for _ in range(1 + _MOST_RESTARTS):
        differences = FiniteDifferences(function, setting.bounds, x, setting.noise, setting.size)
        left = setting.most_iterations - iterations
        x, residual, taken = _descend(function, differences, setting, (x, residual), left)
        iterations += taken
        directions = ScaledSvd.of(
            differences(x, residual, 2), _JACOBIAN_SAFETY * differences.accuracy(2)
        )
        freedom = len(residual) - len(directions.values)
        scatter = residual @ residual / max(freedom, 1)
        variance = 1.0 if setting.has_sigma else scatter
        noise = _NOISY * setting.noise * setting.size
        allowed = max(_SETTLED * max(variance, scatter) ** 0.5, noise)
        if _still_to_gain(directions, residual, setting.bounds - x) <= allowed:
            covariance = directions.covariance(variance)
            confounded = directions.confounded(x, variance)
            return Optimum(x, covariance, confounded, iterations, directions.pseudoinverse())
        if taken >= left:
            break
    exhausted = iterations >= setting.most_iterations
    advice = "raise max_iterations" if exhausted else "give bounds or a tighter method"
    raise ConvergenceError(
        f"fit has not converged after {iterations} iterations, at the values {x.tolist()}; "
        f"{advice}, or start closer"
    )


def _descend(
    function: Callable[[Array], Array | None],
    differences: "FiniteDifferences",
    setting: _Settings,
    point: tuple[Array, Array],
    most_iterations: int,
) -> tuple[Array, Array, int]:
    """From parameters and their residual to better ones, and the number of iterations."""
    start, first = point
    lower, upper = setting.bounds
    values = {start.tobytes(): first}
    jacobians = {start.tobytes(): differences(start, first, 1)}
    # Powers of two, so that scaling rounds nothing.
    unit = np.exp2(np.rint(np.log2(differences.typical)))
    # The first trust region is as large as the start, so that must not be near the origin.
    scaled_start = np.where(np.abs(start) < unit / 2, 1.0, start / unit)
    origin = start - unit * scaled_start

    def unscaled(y: Array) -> Array:
        """A start that is tiny beside its unit keeps its digits."""
        return np.where(origin == 0, unit * y, start + unit * (y - scaled_start))

    def misfit(y: Array) -> Array:
        x = unscaled(y)
        if x.tobytes() not in values:
            found = function(np.clip(x, lower, upper))
            values[x.tobytes()] = np.full_like(first, np.inf) if found is None else found
        return values[x.tobytes()].copy()

    def jacobian(y: Array) -> Array:
        x = unscaled(y)
        known = jacobians.get(x.tobytes())
        return unit * (
            differences(np.clip(x, lower, upper), misfit(y), 1) if known is None else known
        )

    is_far = np.abs(setting.bounds - start) > _FAR_BOUND * unit
    result = least_squares(
        misfit,
        scaled_start,
        jacobian,
        bounds=tuple(np.where(is_far, [[-np.inf], [np.inf]], (setting.bounds - origin) / unit)),
        ftol=_LEAST_GAIN,
        xtol=setting.noise,
        gtol=np.finfo(float).eps,
        max_nfev=1 + most_iterations,
    )
    return np.clip(unscaled(result.x), lower, upper), result.fun, result.nfev - 1


def _still_to_gain(directions: ScaledSvd, residual: Array, room: Array) -> float:
    """How far a Gauss-Newton step within the bounds would move the weighted readings."""
    if not len(directions.values):
        return 0.0
    jacobian = directions.values[:, None] * directions.right
    step = lsq_linear(
        jacobian, -residual @ directions.left, tuple(room * directions.scales), method="bvls"
    ).x
    return float(np.linalg.norm(jacobian @ step))


# A difference step suits if its effect is within this factor of the ideal one.
_STEP_TOLERANCE = 100.0
# If not, it changes by this factor, which cannot jump over that range.
_STEP_FACTOR = 30.0
# This many changes span the units that a parameter may have.
_MOST_CHANGES = 12
# A step stays below this fraction of its parameter's size, if that is known.
_LONGEST = 0.1
# A start tells that size if such a step has at least this effect on the readings.
_NOTICEABLE = 1e-6
# Points as multiples of the step, with their weights. The first valid rule is used.
_RULES = {
    1: [{1: 1.0, 0: -1.0}, {-1: -1.0, 0: 1.0}],
    2: [{1: 0.5, -1: -0.5}, {1: 2.0, 2: -0.5, 0: -1.5}, {-1: -2.0, -2: 0.5, 0: 1.5}],
}


class FiniteDifferences:
    """For a function that is None where it is invalid, and is off by `noise` times `size`.

    The size of a parameter is that of its `start`, unless that is too small to have an effect.
    """

    def __init__(
        self,
        function: Callable[[Array], Array | None],
        bounds: Array,
        start: Array,
        noise: float,
        size: float,
    ) -> None:
        self._function = function
        self._bounds = bounds
        self._noise = noise
        self._size = size
        self._known = np.zeros(len(start), dtype=bool)
        widths = np.minimum(bounds[1] - bounds[0], 1.0)
        self.typical = np.where(start != 0, np.abs(start), widths)
        """After the first Jacobian, the other sizes are those that have an effect of `size`."""

    def __call__(self, x: Array, value: Array, order: int) -> Array:
        """The Jacobian at x. A column that is lost in the noise is zero."""
        return np.column_stack([self._column(x, value, i, order) for i in range(len(x))])

    def accuracy(self, order: int) -> float:
        """The relative error of a column that has an ordinary size."""
        return self._noise ** (order / (order + 1))

    def _column(self, x: Array, value: Array, i: int, order: int) -> Array:
        fraction = self._noise ** (1 / (order + 1))
        size = max(abs(x[i]), self.typical[i])
        # A parameter can come to rest at a bound of zero, give or take a trace.
        step = fraction * (abs(x[i]) if abs(x[i]) > fraction * size else size)
        if x[i] or self._known[i]:
            change, step, effect = self._suited(x, value, i, order, (step, _LONGEST * size))
            self._known[i] |= effect * _LONGEST * size / step > max(_NOTICEABLE, self._noise)
        if not self._known[i]:
            change, step, effect = self._suited(x, value, i, order, (step, np.inf))
            widest = self._bounds[1, i] - self._bounds[0, i]
            # An effect that levels off, as that of 1/x does, tells nothing of the size.
            is_suited = effect >= max(fraction / _STEP_TOLERANCE, self._noise)
            self.typical[i] = min(step / effect, widest) if is_suited else size
            self._known[i] = True
        return change / step * (effect > self._noise)

    def _suited(
        self, x: Array, value: Array, i: int, order: int, steps: tuple[float, float]
    ) -> tuple[Array, float, float]:
        """From a first and a longest step, the change for a suitable one, that, and its effect."""
        fraction = self._noise ** (1 / (order + 1))
        step, longest = steps
        direction = 0
        found = None
        for _ in range(_MOST_CHANGES):
            change = self._change(x, value, i, step, order)
            effect = np.inf if change is None else float(np.linalg.norm(change)) / self._size
            found = found if change is None else (change, step, effect)
            if effect > _STEP_TOLERANCE * fraction and direction <= 0:
                step = step / _STEP_FACTOR
                direction = -1
            elif effect < fraction / _STEP_TOLERANCE and direction >= 0 and step < longest:
                step = min(step * _STEP_FACTOR, longest)
                direction = 1
            else:
                break
        if found is None:
            raise ConvergenceError(
                f"the problem cannot be solved on either side of {x.tolist()}; give bounds"
            )
        return found

    def _change(self, x: Array, value: Array, i: int, step: float, order: int) -> Array | None:
        """The derivative times the step."""
        values: dict[int, Array | None] = {0: value}
        lower, upper = self._bounds[:, i]
        for rule in _RULES[order]:
            if not all(lower <= x[i] + k * step <= upper for k in rule):
                continue
            for k in sorted(rule.keys() - values.keys()):
                values[k] = self._function(x + k * step * np.eye(len(x))[i])
            terms = [weight * part for k, weight in rule.items() if (part := values[k]) is not None]
            if len(terms) == len(rule):
                return np.sum(terms, axis=0)
        return None
