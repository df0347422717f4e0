"""Fitting Functions: Tikhonov regularisation, with the weight from Morozov's discrepancy principle.

For each weight, TAO's Newton line search method minimises the `Objective` within the bounds, with
the Gauss-Newton Hessian. Its conjugate gradients are preconditioned by the penalty. So all steps
are those of the Functions themselves and not of their entries, and their number does not depend on
the mesh. Where bounds slow TAO down, an interior point method finds the active ones for it.
"""

import functools
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.optimize import brentq

from dolfrac.algebra.callbacks import errors_of_callbacks, petsc_callback
from dolfrac.algebra.ksp import reason_name
from dolfrac.algebra.options import default_options, options_set
from dolfrac.checks import Array
from dolfrac.compat import resizable_gradients
from dolfrac.errors import ConvergenceError, warn
from dolfrac.inverse.interior_point import Quadratic, bounded_minimum
from dolfrac.inverse.misfit import Misfit
from dolfrac.inverse.objective import Objective
from dolfrac.inverse.parameters import OwnControls
from dolfrac.inverse.result import USUAL_ITERATIONS, Optimum
from dolfrac.parallel import anywhere, largest, reduce
from dolfrac.scalar.floats import power_of_two
from dolfrac.sensitivity.controls import Controls

_PREFIX = "dolfracfit_"
# The minimum is reached when no more than this fraction of the objective is left to gain.
_LEFT = 1e-5
# This fraction will do where the minimum only tells that the weight must fall further.
_ROUGHLY_LEFT = 1e-2
# Newton's equation is not solved by the plain kind of conjugate gradients. That obeys a radius of
# TAO's in the Euclidean norm, which depends on the mesh and collapses after a backtrack.
_INNER = resizable_gradients() | {
    "ksp_norm_type": "natural",
    "ksp_rtol": 1e-6,
    "ksp_atol": 0,
    # They cannot diverge, but with a small weight the residual first grows by many decades.
    "ksp_divtol": 1e300,
    "ksp_max_it": 2000,
}
# A preconditioner is applied about this many times.
_EXPECTED_SOLVES = 50
# With bounds on a Function, TAO gets this many iterations before the active ones are found for it.
_BEFORE_INTERIOR_POINT = 5
# A step to the minimum of the quadratic model is halved this often, until the objective falls.
_MOST_HALVINGS = 8
# An interior point needs this much room between two bounds, in the unit of its control.
_LEAST_ROOM = 1e-9
# Armijo's search needs no gradient, and backs off from an invalid point.
_LINE_SEARCH = {"tao_ls_type": "armijo", "tao_bnk_init_type": "constant"}


class GaussNewton:
    """The Gauss-Newton method for an `Objective` within bounds, by TAO. Collective.

    TAO's tolerances are absolute, so it sees each control in a unit of its size.
    """

    def __init__(self, objective: Objective, bounds: Array, most_iterations: int) -> None:
        self._objective = objective
        self._bounds = bounds
        self._comm = objective.comm
        self._most = most_iterations
        self.iterations = 0
        self.x = objective.start
        """The last minimiser, from which the next search starts."""
        self._unit = np.ones(len(self.x))
        self._preconditioner: Any = None
        self._previous = np.inf
        """The objective at TAO's last iteration."""
        self._slope = np.zeros((2, len(self.x)))
        """The point and the projected gradient at TAO's last iteration."""
        self._rough_above = np.inf
        """A χ² above which a rough minimum will do."""
        self._is_proven = False
        """Whether the last gradient shows by itself that little is left to gain."""
        self._trials = 0
        """The number of points that the line search has tried since TAO's last iteration."""
        self._barrier = np.zeros(len(self.x))
        """What an interior point method adds to the diagonal of the Hessian."""
        self._limit = most_iterations
        """The limit on the iterations of the present run of TAO."""

    def prepare(self) -> None:
        """If there are Constants, move the Functions alone, whose start may hide their effect."""
        if not self._objective.has_constants:
            return
        given = self._bounds
        self._bounds = np.array([self.x, self.x])
        for member in self._objective.functions:
            self._bounds[:, member.place] = given[:, member.place]
        self.minimise()
        self._bounds = given

    def minimise(self, rough_above: float = np.inf) -> None:
        """Move `x` to the minimum for the present weights, roughly if χ² > `rough_above`."""
        self._rough_above = rough_above
        places = [member.place for member in self._objective.functions]
        bounded = any(np.isfinite(self._bounds[:, place]).any() for place in places)
        assisted = anywhere(self._comm, bounded)
        count = 0
        while True:
            left = self._most - count
            reason, taken = self._tao(min(left, _BEFORE_INTERIOR_POINT) if assisted else left)
            count += taken
            # TAO also stops where it has only misjudged which bounds are active.
            if not assisted or self._is_proven or count >= self._most:
                break
            # This is one Gauss-Newton step too, with an inner iteration of its own.
            if not self._find_active_bounds() and reason != PETSc.TAO.Reason.DIVERGED_MAXITS:
                break
            count += 1
        self.iterations += count
        if reason <= 0:
            raise ConvergenceError(
                f"fit has not converged: TAO stopped with {reason_name(PETSc.TAO.Reason, reason)} "
                f"after {count} iterations; give bounds, a larger weight or sigma, or raise "
                "max_iterations"
            )

    def _find_active_bounds(self) -> bool:
        """Move `x` towards the model's minimum within the bounds, and tell if that mattered."""
        objective, unit = self._objective, self._unit
        model = Quadratic(
            value=objective.value(self.x),
            gradient=unit * objective.gradient(self.x),
            product=lambda d: unit * objective.curvature(unit * d),
            solve=lambda barrier, b: self._solutions([b], barrier)[0][0],
        )
        negligible = self._negligible_gain(self.x)
        lower, upper = (self._bounds - self.x) / unit
        room = np.array([lower, np.maximum(upper, lower + _LEAST_ROOM)])
        step = bounded_minimum(self._comm, model, room)
        for halvings in range(_MOST_HALVINGS):
            x = np.clip(self.x + unit * step / 2**halvings, *self._bounds)
            gain = self._comm.bcast(model.value - objective.value(x))
            if gain > 0:
                self.x = x
                return gain > negligible
        return False

    def _negligible_gain(self, x: Array) -> float:
        """A fall of the objective at x that is not worth a step, or is lost in its rounding."""
        objective = self._objective
        chi_square, rounding = objective.chi_square(x), objective.rounding * objective.size_of_data
        is_rough = not objective.has_constants and chi_square > self._rough_above
        fraction = _ROUGHLY_LEFT if is_rough else _LEFT
        return max(fraction * objective.value(x), rounding * (chi_square**0.5 + rounding))

    def _tao(self, most_iterations: int) -> tuple[int, int]:
        """Move `x` by TAO, and return why and after how many iterations it has stopped."""
        self._limit = most_iterations
        self._unit = self._units()
        y, lower, upper = (self._vector(v / self._unit) for v in (self.x, *self._bounds))
        tao = PETSc.TAO().create(self._comm)
        (hessian, preconditioner) = self._matrices()
        self._previous = np.inf
        self._trials = 0
        tao.setOptionsPrefix(_PREFIX)
        tao.setType("bnls")
        tao.setSolution(y)
        tao.setMaximumIterations(most_iterations)
        tao.setVariableBounds(lower, upper)
        tao.setObjective(self._value)
        tao.setGradient(self._gradient, y.duplicate())
        tao.setHessian(self._update, hessian, preconditioner)
        tao.setConvergenceTest(self._test)
        options = {f"tao_bnk_{name}": value for name, value in self._linear_options().items()}
        with options_set(_PREFIX, options | _LINE_SEARCH), errors_of_callbacks():
            tao.setFromOptions()
            tao.solve()
        reason, count = tao.getConvergedReason(), tao.getIterationNumber()
        tao.destroy()
        hessian.destroy()
        self.x = self._unit * y.array_r
        return reason, count

    def inverse_hessian(self, vectors: list[Array]) -> list[Array]:
        """The inverse Hessian times each of some vectors, regardless of the bounds."""
        solutions = self._solutions([self._unit * vector for vector in vectors], 0 * self.x)
        return [self._unit * (y if solved else np.nan) for y, solved in solutions]

    def _solutions(self, right_sides: list[Array], barrier: Array) -> list[tuple[Array, bool]]:
        """Solve (H + diag(barrier)) y = b in TAO's units. Return each y, and if it converged."""
        hessian, preconditioner = self._matrices()
        preconditioner.setDiagonal(self._vector(barrier), PETSc.InsertMode.ADD)
        ksp = PETSc.KSP().create(self._comm)
        ksp.setOptionsPrefix(_PREFIX)
        ksp.setOperators(hessian, preconditioner)
        found = []
        self._barrier = barrier
        try:
            with options_set(_PREFIX, self._linear_options()), errors_of_callbacks():
                ksp.setFromOptions()
                for right_side in right_sides:
                    b, y = (self._vector(right_side) for _ in range(2))
                    ksp.solve(b, y)
                    found.append((y.array_r.copy(), ksp.getConvergedReason() > 0))
        finally:
            self._barrier = 0 * barrier
            ksp.destroy()
            hessian.destroy()
        return found

    @petsc_callback
    def mult(self, matrix: Any, x: Any, y: Any) -> None:
        """The Hessian's product, under PETSc's name for it."""
        y.array[:] = self._unit * self._objective.curvature(self._unit * x.array_r)
        y.array[:] += self._barrier * x.array_r

    @petsc_callback
    def getDiagonal(self, matrix: Any, diagonal: Any) -> None:
        """The preconditioner's diagonal. TAO scales the gradient by it to guess active bounds."""
        self._preconditioner.getDiagonal(diagonal)

    def _units(self) -> Array:
        objective = self._objective
        units = np.ones(len(self.x))
        gradient = objective.gradient(self.x)
        step = objective.preconditioned(gradient)
        # With a small weight, the data allow a far shorter step than the penalty does.
        slope, curvature = reduce(self._comm, [step @ gradient, step @ objective.curvature(step)])
        step *= slope / (curvature or 1.0)
        for member in objective.controls.groups:
            size = largest(self._comm, self.x[member.place]) or largest(
                self._comm, step[member.place]
            )
            units[member.place] = power_of_two(size or 1.0)
        return units

    def _vector(self, values: Array) -> Any:
        finite = np.clip(values, PETSc.NINFINITY, PETSc.INFINITY)
        return PETSc.Vec().createWithArray(finite, (len(finite), None), comm=self._comm)

    def _matrices(self) -> tuple[Any, Any]:
        """The Hessian and its preconditioner. The first owns `self`, so it must be destroyed."""
        unit = self._vector(self._unit)
        self._preconditioner = self._objective.preconditioner()
        self._preconditioner.diagonalScale(unit, unit)
        self._preconditioner.setBlockSizes(1, 1)
        hessian = PETSc.Mat().createPython(self._preconditioner.getSizes(), self, comm=self._comm)
        hessian.setUp()
        return hessian, self._preconditioner

    def _linear_options(self) -> dict[str, Any]:
        norm = max(self._objective.norms, key=lambda norm: norm.layout.size)
        options = default_options(norm.layout, norm.matrix, _EXPECTED_SOLVES)
        return {name: value for name, value in options.items() if name.startswith("pc_")} | _INNER

    @petsc_callback
    def _value(self, tao: Any, y: Any) -> float:
        self._trials += 1
        return self._objective.value(self._unit * y.array_r)

    @petsc_callback
    def _gradient(self, tao: Any, y: Any, gradient: Any) -> None:
        gradient.array[:] = self._unit * self._objective.gradient(self._unit * y.array_r)

    @petsc_callback
    def _update(self, tao: Any, y: Any, hessian: Any, preconditioner: Any) -> None:
        """TAO's Hessian callback. It only assembles, as the gradient has updated the Jacobian."""
        hessian.assemble()

    @petsc_callback
    def _test(self, tao: Any) -> None:
        objective = self._objective
        x = self._unit * tao.getSolution().array_r
        value, gradient = objective.value(x), objective.gradient(x)
        lower, upper = self._bounds
        gradient[((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0))] = 0
        # The Hessian exceeds the penalty, so this bounds what is left. Where the gradient is too
        # noisy for that, a whole Newton step that gains nothing tells the same.
        left = float(reduce(self._comm, gradient @ objective.preconditioned(gradient)))
        if objective.has_constants:
            # A Constant has no penalty, and Functions can make up for nearly all that it does.
            left /= _LEFT
        solved = tao.getKSP().getConvergedReason() == PETSc.KSP.ConvergedReason.CONVERGED_RTOL
        # A secant Hessian can make a step overshoot, so that it gains less than there is.
        promised = float(reduce(self._comm, (self._slope[0] - x) @ self._slope[1])) / 2
        is_whole_step = solved and self._trials == 1
        gained = max(self._previous - value, promised) if is_whole_step else np.inf
        self._previous, self._slope = value, np.array([x, gradient])
        self._trials = 0
        negligible = self._negligible_gain(x)
        self._is_proven = self._comm.bcast(min(left, value) <= negligible)
        if self._is_proven or self._comm.bcast(gained <= negligible):
            tao.setConvergedReason(PETSc.TAO.Reason.CONVERGED_USER)
        elif tao.getIterationNumber() >= self._limit:
            tao.setConvergedReason(PETSc.TAO.Reason.DIVERGED_MAXITS)


# The weights are powers of ten times the strengths. At this power nothing moves.
_HIGHEST = 2.0
# Below this one, the errors of the solves would be fitted.
_LOWEST = -16.0
# A weight that the user gives is refused below this one, where the penalty is lost in rounding.
_LEAST_GIVEN = -40.0
# The search starts at this power, where the data begin to move the Functions.
_FIRST = 0.0
# Constants would run off to do the work of Functions that are held so tightly, so they start lower.
_FIRST_WITH_CONSTANTS = -4.0
# The χ² of n readings has the mean n and the deviation √(2n). A fit that aims below the noise that
# it happens to have goes wild, so it aims this many deviations above the mean.
_DEVIATIONS = 2.0
# The misfit has stalled if it keeps this fraction while the weight falls by some decades.
_STALLED = 0.9
# Within this factor of its aim it is given few decades, and further off it is given more.
_NEAR = 2.0
_DECADES_NEAR = 2
_DECADES_FAR = 4
# A χ² up to this many times its aim has met it, since the misfit is then within 1%.
_AT_AIM = 1.02
# χ² flattens as it nears its aim, so the weight falls this many times as far as a line would tell,
_FLATTENING = 2.0
# and by at least this many decades.
_LEAST_FALL = 0.25
# The weight is found to this many decades.
_RESOLUTION = 0.1
# The error of a Constant leaves it open from this many times its error with all else fixed.
_OPEN = 1e5
# The variance of a Constant is found to this fraction.
_VARIANCE_RTOL = 0.02


def fit_functions(
    readings: Misfit,
    controls: Controls,
    by_model: list[OwnControls],
    bounds: Array,
    most_iterations: int | None,
    kind: str | None,
    weights: Array | None,
) -> Optimum:
    """Fit Functions, and any Constants beside them, with Tikhonov regularisation. Collective.

    `weights` has one for each Function, or is None for the discrepancy principle.
    """
    objective = Objective(readings, controls, by_model, kind)
    most = most_iterations or USUAL_ITERATIONS + objective.most_updates
    newton = GaussNewton(objective, bounds, most)
    strengths = objective.strengths()
    for member, strength in zip(objective.functions, strengths, strict=True):
        if not strength > 0:
            raise ValueError(f"{member.name} has no effect on the readings at its starting value")
    # Without sigma the misfit has been scaled, and the user's weight is for the plain one.
    scale = 1.0 if readings.has_sigma else float(readings.weights[0] ** 2)
    if weights is None:
        _discrepancy_principle(objective, newton, strengths, readings)
    else:
        least = strengths * 10.0**_LEAST_GIVEN / scale
        if (weights < least).any():
            raise ValueError(
                f"weight must be at least {np.max(least):.0e} here, or the errors of the solves "
                f"are fitted; got {weights.min():g}"
            )
        objective.use_weights(scale * weights)
        newton.prepare()
        newton.minimise()
    misfit = _misfit(objective, newton)
    units = objective.constant_units()
    columns = _inverse_hessian(objective, newton, units)
    rows = [[unit @ column for unit in units] for column in columns]
    inverse = reduce(controls.comm, rows).reshape(len(units), len(units))
    responses = [objective.forward(np.nan_to_num(column)) for column in columns]
    response = np.reshape(responses, (len(units), len(misfit)))
    alone = [controls.comm.allreduce(unit @ objective.curvature(unit)) for unit in units]
    is_open = ~((inverse.diagonal() > 0) & (inverse.diagonal() * alone < _OPEN**2))
    scatter = readings.norm(misfit) ** 2 / readings.count
    covariance = inverse * (readings.variance if readings.has_sigma else scatter)
    covariance[is_open, is_open] = np.inf
    used: Any = objective.weights / scale
    weight = used if len(used) > 1 else float(used[0])
    return Optimum(newton.x, covariance, is_open, newton.iterations, response, weight)


def _inverse_hessian(objective: Objective, newton: GaussNewton, units: list[Array]) -> list[Array]:
    """The inverse of the exact Hessian at the optimum, times each of some vectors.

    A secant Hessian of one point is below the exact one, and learns until the two agree.
    """
    if not (units and objective.has_secants):
        return newton.inverse_hessian(units)
    objective.forget_secants()
    for _ in range(objective.most_updates):
        columns = newton.inverse_hessian(units)
        is_finite = not anywhere(objective.comm, not np.isfinite(columns).all())
        if not is_finite or not (objective.learn(columns) > 1 + _VARIANCE_RTOL).any():
            break
    return columns


def _misfit(objective: Objective, newton: GaussNewton) -> Array:
    misfit = objective.misfit(newton.x)
    assert misfit is not None
    return misfit


def _discrepancy_principle(
    objective: Objective, newton: GaussNewton, strengths: Array, readings: Misfit
) -> None:
    """Morozov's principle: the largest weights with which the misfit is that of the noise."""
    count = readings.expected.sum()
    # For whole fields, sigma is the size of the very noise that they have.
    of_sensors = np.delete(readings.expected, list(readings.fields)).sum()
    margin = 1 + _DEVIATIONS * np.sqrt(2 * of_sensors) / count
    aim = margin * count
    rough_above = _NEAR * aim

    @functools.cache
    def minimum(power: float) -> tuple[float, Array]:
        objective.use_weights(strengths * 10.0**power)
        newton.minimise(rough_above)
        return objective.chi_square(newton.x), newton.x

    power = _FIRST_WITH_CONSTANTS if objective.has_constants else _FIRST
    objective.use_weights(strengths * 10.0**power)
    newton.prepare()
    powers, reached = [power], [minimum(power)[0]]
    while reached[-1] > _AT_AIM * aim:
        decades = _DECADES_FAR if reached[-1] > _NEAR * aim else _DECADES_NEAR
        earlier = np.interp(power + decades, powers[::-1], reached[::-1], right=np.inf)
        if power <= _LOWEST or reached[-1] > _STALLED * earlier:
            warn(
                f"no weight brings the misfit below {np.sqrt(reached[-1] / count):.3g} times "
                "sigma, so that is taken for the noise; check sigma, the bounds, the model and the "
                "mesh"
            )
            # The minima so far may have been rough.
            minimum.cache_clear()
            rough_above = np.inf
            aim = max(margin, _AT_AIM) * minimum(power)[0]
            break
        power -= _next_fall(powers, np.log(np.array(reached) / aim))
        powers.append(power)
        reached.append(minimum(power)[0])

    def excess(power: float) -> float:
        ratio = minimum(power)[0] / aim
        return 0.0 if 1 <= ratio <= _AT_AIM else float(np.log(ratio))

    while excess(power) < 0 and power < _HIGHEST:
        above = min([power + 1, *(p for p in powers if p > power)])
        if excess(above) > 0:
            newton.x = minimum(power)[1]
            power = brentq(excess, power, above, xtol=_RESOLUTION)
            break
        power = above
    newton.x = minimum(power)[1]
    objective.use_weights(strengths * 10.0**power)
    objective.gradient(newton.x)


def _next_fall(powers: list[float], excesses: Array) -> float:
    """By how many decades to lower the weight, from those so far and their log(χ²/aim).

    A minimum far beyond the aim takes many iterations, and is of no use.
    """
    if len(powers) < 2 or excesses[-2] <= excesses[-1]:
        return 1.0
    slope = (excesses[-2] - excesses[-1]) / (powers[-2] - powers[-1])
    return float(np.clip(_FLATTENING * excesses[-1] / slope, _LEAST_FALL, 1.0))
