"""Adaptive refinement: solve, estimate, mark and refine, until a tolerance is met or cannot be."""

import itertools
import math
import warnings
from typing import NamedTuple

from dolfrac.errors import ConvergenceError, warn, without_warnings
from dolfrac.geometry.splitting import is_divisible
from dolfrac.integration import Integrated
from dolfrac.model.discretisation import Discretisation, ProblemDefinition
from dolfrac.model.space.fields import degree_of, unknowns_of
from dolfrac.parallel import reduce
from dolfrac.progress import progress_bar
from dolfrac.refinement.comparison import compare
from dolfrac.refinement.marking import CellRates
from dolfrac.refinement.refine import Refine
from dolfrac.refinement.rounds import RoundEstimate, estimated
from dolfrac.refinement.singularities import dirac_points
from dolfrac.refinement.spaces import memory_fraction
from dolfrac.refinement.strategy import Strategy
from dolfrac.refinement.time_error import TimeSolver

# Above this difference a solution is too rough to judge errors in time or rates by.
_RESOLVED = 0.3
# A round has stalled if the difference keeps this fraction. Errors in time may be the cause.
_STALLED = 0.7
# The error in time may take this fraction of rtol. More would leave no room for that in space.
_MOST_TIME_FRACTION = 0.9
# The rate in the number of unknowns is the best of this many rounds,
_RATE_ROUNDS = 3
# and is taken to improve by no more than this factor.
_OPTIMISM = 1.3
# Below this fraction of the most unknowns, rounds are cheap and a thin layer may yet be resolved.
# So the rate is taken to reach the best that the degree allows.
_CHEAP_FRACTION = 0.015
# A tolerance is hopeless if it would need this many times the most unknowns.
_HOPELESS = 3.0
# Each round should halve the error, and this many span all tolerances.
_MOST_ROUNDS = 60
# An error that does not fall at all is extrapolated at this rate.
_LEAST_RATE = 0.05
# The contributions of cells can exceed their error, but not by this factor.
_MOST_STUCK = 30.0


class Refined(NamedTuple):
    """A solution that meets the tolerance."""

    result: Integrated
    error: float
    """The estimate of its true error."""


class _Solved(NamedTuple):
    result: Integrated
    warnings: list[str]


class Refinement:
    """It may be run again, from its last space, after Constants have changed. Collective."""

    def __init__(
        self, original: Discretisation, refine: Refine, solver: TimeSolver, progress: bool
    ) -> None:
        self._original = original
        self._refine = refine
        self._solver = solver
        self._progress = progress
        self._comm = original.unknowns.comm
        self._times = solver.checked_times(original, refine.sensors)
        self._diracs = dirac_points(original, refine.sensors)
        self._strategy = Strategy(original.definition, refine)
        self._spaces = self._strategy.first()
        if memory_fraction(self._spaces.higher.definition.V) > 1:
            raise MemoryError(
                f"Refine needs a solve with {unknowns_of(self._spaces.higher.definition.V)} "
                "unknowns at once, which does not fit in memory; start from a coarser mesh"
            )
        self._cells: CellRates | None = None
        self._solved: list[_Solved] = []
        """Those of the last round."""
        self._history: list[tuple[int, float]] = []
        """The unknowns and the difference of each round."""
        self._time_error: float | None = None

    def run(self, must_converge: bool = True) -> Refined:
        """Refine until the tolerance is met. Where it cannot be, raise or else stop."""
        self._solved = []
        self._history = []
        self._time_error = None
        layout = "{desc}: round {n} [{elapsed}{postfix}]"
        with progress_bar(self._comm, "Refine", self._progress, bar_format=layout) as bar:
            while True:
                with without_warnings():
                    estimate, worst = self._round()
                solved = self._solved[0 if self._returns_lower else 1]
                V = solved.result.system.discretisation.unknowns.V
                error = estimate.error(self._returns_lower)
                self._history.append((unknowns_of(V), estimate.difference))
                state = f"{unknowns_of(V)} unknowns of degree {degree_of(V)}"
                bar.set_postfix_str(f"error {error:.1e} with {state}", refresh=False)
                bar.update()
                total = error + (self._time_error or 0.0)
                if total <= self._refine.rtol:
                    break
                obstacle = self._advance(estimate)
                if obstacle and must_converge:
                    raise ConvergenceError(
                        f"Refine cannot meet rtol={self._refine.rtol:g}. The error has reached "
                        f"about {total:.1e}, largest in {worst}, with {state}; {obstacle}"
                    )
                if obstacle:
                    break
                del solved
        for message in solved.warnings:
            warn(message)
        return Refined(solved.result, total)

    @property
    def _returns_lower(self) -> bool:
        most = self._refine.max_unknowns or math.inf
        return self._strategy.keeps_degree or unknowns_of(self._spaces.higher.definition.V) > most

    def _round(self) -> tuple[RoundEstimate, str]:
        """Solve on the present spaces, with a small enough error in time. Also name the worst."""
        rtol, sensors = self._refine.rtol, self._refine.sensors
        while True:
            self._solve()
            lower = self._solved[0].result
            comparison = compare([lower, self._solved[1].result], self._times, sensors)
            gain = self._spaces.higher.gain
            estimate = estimated(comparison, gain, self._cells, self._solver.options)
            error = estimate.error(self._returns_lower)
            has_stalled = (
                bool(self._history) and estimate.difference > _STALLED * self._history[-1][1]
            )
            is_due = self._time_error is None or error <= rtol or has_stalled
            if is_due and estimate.difference < _RESOLVED:
                self._time_error = self._solver.error(lower, self._times, sensors)
                if self._solver.tighten(self._time_error):
                    self._solved = []
                    self._time_error = None
                    continue
            self._cells = estimate.cells
            return estimate, comparison.worst()

    def _solve(self) -> None:
        """After a rise of the degree, the last higher solution is the lower one."""
        if len(self._solved) != 1:
            self._solved = []
        for definition in (self._spaces.lower, self._spaces.higher.definition)[len(self._solved) :]:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", UserWarning)
                result = self._solver(self._discretised(definition))
            self._solved.append(_Solved(result, [str(warning.message) for warning in caught]))

    def _discretised(self, definition: ProblemDefinition) -> Discretisation:
        return (
            self._original
            if definition is self._original.definition
            else Discretisation(definition)
        )

    def _advance(self, estimate: RoundEstimate) -> str | None:
        """Go on to the next spaces, or else say why not and what would help."""
        rtol = self._refine.rtol
        time_error = self._time_error or 0.0
        if time_error > _MOST_TIME_FRACTION * rtol:
            advice = "take more steps or a lower rtol in method, or leave it out"
            if not self._solver.is_users:
                advice = (
                    "that is rounding, as where a field or a reading all but vanishes; raise rtol"
                )
            return f"the error in time alone is {time_error:.1e}: {advice}"
        allowed = rtol - time_error
        if self._strategy.splits_locally:
            stuck = estimate.cell_errors[~is_divisible(self._spaces.lower.V.mesh)].sum()
            if float(reduce(self._comm, stuck)) > _MOST_STUCK * allowed**estimate.power:
                return "the cells at a singularity are as small as floats allow; raise rtol"
        most = self._most_unknowns()
        needed = self._needed_unknowns(estimate, allowed, most)
        if needed > _HOPELESS * most:
            return f"at its rate it would need {needed:.0e}, and may take {most}; {self._advice()}"
        if len(self._history) >= _MOST_ROUNDS:
            return f"{_MOST_ROUNDS} rounds have not been enough; {self._advice()}"
        for spaces in self._strategy.candidates(self._spaces, estimate, allowed, self._diracs):
            result = spaces.lower if self._strategy.keeps_degree else spaces.higher.definition
            if unknowns_of(result.V) <= most and memory_fraction(spaces.higher.definition.V) <= 1:
                self._spaces = spaces
                self._solved = self._solved[1:] if spaces.step is None else []
                self._cells = (
                    estimate.cells.inherited(spaces.step) if spaces.step else estimate.cells
                )
                return None
        if not self._strategy.can_split:
            return "the cells of this mesh cannot be split; start from a finer one, or raise rtol"
        return f"the next space would have more than the {most} that it may take; {self._advice()}"

    def _most_unknowns(self) -> int:
        fitting = self._history[-1][0] / memory_fraction(self._spaces.higher.definition.V)
        return int(min(self._refine.max_unknowns or math.inf, fitting))

    def _needed_unknowns(self, estimate: RoundEstimate, allowed: float, most: int) -> float:
        """By an optimistic extrapolation of the last rounds."""
        unknowns, error = self._history[-1][0], estimate.error(self._returns_lower)
        is_cheap = unknowns < _CHEAP_FRACTION * most
        if len(self._history) <= _RATE_ROUNDS:
            return 0.0
        rates = [
            math.log(before / after) / max(math.log(more / fewer), 1e-9)
            for (fewer, before), (more, after) in itertools.pairwise(
                self._history[-_RATE_ROUNDS - 1 :]
            )
        ]
        if is_cheap:
            degree = self._strategy.highest
            order = 2 * degree if estimate.power == 1 else degree + 1
            rates.append(order / self._spaces.lower.V.mesh.topology.dim)
        rate = _OPTIMISM * max(*rates, _LEAST_RATE)
        return unknowns * (error / allowed) ** (1 / rate)

    def _advice(self) -> str:
        ways = ["raise rtol"]
        if self._refine.max_unknowns:
            ways.append("raise max_unknowns")
        if self._strategy.keeps_degree:
            ways.append("let the degree rise")
        if not self._strategy.splits_locally:
            ways.append("use triangles or tetrahedra, which can be split locally")
        if self._refine.sensors is None:
            ways.append("ask for the error at sensors alone")
        elif self._history[-1][1] > _RESOLVED:
            ways.append("leave out a sensor whose true reading is zero or infinite")
        return ", or ".join(ways)
