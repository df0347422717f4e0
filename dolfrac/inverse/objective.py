"""The Tikhonov functional ½ ‖weighted misfit‖² + ½ Σ βᵢ ‖mᵢ - startᵢ‖², and its derivatives."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfrac.algebra.matrix import Matrix
from dolfrac.checks import Array
from dolfrac.inverse.experiment import abscissae_of
from dolfrac.inverse.forward import Prediction
from dolfrac.inverse.linearisation import PATTERNS, ExactJacobian, SecantJacobian
from dolfrac.inverse.misfit import Misfit, attempt, is_linear, noise_of, takes_steps
from dolfrac.inverse.norms import Norm
from dolfrac.inverse.parameters import OwnControls
from dolfrac.parallel import largest, reduce
from dolfrac.sensitivity.controls import Controls

# This many random readings tell how strongly a Function acts on them.
_PROBES = 4
# Beside its transposed problems, a secant update costs as much as about this many more.
_UPDATE_OVERHEAD = 3
# Secant updates take about this many times the iterations of the Gauss-Newton method.
_UPDATES_PER_ITERATION = 4
# They give way to the whole Jacobian once those for one weight have cost as much as this many.
_MOST_SPENT = 3
# Where there is no whole Jacobian, they get this many iterations for one weight.
_MOST_UPDATES = 300
# The readings of `Krylov` and of fixed steps are smooth in the controls down to this fraction.
_ROUNDING = 1e-10


class _Point(NamedTuple):
    x: Array
    predictions: list[Prediction]
    misfit: Array


class Objective:
    """The Tikhonov functional of the vector of controls. All calls are collective."""

    def __init__(
        self, misfit: Misfit, controls: Controls, by_model: list[OwnControls], kind: str | None
    ) -> None:
        self._misfit = misfit
        self._by_model = by_model
        self.controls = controls
        self.comm = controls.comm
        self.functions = [member for member in controls.groups if member.is_regularised]
        self.norms = [Norm(self.comm, member, kind) for member in self.functions]
        self.start = controls.vector()
        self.size_of_data = misfit.norm(misfit.target)
        self.has_constants = len(self.functions) < len(controls.groups)
        self.weights = np.ones(len(self.norms))
        """The regularisation weight βᵢ of each Function."""
        self._sensors = sum(len(each.names) for model in misfit.models for each in model.sensors)
        self._spent = 0
        """The transposed problems that secant updates have taken for the present weights."""
        predictions = misfit.predict(keeps_steps=True)
        stepped = list(filter(takes_steps, predictions))
        self.rounding = noise_of(stepped) if stepped else _ROUNDING
        """The relative error that keeps the readings from being smooth in the controls."""
        self._has_whole = not (stepped or misfit.fields)
        """Whether the whole Jacobian can be had, from a transposed problem for each sensor."""
        self._point = _Point(self.start, predictions, misfit.of(predictions))
        self._linearised = self._differentiated = self._point
        """The points where the Jacobian was last taken or updated, and where the gradient was."""
        self._exact_at: tuple[_Point, ExactJacobian] | None = None
        self._jacobian: ExactJacobian | SecantJacobian = (
            self._new_secant() if self._secants_pay() else self._exact().completed()
        )
        self._data_gradient = self._products([self._point.misfit])[0]
        self._curvatures = self._constant_curvatures()

    def _new_secant(self) -> SecantJacobian:
        return SecantJacobian(self._misfit, self.controls.size, self.constant_units())

    def _secants_pay(self) -> bool:
        """Whether secant updates are cheaper. Never for Constants, if there is a whole J."""
        if not self._has_whole:
            return True
        times = [len(abscissae_of(each)) for each in self._misfit.experiments]
        update = sum(count + min(count, PATTERNS) + _UPDATE_OVERHEAD for count in times)
        return not self.has_constants and self._sensors > _UPDATES_PER_ITERATION * update

    @property
    def has_secants(self) -> bool:
        """Whether the Jacobian is an approximation."""
        return isinstance(self._jacobian, SecantJacobian)

    @property
    def most_updates(self) -> int:
        """How many secant updates there can be for one weight."""
        if not self._has_whole:
            return _MOST_UPDATES
        return self.has_secants * _MOST_SPENT * self._sensors // _UPDATE_OVERHEAD

    def use_weights(self, weights: Array) -> None:
        """Change the regularisation weights βᵢ. What is known of the Jacobian stays."""
        self.weights = weights
        self._spent = 0

    def misfit(self, x: Array) -> Array | None:
        """The weighted model less the weighted data, or None where the problem is invalid."""
        if largest(self.comm, x - self._point.x):
            self.controls.assign(x)
            found = self._misfit.of_trial(attempt(model, True) for model in self._misfit.models)
            if found is None:
                return None
            self._point = _Point(x.copy(), *found)
        return self._point.misfit

    def chi_square(self, x: Array) -> float:
        """The sum of the squares of the `misfit`, at a valid point."""
        misfit = self.misfit(x)
        assert misfit is not None
        return self._misfit.norm(misfit) ** 2

    def value(self, x: Array) -> float:
        """The Tikhonov functional at x. It is infinite where the problem is invalid."""
        misfit = self.misfit(x)
        change = x - self.start
        if misfit is None:
            return np.inf
        penalty = float(reduce(self.comm, change @ self._penalty(change)))
        return (self.chi_square(x) + penalty) / 2

    def gradient(self, x: Array) -> Array:
        """The partial derivatives of the functional at x. The Hessian is then taken at x too."""
        misfit = self.misfit(x)
        assert misfit is not None
        if self._differentiated is not self._point:
            self._data_gradient = self._linearise()
            self._curvatures = self._constant_curvatures()
            self._differentiated = self._point
        return self._data_gradient + self._penalty(x - self.start)

    def _linearise(self) -> Array:
        """Bring the Jacobian to the present point, and return its part of the gradient."""
        new, old, jacobian = self._point, self._linearised, self._jacobian
        step, change = new.x - old.x, new.misfit - old.misfit
        predicted = self.forward(step)
        if isinstance(jacobian, SecantJacobian):
            if not self._has_whole:
                return self._products([new.misfit, change - predicted])[0]
            if self._spent <= _MOST_SPENT * self._sensors:
                return self._products([new.misfit, *jacobian.patterns(change - predicted)])[0]
        elif self._is_linear(step, predicted, change):
            return self._products([new.misfit])[0]
        self._jacobian, self._linearised = self._exact().completed(), new
        return self._products([new.misfit])[0]

    def _is_linear(self, step: Array, predicted: Array, change: Array) -> bool:
        steps, sizes = np.transpose(
            [
                [largest(self.comm, vector[member.place]) for vector in (step, self._point.x)]
                for member in self.controls.groups
            ]
        )
        return self.comm.bcast(is_linear(steps, sizes, predicted, change))

    def _products(self, vectors: Sequence[Array]) -> Array:
        """Jᵀ times each of some vectors. A secant Jacobian learns from them."""
        if isinstance(self._jacobian, ExactJacobian):
            return self._jacobian.backward(np.array(vectors))
        exact = self._exact()
        before = exact.transposed_problems
        products = self._jacobian.update(exact, vectors)
        self._linearised = self._point
        self._spent += exact.transposed_problems - before + _UPDATE_OVERHEAD
        return products

    def _exact(self) -> ExactJacobian:
        """The Jacobian at the present point, to which the controls are set."""
        point = self._point
        self.controls.assign(point.x)
        if self._exact_at is None or self._exact_at[0] is not point:
            self._exact_at = None
            exact = ExactJacobian(
                self._misfit, self._by_model, point.predictions, self.controls.size
            )
            self._exact_at = point, exact
        return self._exact_at[1]

    def forget_secants(self) -> None:
        """Keep of a secant Jacobian only what is exact at the present point."""
        self._jacobian = self._new_secant()
        self._products([self._point.misfit])

    def learn(self, changes: list[Array]) -> Array:
        """Make the Hessian exact along some changes. Return by what factor each curvature rose."""
        before = [change @ self.curvature(change) for change in changes]
        rows = np.array(changes)
        self._products(list(self._exact().forward(rows) - self._jacobian.forward(rows)))
        after = [change @ self.curvature(change) for change in changes]
        before_sums, after_sums = reduce(self.comm, [before, after])
        return after_sums / before_sums

    def forward(self, change: Array) -> Array:
        """The Jacobian of the weighted readings times a vector."""
        return self._jacobian.forward(change[None])[0]

    def curvature(self, change: Array) -> Array:
        """The Gauss-Newton Hessian times a vector."""
        if isinstance(self._jacobian, SecantJacobian):
            return self._jacobian.normal_product(change) + self._penalty(change)
        return self._jacobian.backward(self.forward(change)[None])[0] + self._penalty(change)

    def preconditioner(self) -> Any:
        """A PETSc matrix: the penalty of the Functions, and the Hessian's diagonal elsewhere."""
        penalties = iter(zip(self.norms, self.weights, strict=True))
        blocks = []
        for member in self.controls.groups:
            if member.is_regularised:
                norm, weight = next(penalties)
                blocks.append(norm.matrix.scaled(weight))
                continue
            diagonal = sparse.csr_array(np.diag(self._curvatures[member.place]))
            csr = (
                diagonal.indptr.astype(PETSc.IntType),
                diagonal.indices.astype(PETSc.IntType),
                diagonal.data,
            )
            blocks.append(Matrix.from_csr(self.comm, csr, diagonal.shape[0]))
        if len(blocks) == 1:
            return blocks[0].mat
        nest = [[block.mat if block is row else None for block in blocks] for row in blocks]
        return PETSc.Mat().createNest(nest, comm=self.comm).convert("aij")

    def preconditioned(self, gradient: Array) -> Array:
        """The inverse of `preconditioner` times a vector."""
        step = gradient / self._curvatures
        for member, norm, weight in zip(self.functions, self.norms, self.weights, strict=True):
            step[member.place] = norm.represent(gradient[member.place]) / weight
        return step

    def strengths(self) -> Array:
        """For each Function, about the β from which on the data move it: the trace of J R⁻¹ Jᵀ."""
        traces = np.zeros(len(self.norms))
        random = np.random.default_rng(0)
        probes = [self._misfit.noise(random, separable=self.has_secants) for _ in range(_PROBES)]
        for gradient in self._products(probes):
            parts = [gradient[member.place] for member in self.functions]
            traces += [g @ norm.represent(g) for g, norm in zip(parts, self.norms, strict=True)]
        return reduce(self.comm, traces) / _PROBES

    def constant_units(self) -> list[Array]:
        """A unit vector for each entry of the Constants."""
        units = []
        for member in self.controls.groups:
            for entry in () if member.is_regularised else range(member.members[0].array.size):
                units.append(np.zeros(self.controls.size))
                units[-1][member.place][entry : entry + 1] = 1
        return units

    def _constant_curvatures(self) -> Array:
        diagonal = np.zeros(self.controls.size)
        for unit in self.constant_units():
            diagonal += unit * self._misfit.norm(self.forward(unit)) ** 2
        return np.where(diagonal > 0, diagonal, 1.0)

    def _penalty(self, change: Array) -> Array:
        result = np.zeros_like(change)
        for member, norm, weight in zip(self.functions, self.norms, self.weights, strict=True):
            result[member.place] = weight * (norm.matrix @ np.array(change[member.place]))
        return result
