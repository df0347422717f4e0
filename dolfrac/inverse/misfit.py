"""A problem with its sensors and their measured readings."""

import contextlib
import copy
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import chdtri

from dolfrac import checks
from dolfrac.checks import Array
from dolfrac.driver import solve
from dolfrac.errors import ConvergenceError, warn
from dolfrac.methods.base import Method
from dolfrac.model.discretisation import Discretisation
from dolfrac.model.problem import Problem, definition_of, discretisation_of, restated_problem
from dolfrac.parallel import collective, require_same
from dolfrac.progress import progress_bar
from dolfrac.readings.sensors import Sensors
from dolfrac.solution import Solution, checked_times

# A misfit of this many times sigma makes the standard errors noticeably too small.
_POOR = 1.25
# It draws a warning unless noise of that sigma would give it more often than this.
_CHANCE = 1e-5


class Experiment:
    """Checked arguments. `how` has further keywords for `solve`. All calls are collective.

    Attributes:
        present: True at the readings that are not missing.
        weights: 1/sigma for each of those. Without sigma it is one number, for data of size 1.
        target: The weighted data.
    """

    def __init__(
        self, problem: Problem, sensors: Any, times: Any, data: Any, sigma: Any, **how: Any
    ) -> None:
        self.comm = definition_of(problem).comm
        self.problem = problem
        self.discretisation = discretisation_of(problem)
        self.how = how
        self._given_sensors = sensors
        self.times = checked_times(problem.V, "times", times)
        self.sensors = Sensors(self.discretisation, sensors)
        self.data = self.sensors.like_readings("data", data, self.times, gaps=True)
        self.present = ~np.isnan(self.data)
        self.has_sigma = sigma is not None
        with collective(self.comm):
            if not self.present.any():
                raise ValueError("data has no reading that is not NaN")
            size = np.sqrt(np.mean(self.data[self.present] ** 2)) or 1.0
            self.weights = 1 / _sigma(size if sigma is None else sigma, self.present)
        require_same(self.comm, "sigma", self.weights)
        self.target = self.weights * self.data[self.present]
        self.solves = 0
        self._bar = progress_bar(self.comm, "", wanted=False)

    def solve(self) -> Solution:
        """The solution for the present controls."""
        self.solves += 1
        return solve(self.problem, self.times, progress=False, **self.how)

    def restated(self, discretisation: Discretisation, method: Method) -> "Experiment":
        """The same readings, for the problem on a finer space."""
        other = copy.copy(self)
        other.problem = restated_problem(self.problem, discretisation)
        other.discretisation = discretisation
        other.sensors = Sensors(discretisation, self._given_sensors)
        other.how = self.how | {"method": method}
        return other

    def misfit(self, solution: Solution) -> Array:
        """The weighted model less the weighted data."""
        readings = solution.sample(self.sensors, self.times)
        misfit = self.weights * readings[self.present] - self.target
        self.report(f"misfit {np.sqrt(np.mean(misfit**2)):.4g}")
        return misfit

    def attempt(self) -> tuple[Solution, Array] | None:
        """The solution and its misfit at a trial point, or None if the problem is invalid there."""
        with warnings.catch_warnings(), contextlib.suppress(ValueError, ConvergenceError):
            warnings.simplefilter("ignore")
            solution = self.solve()
            misfit = self.misfit(solution)
            with np.errstate(over="ignore"):
                return (solution, misfit) if np.isfinite(misfit @ misfit) else None
        return None

    def spread(self, values: Array, missing: float) -> Array:
        """An array like the data, from values for the readings that are present. Not collective."""
        result = np.full(self.data.shape, missing)
        result[self.present] = values
        return result

    def warn_if_poor(self, chi_square: float, advice: str) -> None:
        """Warn of a best fit that sigma cannot account for. Not collective."""
        count = len(self.target)
        if self.has_sigma and chi_square > max(_POOR**2 * count, chdtri(count, _CHANCE)):
            warn(
                f"the best fit misses the data by {np.sqrt(chi_square / count):.2g} times sigma, "
                f"so {advice}; check sigma, the model and the mesh"
            )

    @contextlib.contextmanager
    def showing(self, name: str, progress: bool) -> Iterator[None]:
        """Count what is reported in the block, on rank 0 of a terminal, once it takes long."""
        layout = "{desc}: {n} evaluations [{elapsed}{postfix}]"
        with progress_bar(self.comm, name, progress, bar_format=layout) as self._bar:
            yield

    def report(self, text: str) -> None:
        """Count one evaluation. Not collective."""
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update()


def _sigma(given: Any, present: Array) -> Array:
    """Its entries for the readings that are present. The others may be anything."""
    given, masked = checks.unmasked(given)
    try:
        entries = np.ma.masked_array(
            np.broadcast_to(given, present.shape), np.broadcast_to(masked, present.shape)
        )[present]
    except ValueError:
        raise ValueError(
            f"sigma must be a number, or have the shape {present.shape} of the data, got "
            f"{checks.brief(np.shape(given))}"
        ) from None
    sigma = checks.real_array("sigma", entries)
    if sigma.min() <= 0:
        raise ValueError(f"sigma must be positive, got {sigma.min():g}")
    return sigma
