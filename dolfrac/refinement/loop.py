"""Adaptive refinement: solve, estimate, mark and refine, until a tolerance is met or cannot be.

Each round solves with the degrees p and p + 1. Once that predicts success, p + 2 confirms it. Where
u is even or odd in a cell, one more degree adds nothing, but of two successive ones at least one
does. Triangles and tetrahedra have no centre of symmetry, and at high degrees need no confirmation.
The error of a result is that in space, plus that of its interfaces, plus that in time.
"""

import math
import warnings
from typing import NamedTuple

from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError, warn, without_warnings
from dolfrac.geometry.cells import cell_volumes
from dolfrac.integration import Integrated
from dolfrac.model.discretisation import Discretisation, ProblemDefinition
from dolfrac.model.space.fields import degree_of, unknowns_of
from dolfrac.parallel import anywhere
from dolfrac.progress import progress_bar
from dolfrac.refinement.comparison import Comparison, compare
from dolfrac.refinement.features.fitting import Features, FittedMesh
from dolfrac.refinement.marking import CellRates
from dolfrac.refinement.obstacles import RESOLVED, Obstacle, Progress, hopeless_unknowns, place_of
from dolfrac.refinement.refine import Refine
from dolfrac.refinement.rounds import PairEstimate, estimated, rest_of_series
from dolfrac.refinement.singularities import dirac_points
from dolfrac.refinement.spaces import Finer, finer, memory_fraction
from dolfrac.refinement.strategy import Spaces, Strategy
from dolfrac.refinement.time_error import TimeSolver

# The error in time may take this fraction of rtol. More would leave no room for that in space.
_MOST_TIME_FRACTION = 0.9
# Each round should halve the error, and this many span all tolerances.
_MOST_ROUNDS = 60
# A solve can fail only because its mesh is too coarse, so all cells are split up to this often.
_MOST_FAILURES = 3


class Refined(NamedTuple):
    """The result of a refinement, which meets the tolerance unless there is an `obstacle`."""

    result: Integrated
    error: float
    """The estimate of the result's true error."""
    obstacle: Obstacle | None
    """What has kept the result from the tolerance, if it did not have to converge."""


class _Solved(NamedTuple):
    result: Integrated
    warnings: list[str]

    @property
    def unknowns(self) -> int:
        return unknowns_of(self.result.system.discretisation.unknowns.V)


class _Verdict(NamedTuple):
    """The solution that a round would return, and its errors."""

    solved: _Solved
    in_space: float
    of_interfaces: float
    estimate: PairEstimate
    comparison: Comparison


class Refinement:
    """The adaptive refinement of a problem to a tolerance. Collective.

    It may be run again, from its last space, after Constants have changed.
    """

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
        self._features = Features(original, refine.sensors, float(self._times[-1]))
        self._strategy = Strategy(original.definition, refine, self._features)
        self._rtol = refine.rtol
        self._spaces = self._first_spaces()
        higher = self._spaces.higher.definition.V
        if memory_fraction(higher) > 1:
            raise MemoryError(
                f"the error in space needs a solve with {unknowns_of(higher)} unknowns, which does "
                "not fit in memory; start from a coarser mesh"
            )
        self._confirming: Finer | None = None
        """The confirming space, next above the two of the round, once it has been stated."""
        self._cells: CellRates | None = None
        self._solved: list[_Solved] = []
        """The solutions of the present round, lower degree first."""
        self._rounds: list[Progress] = []
        self._time_error = math.nan
        self._contraction = 0.0
        """The second difference over the first, when a confirmation last failed."""

    def _first_spaces(self) -> Spaces:
        return self._strategy.first(skips_degrees=True)

    def _follow(self, best: Integrated) -> None:
        """Let the tolerance depend on the best solution so far. Here it does not."""

    def run(self, must_converge: bool = True) -> Refined:
        """Refine until the tolerance is met. Where it cannot be, raise or else stop."""
        if self._rounds:
            self._move_to(self._features.refitted(self._spaces.mesh))
        self._solved = []
        self._rounds = []
        self._time_error = math.nan
        layout = "{desc}: round {n} [{elapsed}{postfix}]"
        with progress_bar(self._comm, "Refine", self._progress, bar_format=layout) as bar:
            while True:
                with without_warnings():
                    verdict, unresolved = self._judged()
                error = self._total(verdict)
                V = verdict.solved.result.system.discretisation.unknowns.V
                state = f"{unknowns_of(V)} unknowns of degree {degree_of(V)}"
                self._rounds.append(Progress(unknowns_of(V), error))
                bar.set_postfix_str(f"error {error:.1e} with {state}", refresh=False)
                bar.update()
                obstacle = unresolved or (self._advance(verdict) if error > self._rtol else None)
                if obstacle and must_converge:
                    raise ConvergenceError(
                        f"Refine cannot meet rtol={self._rtol:g}. The error has reached about "
                        f"{error:.1e}, largest in {verdict.comparison.worst()}, with {state}; "
                        f"{obstacle.reason}; {obstacle.advice}"
                    )
                if obstacle or error <= self._rtol:
                    break
                del verdict
        for message in verdict.solved.warnings + verdict.comparison.doubts(
            self._rtol, self._in_time
        ):
            warn(message)
        self._warn_if_nothing_seen(verdict.solved.result)
        return Refined(verdict.solved.result, error, obstacle)

    def _warn_if_nothing_seen(self, result: Integrated) -> None:
        if not self._features.formulas.callables:
            return
        states = result.trajectory.observe(self._times[[0, -1]])
        if not anywhere(self._comm, states.any()):
            warn(
                "the solution is zero, since the Python functions are zero wherever they were "
                "sampled; write a narrow source in UFL, or give it as a δ"
            )

    def _total(self, verdict: _Verdict) -> float:
        return verdict.in_space + verdict.of_interfaces + self._in_time

    @property
    def _in_time(self) -> float:
        """The error in time as it was last measured, or zero."""
        return 0.0 if math.isnan(self._time_error) else self._time_error

    def _judged(self) -> tuple[_Verdict, Obstacle | None]:
        """One round, confirmed if it succeeds. Also name any feature that cannot be resolved."""
        unresolved = None if self._rounds else self._resolve()
        while True:
            verdict = self._round()
            if unresolved or self._total(verdict) > self._rtol:
                return verdict, unresolved
            # A small feature can stand out only now that all else is resolved.
            spaces = self._spaces
            unresolved = self._resolve() if self._rounds else None
            if self._spaces is spaces:
                return self._confirmed(verdict), unresolved

    def _resolve(self) -> Obstacle | None:
        """Split the cells that may hide a feature, or else say where that is not possible."""
        mesh, hiding = self._strategy.resolved(self._spaces.mesh, self._rtol, self._most_unknowns)
        if anywhere(self._comm, hiding.any()):
            place = place_of(mesh.background.fine, hiding)
            return Obstacle(
                f"a narrow feature near {place} needs more cells than it may take",
                "give it as a δ, or let the mesh follow it",
            )
        self._move_to(mesh)
        return None

    def _move_to(self, mesh: FittedMesh) -> None:
        if mesh is not self._spaces.mesh:
            self._go_on_with(self._strategy.on_mesh(mesh, self._spaces))

    def _round(self) -> _Verdict:
        """Solve on the present spaces, with a small enough error in time."""
        sensors = self._refine.sensors
        while True:
            self._solve_pair()
            lower, higher = self._solved
            self._follow(higher.result)
            comparison, estimate = self._compared(lower, higher, self._spaces.higher.gain)
            in_space = max(estimate.remainder, self._contraction * estimate.difference)
            solved = higher if self._may_return(higher) else lower
            in_space += estimate.difference * (solved is lower)
            has_stalled = bool(self._rounds) and in_space > self._rounds[-1].error
            is_due = math.isnan(self._time_error) or in_space <= self._rtol or has_stalled
            if is_due and estimate.difference < RESOLVED:
                self._time_error = self._solver.error(lower.result, self._times, sensors)
                if self._solver.tighten(self._time_error, self._rtol):
                    self._solved = []
                    self._time_error = math.nan
                    continue
            self._cells = estimate.cells
            return _Verdict(solved, in_space, self._interface_error(), estimate, comparison)

    def _confirmed(self, verdict: _Verdict) -> _Verdict:
        """The verdict after one more degree, unless the difference itself proves enough."""
        in_space = max(verdict.in_space, verdict.estimate.difference)
        unconfirmed = verdict._replace(in_space=in_space)
        if self._strategy.shows_all(self._spaces) and self._total(unconfirmed) <= self._rtol:
            return unconfirmed
        space = self._confirming = self._confirming or finer(self._spaces.higher.definition)
        if space is None or memory_fraction(space.definition.V) > 1:
            doubt = "there is no memory for one more degree, so the error in space is not confirmed"
            solved = verdict.solved._replace(
                warnings=verdict.solved.warnings + [doubt] * bool(space)
            )
            return unconfirmed._replace(solved=solved)
        first = verdict.estimate
        highest = self._solve(space.definition)
        self._follow(highest.result)
        comparison, second = self._compared(self._solved[1], highest, space.gain)
        degree = degree_of(space.definition.V)
        beyond = max(second.remainder, rest_of_series(first, second, degree))
        in_space = max(first.remainder, second.difference + beyond)
        solved = highest if self._may_return(highest) else verdict.solved
        in_space += first.difference * (solved is self._solved[0])
        self._contraction = min(in_space / (first.difference or math.inf), 1.0)
        both = first._replace(
            cell_errors=first.cell_errors + second.cell_errors,
            explained=first.explained + second.explained,
            rounding=second.rounding,
        )
        return _Verdict(solved, in_space, verdict.of_interfaces, both, comparison)

    def _compared(
        self, lower: _Solved, higher: _Solved, gain: float
    ) -> tuple[Comparison, PairEstimate]:
        comparison = compare(
            [lower.result, higher.result], self._times, self._refine.sensors, self._rtol
        )
        cuts = self._spaces.mesh.cuts
        options = self._solver.options
        return comparison, estimated(comparison, gain, cuts, self._cells, self._in_time, options)

    def _interface_error(self) -> float:
        interfaces = self._spaces.interfaces
        if interfaces.exact:
            return 0.0
        lower = self._solved[0].result
        pairs = (
            [lower, self._solver(weakened)]
            for weakened in interfaces.weakened(self._original, degree_of(self._spaces.lower.V))
        )
        sensors = self._refine.sensors
        return sum(compare(pair, self._times, sensors, self._rtol).difference for pair in pairs)

    def _may_return(self, solved: _Solved) -> bool:
        """Whether a solution above the lower degree may be the result."""
        most = self._refine.max_unknowns or math.inf
        return not self._strategy.keeps_degree and solved.unknowns <= most

    def _solve_pair(self) -> None:
        """Solve on both spaces of the round, and split all cells if a solve fails.

        After a rise of the degree, the last higher solution is the lower one.
        """
        for failures in range(_MOST_FAILURES + 1):
            try:
                definitions = self._spaces.lower, self._spaces.higher.definition
                for definition in definitions[len(self._solved) :]:
                    self._solved.append(self._solve(definition))
                return
            except ConvergenceError:
                spaces = self._strategy.halved(self._spaces) if failures < _MOST_FAILURES else None
                if spaces is None or not self._fits(spaces):
                    raise
                self._go_on_with(spaces)

    def _solve(self, definition: ProblemDefinition) -> _Solved:
        is_original = definition is self._original.definition
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            result = self._solver(self._original if is_original else Discretisation(definition))
        return _Solved(result, [str(warning.message) for warning in caught])

    def _go_on_with(self, spaces: Spaces) -> None:
        is_raised = spaces.mesh is self._spaces.mesh
        self._solved = self._solved[1:] if is_raised else []
        if self._cells is not None and not is_raised:
            self._cells = self._cells.inherited(spaces.mesh.step)
        self._spaces = spaces
        self._confirming = None

    def _advance(self, verdict: _Verdict) -> Obstacle | None:
        """Go on to the next spaces, or else say why not and what would help."""
        if self._time_error > _MOST_TIME_FRACTION * self._rtol:
            advice = "take more steps or a lower rtol in method, or leave it out"
            if not self._solver.is_users:
                advice = "that is rounding, as where a field all but vanishes; raise rtol"
            return Obstacle(f"the error in time alone is {self._time_error:.1e}", advice)
        if verdict.estimate.rounding > self._rtol:
            mesh = self._spaces.mesh.whole.fine
            place = place_of(mesh, -cell_volumes(mesh))
            return Obstacle(
                f"that is rounding, which grows as cells shrink, and the smallest lies at {place}",
                "raise rtol, and write a step that is steeper than 1e-8 as a conditional",
            )
        error = verdict.in_space + verdict.of_interfaces
        allowed = self._rtol - (self._total(verdict) - error)
        estimate = self._with_interfaces(verdict)
        best_rate = self._strategy.best_rate(estimate.power)
        most = self._most_unknowns
        if needed := hopeless_unknowns(self._rounds, self._rtol, most, best_rate):
            reason = f"at its rate it would need {needed:.0e}, and may take {most}"
        elif len(self._rounds) >= _MOST_ROUNDS:
            reason = f"{_MOST_ROUNDS} rounds have not been enough"
        else:
            reason = "the cells that hold the error cannot be split any further"
            for spaces in self._strategy.candidates(
                self._spaces,
                estimate,
                error,
                allowed,
                self._diracs,
                verdict.of_interfaces,
            ):
                if self._fits(spaces):
                    self._go_on_with(spaces)
                    return None
                reason = f"the next space would have more than the {most} that it may take"
        place = place_of(self._spaces.mesh.background.fine, estimate.cell_errors)
        return Obstacle(f"most of it arises near {place}, and {reason}", self._advice(verdict))

    def _with_interfaces(self, verdict: _Verdict) -> PairEstimate:
        """The estimate, with the error of the interfaces in the cells that they cross."""
        estimate = verdict.estimate
        # The errors of the cells are those of the lower solution.
        scale = (estimate.difference + estimate.remainder) / (verdict.in_space or math.inf) or 1.0
        added: Array = (
            self._spaces.interfaces.shares * (scale * verdict.of_interfaces) ** estimate.power
        )
        return estimate._replace(cell_errors=estimate.cell_errors + added)

    def _result_space(self, spaces: Spaces) -> ProblemDefinition:
        return spaces.lower if self._strategy.keeps_degree else spaces.higher.definition

    def _fits(self, spaces: Spaces) -> bool:
        is_allowed = unknowns_of(self._result_space(spaces).V) <= self._most_unknowns
        return is_allowed and memory_fraction(spaces.higher.definition.V) <= 1

    @property
    def _most_unknowns(self) -> int:
        spaces = self._spaces
        fitting = unknowns_of(self._result_space(spaces).V) / memory_fraction(
            spaces.higher.definition.V
        )
        return int(min(self._refine.max_unknowns or math.inf, fitting))

    def _advice(self, verdict: _Verdict) -> str:
        if not verdict.comparison.periodic and verdict.comparison.worst_time == 0:
            return "leave out t = 0, where the initial value has a jump that no mesh holds"
        ways = ["raise rtol"]
        if verdict.of_interfaces > verdict.in_space:
            ways.append("let the mesh follow the jump there")
        if self._refine.max_unknowns:
            ways.append("raise max_unknowns")
        if self._strategy.keeps_degree:
            ways.append("let the degree rise")
        if not self._strategy.can_split:
            ways.append("start from a finer mesh")
        elif not self._strategy.splits_locally:
            ways.append("use triangles or tetrahedra, which can be split locally")
        if self._refine.sensors is None:
            ways.append("ask for the error at sensors alone")
        elif verdict.estimate.difference > RESOLVED:
            ways.append("leave out a sensor whose true reading is zero or infinite")
        return ", or ".join(ways)
