"""The local error of a step, by which `Adaptive` chooses its length.

The polynomial of a step leaves a defect between the stages, and the factors at hand turn that into
an error. It counts against the size of its field. This only has to be about right, since
`global_error` measures what the errors become.
"""

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dolfrac.checks import Array
from dolfrac.methods.stepping.adaptive.equations import CollocationStep
from dolfrac.methods.stepping.convergence import ROUNDING_SAFETY, rounding_sample
from dolfrac.methods.stepping.norms import FieldNorms, root_mean_square
from dolfrac.methods.stepping.preconditioners import SharedFactors
from dolfrac.methods.stepping.solver import NoSolutionError
from dolfrac.parallel import anywhere
from dolfrac.scalar.floats import ROUNDOFF

# The weights and the exponentials of a step are good to this fraction of its increments.
_WEIGHT_ERROR = 1e-13


class Forecast(NamedTuple):
    """The norm that each field has at `end`, by one rough step from a singularity at `start`.

    No polynomial follows tᵅ to a relative error, however short the step. So until `end`, errors
    may count by what is left of them then.
    """

    start: float
    end: float
    sizes: Array
    per_stored: Array = np.empty(0)
    """By storage and field, `sizes` over the storage's own. A root such as u^0.3 stores much
    while u is still tiny, so an early error counts by what it does to the storage as well."""


class ErrorScales:
    """The norms against which the errors of a step count, in a run up to `end`. Collective."""

    def __init__(
        self, step: CollocationStep, norms: FieldNorms, forecast: Forecast, end: float
    ) -> None:
        self.norms = norms
        self.forecast = forecast
        self.time_left = max(forecast.end - step.t, 0.0)
        """The time to the end of the forecast, or 0 if there is none."""
        self.growth = np.maximum(step.formula.persistence(step.length, end), 1)
        """For each field, the factor by which an error may grow up to the end, as in a wave."""
        self._fading = np.ones(len(forecast.sizes))
        """For each field, what is left of an error at the end of the forecast."""
        if self.time_left:
            growth_beyond = np.maximum(step.formula.persistence(self.time_left, end), 1)
            self._fading = step.formula.persistence(step.length, self.time_left) * growth_beyond

    def sizes(self, start: Array, increments: Array, singular: bool = False) -> Array:
        """For each field, max(‖u‖ / growth, ‖u at the end of the forecast‖ / fading).

        A `singular` step has no relative accuracy, and counts by the forecast alone.
        """
        norms = self.norms(start + increments)
        present = root_mean_square(norms) + self.norms.floor
        sizes = (self.norms.floor if singular and self.time_left else present) / self.growth
        if self.growth.max() > 1:
            # The error of a wave grows as its velocity does, so it counts against that.
            change = np.minimum(root_mean_square(self.norms(increments)), present)
            sizes = np.maximum(sizes, change * (self.growth > 1))
        if not self.time_left:
            return sizes
        # A long step cannot tell how far a field decays.
        ceiling = np.where(norms[-1] > norms[0], np.inf, present)
        return np.maximum(sizes, np.minimum(self.forecast.sizes, ceiling) / self._fading)


class LocalError:
    """The error of a step that some `factors` have solved. All calls are collective."""

    def __init__(
        self, step: CollocationStep, increments: Array, factors: SharedFactors, scales: ErrorScales
    ) -> None:
        self.step = step
        self.increments = increments
        self.scales = scales
        self._factors = factors
        self._norms = scales.norms
        self._as_solved = step, increments
        self.responses = np.empty((0, len(step.start)))
        """The errors that `excess` has found for each kind of defect, as states."""

    def restarted(self, step: CollocationStep, increments: Array) -> "LocalError":
        """The error of the same stages from another start. Their rounding stays as it was."""
        error = copy.copy(self)
        error.step, error.increments = step, increments
        return error

    @cached_property
    def _noise(self) -> Array:
        """For each field, a sample of what the rounding of the equation does to it."""
        step, increments = self._as_solved
        return self._norms(rounding_sample(step, self._factors, increments)[None])[0]

    def rounding(self) -> Array:
        """For each field, the error that no shorter step and no further sweep would lessen."""
        step, increments = self._as_solved
        [change] = self._norms((np.abs(increments[-1]) + step.length * np.abs(step.velocity))[None])
        return ROUNDING_SAFETY * self._noise + _WEIGHT_ERROR * change

    def effect_of_others(self, tolerance: float) -> Array:
        """For each field, the norm below which it may hold nothing but the errors of the others.

        Those are `tolerance` / ε times their rounding, and so is their effect.
        """
        return tolerance / ROUNDOFF * self._noise * (len(self._noise) > 1)

    def excess(self, tolerance: float, singular: bool) -> float:
        """The largest (error - rounding) / (tolerance · size) of any field."""
        step, increments = self.step, self.increments
        self.responses = responses = self._responses(singular)
        errors = np.maximum(self._norms(responses).max(axis=0), self._of_storages(responses[0]))
        sizes = self.scales.sizes(step.start, increments, singular)
        present = root_mean_square(self._norms(step.start + increments)) + self._norms.floor
        if step.formula.waves:
            sizes = np.fmax(sizes, present * self._per_period(responses[0]))
            errors = np.maximum(errors, self._slip() * np.minimum(sizes / present, 1))
        if not (errors <= tolerance * sizes).all():
            errors = np.maximum(errors - self.rounding(), 0)
            errors[present < self.effect_of_others(tolerance)] = 0
        excess = np.nan_to_num((errors / (tolerance * sizes)).max(), nan=np.inf, posinf=np.inf)
        return self._norms.comm.bcast(float(excess))

    def _responses(self, singular: bool) -> Array:
        """P⁻¹ times each defect: at the probe, at the start, and in the storages."""
        step, increments = self.step, self.increments
        defects = [step.defect(increments)]
        if step.formula.may_switch:
            defects.append(step.defect_at_start(increments, singular))
        if step.stored_at_start:
            defects.append(step.defect_of_storages(increments))
        if anywhere(self._norms.comm, not np.isfinite(defects).all()):
            raise NoSolutionError("the equation is not finite")
        return np.array([self._factors.response(step, defect) for defect in defects])

    def _of_storages(self, error: Array) -> Array | float:
        """For each field, ‖S(u + error) - S(u)‖ · ‖u‖/‖S‖, with that ratio from the forecast."""
        per_stored = self.scales.forecast.per_stored
        if not (self.scales.time_left and len(per_stored)):
            return 0.0
        middle = self.step.stages // 2
        state = self.step.start + self.increments[middle]
        storages = self.step.levels[middle].storages[: len(per_stored)]
        changes = [S.stored(state + error) - S.stored(state) for S in storages]
        return (per_stored * self._norms.of_loads(changes)).max(axis=0)

    def _per_period(self, error: Array) -> Array:
        """For each field of a wave, √κ ≈ ωh of an error's mode, which grows for one period only."""
        stiffness = np.clip(self._factors.stiffness(self.step, error), 0, 1)
        return np.sqrt(stiffness) * (self.scales.growth > 1)

    def _slip(self) -> Array:
        """For each field, the slip of the velocity times h/Δ, since it leaves nothing behind."""
        length = self.step.length
        [slip] = self._norms(self.step.slip(self.increments)[None])
        return slip * length / max(self.scales.time_left, length)
