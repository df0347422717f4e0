"""The Jacobian J of the weighted residuals, in a fit of Functions. All calls are collective.

The whole of J costs a transposed problem for each sensor. A product Jᵀw costs one for each
independent row of w, which is no more than one for each time, and after time steps just one. With
many sensors, whole fields or time steps, J is therefore learnt from such products, by the adjoint
Broyden update

    J̃ ← J̃ + w (Jᵀw - J̃ᵀw)ᵀ    for a unit vector w.

One w is the residual, which makes the gradient exact. The others are what J̃ has failed to predict
of the last step. For a linear model, that builds the spaces of Golub and Kahan's bidiagonalisation.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dolfrac.checks import Array
from dolfrac.inverse.forward import Prediction
from dolfrac.inverse.misfit import Misfit
from dolfrac.inverse.parameters import OwnControls
from dolfrac.parallel import on_first_rank, reduce

# An update is made only along directions that are this independent, or it would amplify errors.
_DISTINCT = 1e-4

PATTERNS = 3
"""A secant update learns this many singular vectors of the change that J̃ failed to predict."""


class _ExperimentJacobian(NamedTuple):
    """The Jacobian of one experiment, by the entries at these places in the vector of controls."""

    number: int
    places: Array
    jacobian: Any


class ExactJacobian:
    """The Jacobian J of the weighted residuals, at the controls that gave `predictions`.

    Its products take rows of several vectors, which share their work.
    """

    def __init__(
        self, misfit: Misfit, by_model: list[OwnControls], predictions: list[Prediction], size: int
    ) -> None:
        self._misfit = misfit
        self._size = size
        self._blocks = [
            _ExperimentJacobian(number, own.places, jacobian)
            for model, numbers, own, prediction in zip(
                misfit.models, misfit.numbers, by_model, predictions, strict=True
            )
            if own.controls is not None
            for number, jacobian in zip(
                numbers, model.jacobians(prediction, own.controls), strict=True
            )
        ]

    def completed(self) -> "ExactJacobian":
        """Itself, with the transposed problems of all sensors solved. Products are then cheap."""
        for block in self._blocks:
            block.jacobian.complete()
        return self

    @property
    def transposed_problems(self) -> int:
        """The number of transposed problems that were solved for this Jacobian."""
        return sum(block.jacobian.of_field.transposed_problems for block in self._blocks)

    def forward(self, changes: Array) -> Array:
        """J times each of some changes of the controls."""
        misfit = self._misfit
        results = np.zeros((len(changes), len(misfit.data)))
        for number, places, jacobian in self._blocks:
            tables = jacobian.forward(changes[:, places])
            results[:, misfit.places[number]] = [misfit.entries(number, t) for t in tables]
        return misfit.weights * results

    def backward(self, vectors: Array) -> Array:
        """Jᵀ times each of some vectors of readings."""
        misfit = self._misfit
        gradients = np.zeros((len(vectors), self._size))
        for number, places, jacobian in self._blocks:
            tables = np.array([misfit.spread(number, misfit.weights * w) for w in vectors])
            for gradient, part in zip(gradients, jacobian.backward(tables), strict=True):
                gradient += np.bincount(places, part, minlength=self._size)
        return gradients


class SecantJacobian:
    """A secant Jacobian J̃ = UᵀG, for orthonormal rows U of readings and distributed rows G.

    The columns of the `units`, which are those of the Constants, are kept exact.
    """

    def __init__(self, misfit: Misfit, size: int, units: Sequence[Array]) -> None:
        self._misfit = misfit
        self._units = np.reshape(units, (len(units), size))
        self._readings = np.empty((0, len(misfit.data)))
        self._gradients = np.empty((0, size))

    def forward(self, changes: Array) -> Array:
        """J̃ times each of some changes of the controls."""
        return reduce(self._misfit.comm, changes @ self._gradients.T) @ self._readings

    def backward(self, vectors: Array) -> Array:
        """J̃ᵀ times each of some vectors of readings."""
        return self._coordinates(vectors) @ self._gradients

    def normal_product(self, change: Array) -> Array:
        """J̃ᵀJ̃ times a change of the controls, which needs no vector of readings."""
        return reduce(self._misfit.comm, self._gradients @ change) @ self._gradients

    def _coordinates(self, vectors: Array) -> Array:
        rows = [self._misfit.inner(self._readings, vector) for vector in vectors]
        return np.reshape(rows, (len(vectors), len(self._readings)))

    def patterns(self, missed: Array) -> list[Array]:
        """The leading parts of the readings of sensors, of which each is one transposed problem."""
        misfit = self._misfit

        def compute() -> list[Array]:
            parts = np.zeros((PATTERNS, len(missed)))
            for number, place in enumerate(misfit.places):
                table = misfit.spread(number, misfit.weights * missed)
                left, values, right = np.linalg.svd(table, full_matrices=False)
                for part, *triple in zip(parts, left.T, values, right, strict=False):
                    in_time, value, in_space = triple
                    part[place] = misfit.entries(number, value * np.outer(in_time, in_space))
            return [part / misfit.weights for part in parts if part.any()]

        return on_first_rank(misfit.comm, compute)

    def update(self, exact: ExactJacobian, vectors: Sequence[Array]) -> Array:
        """Make J̃ᵀw exact for some vectors w, and return Jᵀw for each."""
        columns: Any = exact.forward(self._units) if len(self._units) else []
        rows = np.array([*vectors, *columns])
        sizes = np.array([*map(self._misfit.norm, rows)])
        products = np.zeros((len(rows), self._gradients.shape[1]))
        if not sizes.any():
            return products[: len(vectors)]
        products[sizes > 0] = exact.backward(rows[sizes > 0])
        combinations = self._orthonormalising(rows, np.where(sizes > 0, sizes, 1.0))
        directions = combinations @ rows
        errors = combinations @ products - self.backward(directions)
        outside = directions
        for _ in range(2):
            outside = outside - self._coordinates(outside) @ self._readings
        new = self._orthonormalising(outside, np.ones(len(outside))) @ outside
        self._readings = np.vstack([self._readings, new])
        self._gradients = np.pad(self._gradients, [(0, len(new)), (0, 0)])
        self._gradients += self._coordinates(directions).T @ errors
        if len(columns):
            self._gradients *= 1 - self._units.sum(axis=0)
            self._gradients += self._coordinates(np.array(columns)).T @ self._units
        return products[: len(vectors)]

    def _orthonormalising(self, rows: Array, sizes: Array) -> Array:
        """Combinations of some rows that are orthonormal, and span all that is distinct in them."""
        gram = np.array([self._misfit.inner(rows, row) for row in rows]) / np.outer(sizes, sizes)
        squares, vectors = on_first_rank(self._misfit.comm, lambda: np.linalg.eigh(gram))
        kept = squares > _DISTINCT**2
        return (vectors[:, kept] / squares[kept] ** 0.5).T / sizes
