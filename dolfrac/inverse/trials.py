"""The weighted residuals at the trial values of some Constants, and their exact derivatives."""

from collections import OrderedDict
from typing import NamedTuple

import numpy as np

from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError, without_warnings
from dolfrac.inverse.forward import ForwardModel, Prediction
from dolfrac.inverse.growing_basis import GrowingBasis
from dolfrac.inverse.misfit import Misfit, attempt, is_linear, takes_steps
from dolfrac.inverse.parameters import OwnControls, Parameters
from dolfrac.methods.stepfree.galerkin.direct import DirectExpansion
from dolfrac.methods.stepfree.krylov import Krylov
from dolfrac.sensitivity.constants import has_derivatives
from dolfrac.sensitivity.controls import Controls

# Differences seldom try more points than this for each number, so their centre is remembered.
_POINTS_PER_NUMBER = 4
# A transposed problem costs about half a solve. With more sensors than this for each number,
# differences are cheaper.
_MOST_SENSORS_PER_NUMBER = 2


class _ModelTrials:
    """The predictions of one model, each known by the values that act in it. Collective."""

    def __init__(self, model: ForwardModel, own: OwnControls, first: Prediction, x: Array) -> None:
        self.model = model
        comm = model.discretisation.unknowns.comm
        self.places = comm.bcast(own.places)
        """The places of this model's parameters in the vector of all parameters."""
        self._acting = self.places if own.is_complete else slice(None)
        self._capacity = _POINTS_PER_NUMBER * (len(x) + 1)
        self._known: OrderedDict[bytes, Prediction | None] = OrderedDict()
        self._latest: tuple[bytes, Prediction | None] = x[self._acting].tobytes(), first
        transfer = model.discretisation.definition.transfer
        self._controls = Controls(comm, own.given, transfer) if own.given else None
        self.is_exact = self._controls is None or self._derivatives_pay(first)

    def _derivatives_pay(self, first: Prediction) -> bool:
        model = self.model
        assert first.solved is not None
        if takes_steps(first):
            return not any(sensors.without_adjoint for sensors in model.sensors)
        count = sum(len(sensors.names) for sensors in model.sensors)
        shares_factors = isinstance(first.solved[1], DirectExpansion)
        return (
            isinstance(first.method, Krylov)
            and not model.has_fields
            and all(
                has_derivatives(model.discretisation, s, model.abscissae) for s in model.sensors
            )
            and (shares_factors or count <= _MOST_SENSORS_PER_NUMBER * len(self.places))
        )

    def readings(self, x: Array) -> Prediction | None:
        """The readings for the present controls, which have the values x. None if invalid there."""
        key = x[self._acting].tobytes()
        if key not in self._known:
            prediction = self._solved(key)
            self._known[key] = prediction and prediction.readings_alone()
        self._known.move_to_end(key)
        if len(self._known) > self._capacity:
            self._known.popitem(last=False)
        return self._known[key]

    def _solved(self, key: bytes) -> Prediction | None:
        if key != self._latest[0]:
            # The last solution goes before the next is made.
            self._latest = key, None
            try:
                self._latest = key, attempt(self.model, keeps_steps=self.is_exact)
            except MemoryError:
                # Differences need no states.
                self.is_exact = False
                self._latest = key, attempt(self.model, keeps_steps=False)
        return self._latest[1]

    def derivatives(self, x: Array) -> list[Array] | None:
        """The derivatives of the readings at x, as from `ForwardModel.derivatives`.

        A failure gives None, and the model then takes finite differences for good.
        """
        assert self._controls is not None
        prediction = self._solved(x[self._acting].tobytes())
        if prediction is None:
            self.is_exact = False
            return None
        try:
            with without_warnings():
                return self.model.derivatives(prediction, self._controls)
        except (ValueError, ConvergenceError, MemoryError):
            self.is_exact = False
            return None


class _JacobianAtPoint(NamedTuple):
    x: Array
    residual: Array
    jacobian: Array


class Trials:
    """The residual and its exact derivatives at trial values x of all Constants. Collective.

    Every rank is given x.
    """

    def __init__(
        self,
        misfit: Misfit,
        controls: Parameters,
        by_model: list[OwnControls],
        predictions: list[Prediction],
    ) -> None:
        self._misfit = misfit
        self._controls = controls
        x = controls.comm.bcast(controls.vector())
        self._models = [
            _ModelTrials(*each, x)
            for each in zip(misfit.models, by_model, predictions, strict=True)
        ]
        self.has_python_functions = not all(own.is_complete for own in by_model)
        self.coordinates = GrowingBasis(misfit)
        """What turns residuals and their derivatives into the vectors that are returned."""
        self._count = len(x)
        self._last: _JacobianAtPoint | None = None

    def residual(self, x: Array) -> Array | None:
        """The weighted model less the weighted data, or None where a problem is invalid."""
        self._controls.assign(x)
        found = self._misfit.of_trial(model.readings(x) for model in self._models)
        return None if found is None else self.coordinates(found[1])

    def exact_columns(self, x: Array, residual: Array) -> dict[int, Array]:
        """The derivatives of the `residual` at x, by those numbers that have exact ones.

        They leave out what a number does through a Python function.
        """
        if self._exact().any() and not self._holds_at(x, residual):
            self._controls.assign(x)
            self._last = _JacobianAtPoint(x, residual, self._jacobian(x))
        last = self._last
        return (
            {i: last.jacobian[:, i] for i in np.flatnonzero(self._exact()).tolist()} if last else {}
        )

    def _exact(self) -> Array:
        exact = np.ones(self._count, dtype=bool)
        for model in self._models:
            exact[model.places] &= model.is_exact
        return exact

    def _holds_at(self, x: Array, residual: Array) -> bool:
        """Whether the last Jacobian was taken at x, or shows the model to be linear."""
        if self._last is None:
            return False
        step, change = x - self._last.x, residual - self._last.residual
        linear = is_linear(np.abs(step), np.abs(x), self._last.jacobian @ step, change)
        return self._controls.comm.bcast(not step.any() or (self._exact().all() and linear))

    def _jacobian(self, x: Array) -> Array:
        misfit = self._misfit
        jacobian = np.zeros((len(misfit.data), len(x)))
        for model, numbers in zip(self._models, misfit.numbers, strict=True):
            parts = model.derivatives(x) if self._exact()[model.places].any() else None
            for number, part in zip(numbers, parts or [], strict=False):
                for entry, place in enumerate(model.places):
                    jacobian[misfit.places[number], place] += misfit.entries(
                        number, part[..., entry]
                    )
        return np.column_stack([self.coordinates(misfit.weights * column) for column in jacobian.T])
