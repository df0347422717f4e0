"""Fitting a few numbers to any problem, by nonlinear least squares.

SciPy's trust region method minimises χ² = ‖r(x)‖². The covariance is that of the linearised model,
σ² (JᵀJ)⁻¹, from the singular value decomposition of the Jacobian J. Its columns are exact where
the problem has such derivatives, and else finite differences.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares, lsq_linear

from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.inverse.differences import FiniteDifferences
from dolfrac.inverse.misfit import Misfit, noise_of
from dolfrac.inverse.parameters import OwnControls, Parameters
from dolfrac.inverse.result import Optimum
from dolfrac.inverse.trials import Trials
from dolfrac.parallel import led_by_first_rank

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
    """Vᵀ. Like `left` and `values`, it has only the singular directions that the data see."""
    open: Array
    """True at the parameters that take part in a direction that the data do not see."""

    @classmethod
    def of(cls, jacobian: Array, threshold: float) -> "ScaledSvd":
        """Decompose a Jacobian. Singular values below `threshold` are its error, and count as 0."""
        norms = np.linalg.norm(jacobian, axis=0)
        scales = np.where(norms > 0, norms, 1.0)
        left, values, right = np.linalg.svd(jacobian / scales, full_matrices=False)
        seen = values > threshold
        unseen = 1 - (right[seen] ** 2).sum(axis=0)
        return cls(scales, left[:, seen], values[seen], right[seen], unseen > _INVOLVED**2)

    def covariance(self, variance: float) -> Array:
        """The covariance of the parameters, for weighted readings of this variance.

        A parameter that the data leave open has an infinite variance.
        """
        factor = self.right.T / self.values / self.scales[:, None]
        covariance = variance * factor @ factor.T
        covariance[self.open] = covariance[:, self.open] = np.nan
        covariance[self.open, self.open] = np.inf
        return covariance

    def pseudoinverse(self) -> Array:
        """The pseudoinverse of the Jacobian, over the directions that the data see."""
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
# A one-sided difference is within this fraction of the derivative.
_AGREEMENT = 1e-3


class _Settings(NamedTuple):
    start: Array
    bounds: Array
    noise: float
    size: float
    """The norm of the weighted readings."""
    readings: int
    """How many there are."""
    variance: float | None
    """That of the weighted readings, if sigma is known."""
    most_iterations: int
    has_python_functions: bool


ExactColumns = Callable[[Array, Array], dict[int, Array]]
"""From parameters and their residual to those columns of its Jacobian that need no differences."""


def fit_constants(
    misfit: Misfit,
    controls: Parameters,
    by_model: list[OwnControls],
    bounds: Array,
    most_iterations: int,
) -> Optimum:
    """Fit Constants by nonlinear least squares. Collective; rank 0 owns them all, and decides."""
    comm = controls.comm
    count = comm.bcast(controls.size)
    if misfit.count < count + (not misfit.has_sigma):
        raise ValueError(
            f"data has {misfit.count} readings for {count} numbers; there must be as many, and "
            "one more if sigma is to be estimated"
        )
    start = controls.vector()
    predictions = misfit.predict()
    first = misfit.of(predictions)
    trials = Trials(misfit, controls, by_model, predictions)
    setting = _Settings(
        start=start,
        bounds=bounds,
        noise=noise_of(predictions),
        size=max(misfit.norm(misfit.target), misfit.norm(first + misfit.target)) or 1.0,
        readings=misfit.count,
        variance=misfit.variance if misfit.has_sigma else None,
        most_iterations=most_iterations,
        has_python_functions=trials.has_python_functions,
    )
    del predictions
    first = trials.coordinates(first)

    def lead(ask: Callable[[tuple[Array, ...]], Any]) -> Optimum:
        return _optimise(lambda x: ask((x,)), lambda x, value: ask((x, value)), setting, first)

    def serve(request: tuple[Array, ...]) -> Any:
        return trials.residual(*request) if len(request) == 1 else trials.exact_columns(*request)

    optimum = led_by_first_rank(comm, lead, serve)
    return optimum._replace(vector=optimum.vector[: controls.size])


def _optimise(
    function: Callable[[Array], Array | None],
    exact_columns: ExactColumns,
    setting: _Settings,
    first: Array,
) -> Optimum:
    x, residual = setting.start, first
    iterations = 0
    for _ in range(1 + _MOST_RESTARTS):
        differences = FiniteDifferences(function, setting.bounds, x, setting.noise, setting.size)
        # A Python function may read any control, so differences then check the start and the end.
        is_sure = not setting.has_python_functions
        known = exact_columns if is_sure else _confirmed(exact_columns, differences, x, residual)
        left = setting.most_iterations - iterations
        x, residual, taken = _descend(function, differences, known, setting, (x, residual), left)
        iterations += taken
        jacobian = differences(x, residual, 2, exact_columns(x, residual) if is_sure else {})
        directions = ScaledSvd.of(jacobian, _JACOBIAN_SAFETY * differences.accuracy(2))
        freedom = setting.readings - len(directions.values)
        scatter = residual @ residual / max(freedom, 1)
        variance = setting.variance or scatter
        noise = _NOISY * setting.noise * setting.size
        allowed = max(_SETTLED * max(variance, scatter) ** 0.5, noise)
        if _still_to_gain(directions, residual, setting.bounds - x) <= allowed:
            covariance = directions.covariance(variance)
            confounded = directions.confounded(x, variance)
            return Optimum(x, covariance, confounded, iterations, directions.pseudoinverse())
        if taken >= left:
            break
    exhausted = iterations >= setting.most_iterations
    advice = (
        "raise max_iterations" if exhausted else "give bounds, a tighter method or smoother jumps"
    )
    raise ConvergenceError(
        f"fit has not converged after {iterations} iterations, at the values {x.tolist()}; "
        f"{advice}, or start closer"
    )


def _confirmed(
    exact_columns: ExactColumns, differences: FiniteDifferences, x: Array, residual: Array
) -> ExactColumns:
    """Restrict `exact_columns` to the columns that agree with finite differences at x."""
    exact = exact_columns(x, residual)
    measured = differences(x, residual, 1, {})
    agreeing = {
        i
        for i, column in exact.items()
        if np.linalg.norm(column - measured[:, i]) < _AGREEMENT * np.linalg.norm(column)
    }

    def columns(x: Array, residual: Array) -> dict[int, Array]:
        found = exact_columns(x, residual) if agreeing else {}
        return {i: column for i, column in found.items() if i in agreeing}

    return columns


def _descend(
    function: Callable[[Array], Array | None],
    differences: FiniteDifferences,
    exact_columns: ExactColumns,
    setting: _Settings,
    point: tuple[Array, Array],
    most_iterations: int,
) -> tuple[Array, Array, int]:
    """Descend from `point` by trust regions. Return the parameters, residual and iterations."""
    start, first = point
    lower, upper = setting.bounds
    values = {start.tobytes(): first}
    jacobians = {start.tobytes(): differences(start, first, 1, exact_columns(start, first))}
    # Powers of two, so that scaling rounds nothing.
    unit = np.exp2(np.rint(np.log2(differences.typical)))
    # The first trust region is as large as the start, so that must not be near the origin.
    scaled_start = np.where(np.abs(start) < unit / 2, 1.0, start / unit)
    origin = start - unit * scaled_start

    def unscaled(y: Array) -> Array:
        """The parameters for a scaled y. A start tiny beside its unit keeps its digits."""
        return np.where(origin == 0, unit * y, start + unit * (y - scaled_start))

    def misfit(y: Array) -> Array:
        x = unscaled(y)
        if x.tobytes() not in values:
            found = function(np.clip(x, lower, upper))
            values[x.tobytes()] = np.full_like(first, np.inf) if found is None else found
        return values[x.tobytes()].copy()

    def jacobian(y: Array) -> Array:
        x = unscaled(y)
        if x.tobytes() in jacobians:
            return unit * jacobians[x.tobytes()]
        point = np.clip(x, lower, upper), misfit(y)
        return unit * differences(*point, 1, exact_columns(*point))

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
