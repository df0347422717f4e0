"""The Jacobian J of the weighted residuals, in a fit of Functions. All calls are collective.

The whole of J costs a transposed problem for each sensor. A product Jᵀw costs one for each
independent row of w, which is no more than one for each time. With many sensors, J is therefore
learnt from such products, by the adjoint Broyden update

    J̃ ← J̃ + w (Jᵀw - J̃ᵀw)ᵀ    for a unit vector w.

One w is the residual, which makes the gradient exact. The others are what J̃ has failed to predict
of the last step. For a linear model, that builds the spaces of Golub and Kahan's bidiagonalisation.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dolfrac.checks import Array
from dolfrac.inverse.experiment import abscissae_of
from dolfrac.inverse.forward import Prediction
from dolfrac.inverse.misfit import Misfit
from dolfrac.inverse.parameters import OwnControls
from dolfrac.parallel import on_first_rank, reduce
from dolfrac.sensitivity.jacobian import Jacobian

# A vector adds a direction to others if more than this fraction of it lies outside their span.
_INDEPENDENT = 1e-9
# An update is made only along directions that are this independent, or it would amplify errors.
_DISTINCT = 1e-4

PATTERNS = 3
"""A secant update learns this many singular vectors of the change that J̃ failed to predict."""


class _ExperimentJacobian(NamedTuple):
    """The Jacobian of one experiment, by the entries at these places in the vector of controls."""

    number: int
    places: Array
    jacobian: Jacobian
    mixture: Array | None
    """Orthonormal rows that combine the sensors, if the Jacobian has only these combinations."""


class ExactJacobian:
    """The Jacobian J of the weighted residuals, at the controls that gave `predictions`.

    With `wanted`, it has only as much as gives Jᵀw for those vectors w.
    """

    def __init__(
        self,
        misfit: Misfit,
        by_model: list[OwnControls],
        predictions: list[Prediction],
        size: int,
        wanted: Sequence[Array] = (),
    ) -> None:
        self._misfit = misfit
        self._size = size
        self._blocks = []
        for model, numbers, own, prediction in zip(
            misfit.models, misfit.numbers, by_model, predictions, strict=True
        ):
            if own.controls is None:
                continue
            assert prediction.solved is not None
            for number, sensors in zip(numbers, model.sensors, strict=True):
                times = abscissae_of(misfit.experiments[number])
                mixture = self._mixture(number, wanted) if len(wanted) else None
                if mixture is None or len(mixture):
                    jacobian = Jacobian(*prediction.solved, own.controls, sensors, times, mixture)
                    self._blocks.append(_ExperimentJacobian(number, own.places, jacobian, mixture))

    def _mixture(self, number: int, wanted: Sequence[Array]) -> Array:
        misfit = self._misfit
        tables = [misfit.spread(number, misfit.weights * vector) for vector in wanted]
        return on_first_rank(misfit.comm, lambda: _row_basis(np.vstack(tables), _INDEPENDENT))

    @property
    def transposed_problems(self) -> int:
        """The number of transposed problems that were solved for this Jacobian."""
        return sum(block.jacobian.transposed_problems for block in self._blocks)

    def forward(self, change: Array) -> Array:
        """J times a change of the controls."""
        misfit = self._misfit
        result = np.zeros(len(misfit.data))
        for number, places, jacobian, mixture in self._blocks:
            assert mixture is None
            result[misfit.places[number]] = misfit.entries(number, jacobian.forward(change[places]))
        return misfit.weights * result

    def backward(self, vector: Array) -> Array:
        """Jᵀ times a vector of readings."""
        weighted = self._misfit.weights * vector
        gradient = np.zeros(self._size)
        for number, places, jacobian, mixture in self._blocks:
            table = self._misfit.spread(number, weighted)
            part = jacobian.backward(table if mixture is None else table @ mixture.T)
            gradient += np.bincount(places, part, minlength=len(gradient))
        return gradient


class SecantJacobian:
    """A secant Jacobian J̃ = UᵀG: orthonormal rows U of readings on every rank, distributed G."""

    def __init__(self, misfit: Misfit, size: int) -> None:
        self._misfit = misfit
        self._readings = np.empty((0, len(misfit.data)))
        self._gradients = np.empty((0, size))

    def forward(self, change: Array) -> Array:
        """J̃ times a change of the controls."""
        return reduce(self._misfit.comm, self._gradients @ change) @ self._readings

    def backward(self, vector: Array) -> Array:
        """J̃ᵀ times a vector of readings."""
        return self._readings @ vector @ self._gradients

    def patterns(self, missed: Array) -> list[Array]:
        """The leading parts of a vector of readings, each of which takes one transposed problem."""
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

    def update(self, exact: ExactJacobian, vectors: Sequence[Array]) -> None:
        """Make J̃ᵀw exact for some vectors w."""

        def bases() -> tuple[Array, Array]:
            directions = _row_basis(np.array(vectors), _DISTINCT)
            outside = directions
            for _ in range(2):
                outside = outside - outside @ self._readings.T @ self._readings
            values, rows = np.linalg.svd(outside, full_matrices=False)[1:]
            return directions, rows[values > _DISTINCT]

        directions, new = on_first_rank(self._misfit.comm, bases)
        errors = [exact.backward(w) - self.backward(w) for w in directions]
        self._readings = np.vstack([self._readings, new])
        self._gradients = np.pad(self._gradients, [(0, len(new)), (0, 0)])
        if errors:
            self._gradients += self._readings @ directions.T @ np.array(errors)


def _row_basis(rows: Array, least: float) -> Array:
    """Orthonormal rows that span each of some rows, but for the fraction `least` of it."""
    norms = np.linalg.norm(rows, axis=1, keepdims=True)
    values, basis = np.linalg.svd(rows / np.where(norms > 0, norms, 1), full_matrices=False)[1:]
    return basis[values > least]
