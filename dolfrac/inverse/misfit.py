"""The weighted residuals of all experiments of a fit, as one real vector."""

import contextlib
import copy
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy.special import chdtri

from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError, warn, without_warnings
from dolfrac.inverse.experiment import Experiment
from dolfrac.inverse.forward import ForwardModel, Prediction
from dolfrac.methods.base import Method
from dolfrac.model.problem import definition_of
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
    All calls are collective, but for those that only rearrange readings.

    Attributes:
        models: A forward model for each problem that is solved in time, and for each with spectra.
        places: For each experiment, its part of the vector.
        data: The data, as such a vector.
        weights: 1/sigma for each entry. Without sigma they give the data the size 1, until
            `estimate_noise` is called.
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

        parts = [self.entries(number, each.data) for number, each in enumerate(experiments)]
        ends = np.cumsum([len(part) for part in parts]).tolist()
        self.places = [slice(end - len(part), end) for part, end in zip(parts, ends, strict=True)]
        self.data = np.concatenate(parts)
        self.weights = np.empty(len(self.data))
        unknown: dict[bool, list[slice]] = {}
        for number, (each, place) in enumerate(zip(experiments, self.places, strict=True)):
            if each.sigma is None:
                unknown.setdefault(each.times is None, []).append(place)
            else:
                both_parts = 1 + 1j if each.times is None else 1
                self.weights[place] = 1 / self.entries(number, both_parts * each.sigma)
        self._unknown_noise = {kind: np.r_[tuple(places)] for kind, places in unknown.items()}
        """The entries without sigma, keyed by whether they are spectra. Each kind shares one."""
        for entries in self._unknown_noise.values():
            self.weights[entries] = 1 / (root_mean_square(self.data[entries]) or 1.0)
        self.has_sigma = not unknown
        self._bar = progress_bar(self.comm, "", wanted=False)

    @property
    def target(self) -> Array:
        """The weighted data."""
        return self.weights * self.data

    def entries(self, number: int, readings: Array) -> Array:
        """The part of the vector for one experiment, from an array with the size of its data."""
        present = readings.ravel()[~np.isnan(self.experiments[number].data).ravel()]
        return present.view(float) if np.iscomplexobj(present) else present

    def spread(self, number: int, vector: Array) -> Array:
        """The transpose of `entries` for a curve in time, with a row for each time."""
        experiment = self.experiments[number]
        assert experiment.times is not None
        result = np.zeros(experiment.data.shape)
        result[~np.isnan(experiment.data)] = vector[self.places[number]]
        return result.reshape(len(experiment.times), -1)

    def separable_signs(self, random: np.random.Generator) -> Array:
        """A vector of random signs, which in each experiment are those of times times sensors."""
        parts = []
        for number in range(len(self.experiments)):
            shape = self.spread(number, self.data).shape
            of_times, of_sensors = (random.choice([-1.0, 1.0], length) for length in shape)
            parts.append(self.entries(number, np.outer(of_times, of_sensors)))
        return np.concatenate(parts)

    def by_experiment(self, by_model: Sequence[Sequence[Any]]) -> list[Any]:
        """Items in the order of the experiments, from a list of them for each model."""
        numbers = np.concatenate(self.numbers)
        items = [item for own in by_model for item in own]
        return [items[place] for place in np.argsort(numbers)]

    def predict(self) -> list[Prediction]:
        """The prediction of each model, for the present controls."""
        return [model.predict() for model in self.models]

    def of(self, predictions: Sequence[Prediction]) -> Array:
        """The weighted model less the weighted data."""
        readings = self.by_experiment([prediction.readings for prediction in predictions])
        model = np.concatenate([self.entries(*pair) for pair in enumerate(readings)])
        misfit = self.weights * (model - self.data)
        with np.errstate(over="ignore"):
            self.report(f"misfit {root_mean_square(misfit):.4g}")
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
            return (predictions, misfit) if np.isfinite(misfit @ misfit) else None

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
        freedom = max(1 - parameters / len(misfit), 1 / len(misfit))
        changes = []
        for entries in self._unknown_noise.values():
            least = _LEAST_NOISE * (root_mean_square(self.target[entries]) or 1.0)
            changes.append(max(root_mean_square(misfit[entries]) / freedom**0.5, least))
        changes = self.comm.bcast(changes)
        if self.has_sigma and np.abs(np.log(changes)).max() < np.log(_SETTLED_NOISE):
            return True
        for entries, change in zip(self._unknown_noise.values(), changes, strict=True):
            self.weights[entries] /= change
        self.has_sigma = True
        return False

    def warn_if_poor(self, chi_square: float, advice: str) -> None:
        """Warn of a best fit that sigma cannot account for."""
        count = len(self.data)
        if self.has_sigma and chi_square > max(_POOR**2 * count, chdtri(count, _CHANCE)):
            warn(
                f"the best fit misses the data by {np.sqrt(chi_square / count):.2g} times sigma, "
                f"so {advice}; check the start, sigma, the model and the mesh"
            )

    def warn_of_poor_start(self, misfit: Array) -> None:
        """Warn of a fit without sigma that explains the data little better than their mean."""
        for is_spectrum, entries in self._unknown_noise.items():
            left, data = misfit[entries], self.target[entries]
            values = data.view(complex) if is_spectrum else data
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


def attempt(model: ForwardModel) -> Prediction | None:
    """The prediction at a trial point, or None if the problem is invalid there. Collective."""
    with without_warnings(), contextlib.suppress(ValueError, ConvergenceError):
        return model.predict()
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


def root_mean_square(values: Array) -> float:
    """The root mean square of real values."""
    return float(np.sqrt(np.mean(values**2)))
