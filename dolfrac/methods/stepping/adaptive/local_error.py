"""The local error of a step, by which `Adaptive` chooses its length.

The polynomial of a step leaves a defect between the stages, and the factors at hand turn that into
an error. It counts against the size of its field. This only has to be about right, since
`global_error` measures what the errors become.
"""

import copy
from typing import NamedTuple

import numpy as np

from dolfrac.checks import Array
from dolfrac.methods.stepping.adaptive.equations import StageEquations
from dolfrac.methods.stepping.adaptive.stages import ErrorWeights, StageSolver
from dolfrac.methods.stepping.norms import FieldNorms, root_mean_square
from dolfrac.scalar.floats import ROUNDOFF

# One sample of the rounding can fall short of its effect by this factor.
_ROUNDING_SAFETY = 20.0
# The weights and the exponentials of a step are good to this fraction of its increments.
_WEIGHT_ERROR = 1e-13
# The rounding is looked at once the iteration has taken this many sweeps.
_SLOW_SWEEPS = 9


class Forecast(NamedTuple):
    """The norm that each field has at `end`, by one rough step from a singularity at `start`.

    No polynomial follows tᵅ to a relative error, however short the step. So until `end`, errors
    may count by what is left of them then.
    """

    start: float
    end: float
    sizes: Array
    per_stored: Array = np.empty(0)
    """By storage and field, those norms over the storage's own. A root such as u^0.3 stores much
    while u is still tiny, so an early error counts by what it does to the storage as well."""


class LocalError:
    """That of one step, in a run up to `end`. All calls are collective."""

    def __init__(
        self,
        step: StageEquations,
        solver: StageSolver,
        norms: FieldNorms,
        forecast: Forecast,
        end: float,
    ) -> None:
        self._step = step
        self._solver = solver
        self._norms = norms
        self._forecast = forecast
        self._growth = np.maximum(step.formula.persistence(step.length, end), 1)
        self._fading = np.ones(len(forecast.sizes))
        self._time_left = max(forecast.end - step.t, 0.0)
        if self._time_left:
            growth_beyond = np.maximum(step.formula.persistence(self._time_left, end), 1)
            self._fading = step.formula.persistence(step.length, self._time_left) * growth_beyond
        self._samples: Array | None = None

    def restarted(self, step: StageEquations, increments: Array) -> "LocalError":
        """That of the same step from another start. It keeps the rounding of these increments."""
        self._sampled(increments)
        error = copy.copy(self)
        error._step = step
        return error

    def sizes(self, increments: Array, singular: bool = False) -> Array:
        """For each field, the norm against which an error in this step counts.

        A `singular` step has no relative accuracy, and counts by what it leaves behind alone.
        """
        norms = self._norms(self._step.start + increments)
        present = root_mean_square(norms) + self._norms.floor
        sizes = (self._norms.floor if singular and self._time_left else present) / self._growth
        if self._growth.max() > 1:
            # The error of a wave grows as its velocity does, so it counts against that.
            change = np.minimum(root_mean_square(self._norms(increments)), present)
            sizes = np.maximum(sizes, change * (self._growth > 1))
        if not self._time_left:
            return sizes
        # A long step cannot tell how far a field decays.
        ceiling = np.where(norms[-1] > norms[0], np.inf, present)
        return np.maximum(sizes, np.minimum(self._forecast.sizes, ceiling) / self._fading)

    def _sampled(self, increments: Array) -> Array:
        """For each field, what the rounding of the equation does to it, and how far it moves."""
        if self._samples is None:
            step = self._step
            noise = self._solver.rounding(step, step.start + increments[-1])
            moves = np.abs(increments[-1]) + step.length * np.abs(step.velocity)
            self._samples = self._norms(np.array([noise, moves[: step.free]]))
        return self._samples

    def rounding(self, increments: Array) -> Array:
        """For each field, the error that no shorter step and no further sweep would lessen."""
        noise, change = self._sampled(increments)
        return _ROUNDING_SAFETY * noise + _WEIGHT_ERROR * change

    def effect_of_others(self, increments: Array, tolerance: float) -> Array:
        """For each field, the norm below which it may hold nothing but the errors of the others."""
        return tolerance / ROUNDOFF * self._sampled(increments)[0]

    def iteration_weights(self, tolerance: float) -> ErrorWeights:
        """Those with which the stages are solved to a relative tolerance."""

        def weights(increments: Array, sweep: int) -> Array:
            allowed = tolerance * self.sizes(increments)
            if sweep >= _SLOW_SWEEPS or self._samples is not None:
                allowed = np.maximum(allowed, self.rounding(increments))
            return self._norms.weights(allowed * np.sqrt(len(increments)))[: self._step.free]

        return weights

    def _through_storages(self, increments: Array, error: Array) -> Array:
        """For each field, the error that goes with that of a storage at the end of the forecast."""
        step = self._step
        middle = len(increments) // 2
        state = step.start + increments[middle]
        moved = state + np.pad(error, (0, len(state) - len(error)))
        changes = [S.stored(moved) - S.stored(state) for S in step.levels[middle].storages]
        per_stored = self._forecast.per_stored
        return (per_stored * self._norms.of_loads(changes[: len(per_stored)])).max(axis=0)

    def excess(self, increments: Array, tolerance: float, singular: bool) -> float:
        """The error of a solved step, as a multiple of a relative tolerance."""
        step = self._step
        defects = [step.defect(increments)]
        if step.formula.may_switch:
            defects.append(step.defect_at_start(increments, singular))
        if step.stored_at_start:
            defects.append(step.defect_of_storages(increments))
        responses = np.array([self._solver.response(step, defect) for defect in defects])
        errors = self._norms(responses).max(axis=0)
        if self._time_left and len(self._forecast.per_stored):
            errors = np.maximum(errors, self._through_storages(increments, responses[0]))
        allowed = tolerance * self.sizes(increments, singular)
        present = root_mean_square(self._norms(step.start + increments)) + self._norms.floor
        if step.formula.waves:
            # An error grows for no longer than a period of its own mode, as under a penalty.
            per_period = np.sqrt(np.clip(self._solver.stiffness(step, responses[0]), 0, 1))
            allowed = np.fmax(allowed, tolerance * present * per_period * (self._growth > 1))
            # A slip of the velocity leaves nothing behind, so it only counts where it may be read.
            [slip] = self._norms(step.slip(increments)[None])
            brevity = step.length / max(self._time_left, step.length)
            errors = np.maximum(
                errors, slip * brevity * np.minimum(allowed / present / tolerance, 1)
            )
        if not (errors <= allowed).all():
            errors = np.maximum(errors - self.rounding(increments), 0)
            errors[present < self.effect_of_others(increments, tolerance)] = 0
        excess = np.nan_to_num((errors / allowed).max(), nan=np.inf, posinf=np.inf)
        return self._norms.comm.bcast(float(excess))
