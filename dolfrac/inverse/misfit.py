"""The weighted residuals of all experiments of a fit, as one real vector."""

import contextlib
import copy
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy.special import chdtri

from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError, warn, without_warnings
from dolfrac.inverse.experiment import Experiment, fields_in, readings_in, table_of
from dolfrac.inverse.forward import ForwardModel, Prediction
from dolfrac.methods.base import Method, SteppingMethod
from dolfrac.model.problem import definition_of
from dolfrac.parallel import reduce
from dolfrac.progress import progress_bar

# A misfit of this many times sigma makes the standard errors noticeably too small.
_POOR = 1.25
# It draws a warning unless noise of that sigma would give it more often than this.
_CHANCE = 1e-5
# A model that leaves this fraction of the variance of the data does little better than their mean.
_UNEXPLAINED = 0.75
# Noise is not estimated below this fraction of the data. Larger weights would drown other readings.
_LEAST_NOISE = 1e-5
# An estimate of the noise is uncertain by more than this factor, so it need not settle further.
_SETTLED_NOISE = 1.1
# The readings of a method with fixed steps are smooth in the controls down to about this.
_NOISE_OF_STEPS = 1e-10
# A Jacobian still holds if it has predicted the change of the readings to this fraction.
_LINEAR = 1e-6
# That is a test only if every control has moved by at least this fraction.
_MOVED = 1e-3


class Misfit:
    """The weighted residuals of all experiments as one real vector, and the models behind them.

    The vector has the readings that are present, by experiment. A complex one has two entries.
    Those of sensors are on every rank, and whole fields are distributed, so vectors are multiplied
    by `inner`. All calls are collective, but for those that only rearrange readings.

    Attributes:
        models: A forward model for each problem that is solved in time, and for each with spectra.
        places: For each experiment, its part of the vector.
        data: The data, as such a vector.
        weights: 1/sigma for each entry. Without sigma they give the data the size 1, until
            `estimate_noise` is called.
        count: The number of real readings on all ranks.
        expected: For each experiment, the χ² of noise that has the size sigma.
        has_sigma: Whether the weights are those of the noise.
    """

    def __init__(
        self, experiments: Sequence[Experiment], method: Method | None, petsc_options: Any
    ) -> None:
        self.comm = definition_of(experiments[0].problem).comm
        if any(definition_of(each.problem).comm != self.comm for each in experiments):
            raise ValueError("the meshes of all experiments must be on the same ranks")
        self.experiments = experiments
        groups: dict[tuple[int, bool], list[int]] = {}
        for number, each in enumerate(experiments):
            groups.setdefault((id(each.problem), each.times is None), []).append(number)
        self.numbers = list(groups.values())
        """For each model, the numbers of its experiments."""
        shared = [[experiments[number] for number in numbers] for numbers in self.numbers]
        self.models = [ForwardModel(own[0].problem, own, method, petsc_options) for own in shared]

        parts = [self.entries(number, table_of(each)) for number, each in enumerate(experiments)]
        ends = np.cumsum([len(part) for part in parts]).tolist()
        self.places = [slice(end - len(part), end) for part, end in zip(parts, ends, strict=True)]
        self.data = np.concatenate(parts)
        self.weights = np.empty(len(self.data))
        self.fields = {n: data for n, each in enumerate(experiments) if (data := fields_in(each))}
        """The data that are whole fields, by the number of their experiment."""
        self._counts = np.array([readings_in(e) * (1 + (e.times is None)) for e in experiments])
        self.count = int(self._counts.sum())
        self.expected = self._counts.astype(float)
        for number, data in self.fields.items():
            self.expected[number] = len(data.table) * data.volume
        self._unknown_noise: dict[str, list[int]] = {}
        """The numbers of the experiments without sigma, by their kind. Each kind shares one."""
        for number, (each, place) in enumerate(zip(experiments, self.places, strict=True)):
            kind = "spectra" if each.times is None else "fields" if fields_in(each) else "curves"
            if each.sigma is None:
                self._unknown_noise.setdefault(kind, []).append(number)
            elif kind == "fields":
                self.weights[place] = np.repeat(1 / each.sigma, table_of(each).shape[1])
            else:
                both_parts = 1 + 1j if kind == "spectra" else 1
                self.weights[place] = 1 / self.entries(number, both_parts * each.sigma)
        for numbers in self._unknown_noise.values():
            size = self.root_mean_square(self.data, numbers)
            self.weights[self._entries_of(numbers)] = 1 / (size or 1.0)
        self.has_sigma = not self._unknown_noise
        self._bar = progress_bar(self.comm, "", wanted=False)

    @property
    def target(self) -> Array:
        """The weighted data."""
        return self.weights * self.data

    @property
    def variance(self) -> float:
        """That of the weighted noise along a unit vector, if each unknown of a field has its own.

        Where experiments differ in that, it is the largest.
        """
        return float((self.expected / self._counts).max())

    def entries(self, number: int, readings: Array) -> Array:
        """The part of the vector for one experiment, from an array with the size of its data."""
        present = readings.ravel()[~np.isnan(table_of(self.experiments[number])).ravel()]
        return present.view(float) if np.iscomplexobj(present) else present

    def _entries_of(self, numbers: list[int]) -> Array:
        return np.r_[tuple(self.places[number] for number in numbers)]

    def spread(self, number: int, vector: Array) -> Array:
        """The transpose of `entries` for readings in time, with a row for each time."""
        experiment = self.experiments[number]
        assert experiment.times is not None
        is_present = ~np.isnan(table_of(experiment))
        result = np.zeros(is_present.shape)
        result[is_present] = vector[self.places[number]]
        return result.reshape(len(experiment.times), -1)

    def _dual(self, vector: Array) -> Array:
        """The vector whose plain product with another, over all ranks, is their inner product."""
        dual = vector if self.comm.rank == 0 else np.zeros(len(vector))
        if self.fields:
            dual = dual.copy()
        for number, data in self.fields.items():
            dual[self.places[number]] = data.dual(self.spread(number, vector)).ravel()
        return dual

    def inner(self, vectors: Array, vector: Array) -> Any:
        """The inner product of a vector with another, or with each of some rows."""
        return reduce(self.comm, vectors @ self._dual(vector))[()]

    def norm(self, vector: Array) -> float:
        """The norm of a vector. Its square is χ² for the weighted residuals."""
        return float(np.abs(self.inner(vector, vector))) ** 0.5

    def root_mean_square(self, vector: Array, numbers: Any = slice(None)) -> float:
        """The root mean square of the readings in a vector, over all experiments or some."""
        products = vector * self._dual(vector)
        squares = reduce(self.comm, [products[place].sum() for place in self.places])
        return float(abs(squares[numbers].sum()) / self.expected[numbers].sum()) ** 0.5

    def noise(self, random: np.random.Generator, separable: bool) -> Array:
        """A vector of white noise. If `separable`, its signs are those of times times sensors."""
        if not separable:
            return random.choice([-1.0, 1.0], len(self.data))
        parts = []
        for number in range(len(self.experiments)):
            if number in self.fields:
                table = self.fields[number].noise(random)
            else:
                shape = self.spread(number, self.data).shape
                of_times, of_sensors = (random.choice([-1.0, 1.0], length) for length in shape)
                table = np.outer(of_times, of_sensors)
            parts.append(self.entries(number, table))
        return np.concatenate(parts)

    def by_experiment(self, by_model: Sequence[Sequence[Any]]) -> list[Any]:
        """Items in the order of the experiments, from a list of them for each model."""
        numbers = np.concatenate(self.numbers)
        items = [item for own in by_model for item in own]
        return [items[place] for place in np.argsort(numbers)]

    def predict(self, keeps_steps: bool = False) -> list[Prediction]:
        """The prediction of each model, for the present controls."""
        return [model.predict(keeps_steps) for model in self.models]

    def of(self, predictions: Sequence[Prediction]) -> Array:
        """The weighted model less the weighted data."""
        readings = self.by_experiment([prediction.readings for prediction in predictions])
        model = np.concatenate([self.entries(*pair) for pair in enumerate(readings)])
        misfit = self.weights * (model - self.data)
        with np.errstate(over="ignore"):
            self.report(f"misfit {self.root_mean_square(misfit):.4g}")
        return misfit

    def of_trial(
        self, attempts: Iterable[Prediction | None]
    ) -> tuple[list[Prediction], Array] | None:
        """The predictions and their misfit, or None if one has failed or χ² is not a float."""
        predictions = []
        for prediction in attempts:
            if prediction is None:
                return None
            predictions.append(prediction)
        misfit = self.of(predictions)
        with np.errstate(over="ignore"):
            return (predictions, misfit) if np.isfinite(self.norm(misfit)) else None

    def restated(self, models: list[ForwardModel]) -> "Misfit":
        """A copy of the misfit with other models. It shares the weights, and so their estimates."""
        other = copy.copy(self)
        other.models = models
        return other

    @property
    def needs_noise(self) -> bool:
        """Whether the optimum depends on noise that is not known."""
        has_some = any(each.sigma is not None for each in self.experiments)
        return len(self._unknown_noise) + has_some > 1

    def estimate_noise(self, misfit: Array, parameters: int) -> bool:
        """Take any missing sigma from the misfit at an optimum. Tell whether it has settled."""
        freedom = max(1 - parameters / self.count, 1 / self.count)
        changes = []
        for numbers in self._unknown_noise.values():
            least = _LEAST_NOISE * (self.root_mean_square(self.target, numbers) or 1.0)
            changes.append(max(self.root_mean_square(misfit, numbers) / freedom**0.5, least))
        if self.has_sigma and np.abs(np.log(changes)).max() < np.log(_SETTLED_NOISE):
            return True
        for numbers, change in zip(self._unknown_noise.values(), changes, strict=True):
            self.weights[self._entries_of(numbers)] /= change
        self.has_sigma = True
        return False

    def warn_if_poor(self, chi_square: float, advice: str) -> None:
        """Warn of a best fit that sigma cannot account for."""
        excess = chi_square / self.expected.sum()
        if self.has_sigma and excess > max(_POOR**2, chdtri(self.count, _CHANCE) / self.count):
            warn(
                f"the best fit misses the data by {np.sqrt(excess):.2g} times sigma, "
                f"so {advice}; check the start, sigma, the model and the mesh"
            )

    def warn_of_poor_start(self, misfit: Array) -> None:
        """Warn of a fit without sigma that explains the data little better than their mean."""
        for kind in sorted(self._unknown_noise.keys() - {"fields"}):
            entries = self._entries_of(self._unknown_noise[kind])
            left, data = misfit[entries], self.target[entries]
            values = data.view(complex) if kind == "spectra" else data
            spread = np.sum(np.abs(values - values.mean()) ** 2)
            if left @ left > max(_UNEXPLAINED * spread, _LEAST_NOISE**2 * (data @ data)):
                warn(
                    "the fit explains the data little better than their mean does, so it may have "
                    "stopped far from the best values; the usual cause is a poor start, so start "
                    "where the model resembles the data, and look at dolfrac.plot(result)"
                )

    @contextlib.contextmanager
    def showing(self, name: str, progress: bool) -> Iterator[None]:
        """Show a counter of the evaluations reported in the block, once it takes long."""
        layout = "{desc}: {n} evaluations [{elapsed}{postfix}]"
        with progress_bar(self.comm, name, progress, bar_format=layout) as self._bar:
            yield

    def report(self, text: str) -> None:
        """Count one evaluation."""
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update()


def attempt(model: ForwardModel, keeps_steps: bool) -> Prediction | None:
    """The prediction at a trial point, or None if the problem is invalid there. Collective."""
    with without_warnings(), contextlib.suppress(ValueError, ConvergenceError):
        return model.predict(keeps_steps)
    return None


def is_linear(steps: Array, sizes: Array, predicted: Array, change: Array) -> bool:
    """Whether a Jacobian has `predicted` the change of the residuals, while all controls moved."""
    all_moved = (steps > _MOVED * sizes).all()
    return bool(
        all_moved and np.linalg.norm(change - predicted) <= _LINEAR * np.linalg.norm(change)
    )


def noise_of(predictions: Sequence[Prediction]) -> float:
    """The relative error that keeps readings from being smooth in the controls."""
    return max(getattr(prediction.method, "rtol", _NOISE_OF_STEPS) for prediction in predictions)


def takes_steps(prediction: Prediction) -> bool:
    """Whether a prediction comes from a stepping method."""
    return isinstance(prediction.method, SteppingMethod)
