"""The nonlinear solver of all stepping methods.

It tries in turn, until `Convergence` accepts a result:

1. The chord method Δ ← Δ - P⁻¹F(Δ) with Anderson's acceleration, with the factors P at hand.
2. The same with new factors.
3. Newton's method with a line search, and then continuation in pseudo-time; see `newton`.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from dolfrac.algebra.chord import ChordIteration
from dolfrac.algebra.matrix import Matrix
from dolfrac.algebra.options import Options
from dolfrac.algebra.reuse import ReusingSolver
from dolfrac.algebra.system import System
from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.methods.stepping.convergence import STALLED, Accuracy, Convergence
from dolfrac.methods.stepping.newton import Newton
from dolfrac.methods.stepping.norms import FieldNorms
from dolfrac.methods.stepping.preconditioners import Linearisation, SharedFactors, StageFactors
from dolfrac.methods.stepping.step import Slopes, Step
from dolfrac.parallel import anywhere
from dolfrac.scalar.floats import is_finite

# An iteration corrects the error of each linear solve, so an iterative solver may be this rough.
_LINEAR_RTOL = 1e-4
# An error that is left after this many sweeps holds both stiff and smooth modes. From order 1 on,
# a coupling of the stages that suits one kind amplifies the other.
_BALANCING_SWEEP = 12
# Beyond this many sweeps for each stage, Newton's method is cheaper than the chord method.
_MOST_SWEEPS = 20
# A result that is this many times farther from the guess than the first sweep went has run away.
_RUNAWAY_GAIN = 1e3
# Old factors whose first sweep is off by this factor would misjudge the error of a step as much.
_STALE_GAIN = 3.0

STORAGE_ADVICE = (
    "There is no solution if a storage is full or empty, or has a jump. At a sharp front, "
    "mass='lumped' keeps u from overshooting"
)


class NoSolutionError(ConvergenceError):
    """The equations of a step were not solved, which a shorter step may mend."""


class Root(NamedTuple):
    """The solution of a step."""

    increments: Array
    size: float
    """The length of the last correction, in units of the tolerance."""
    factors: SharedFactors
    by_newton: bool


class StepSolver:
    """Solves the steps of one run, with factors that serve many of them. Calls are collective.

    Continuation may take up to `pseudo_steps`. `expected` and `lasting` are as for `LinearSolver`.
    """

    def __init__(
        self,
        system: System,
        options: Options,
        pseudo_steps: int,
        expected: float,
        lasting: bool = False,
    ) -> None:
        self._system = system
        self._options = options
        self._pseudo_steps = pseudo_steps
        self._norms = FieldNorms(system)
        self.linear = self._linear_solver(expected, lasting)
        self.factors: SharedFactors | None = None
        """The factors with which the last step was solved."""
        self.linearisation: Linearisation | None = None
        """What determines the matrix of `factors`, if the next step may start from them."""
        # A multiple of the mass matrix in each step's matrix keeps that regular.
        self._regular = system.mass_multiples is not None
        self._rate = 1.0
        """The contraction of the chord method in the last step."""

    def _linear_solver(self, expected: float, lasting: bool = False) -> ReusingSolver:
        rtol = max(_LINEAR_RTOL, float(self._options.get("ksp_rtol", 0)))
        linear = ReusingSolver(self._system.layout, self._options, rtol, expected, lasting=lasting)
        linear.refuses_singular = bool(self._system.storages)
        return linear

    def resume(self, linearisation: Linearisation | None, wasted: float) -> None:
        """Let the next step start from factors of this matrix, which have `wasted` so much."""
        self.linear.renew()
        self.linear.wasted = wasted
        self.factors = None
        self.linearisation = linearisation

    def solve(self, step: Step, guess: Array, at_rest: Array | None, accuracy: Accuracy) -> Root:
        """The solution of a step, or else `NoSolutionError`.

        The chord method starts from the `guess`, and Newton's from the increments `at_rest`.
        Without those, the caller would rather shorten the step than have Newton's method.
        """
        root = None
        with np.errstate(all="ignore"):
            with contextlib.suppress(ConvergenceError):
                if self.linearisation and self._old_factors(self.linearisation).serve(step):
                    root = self._chord(step, guess, accuracy, not self._system.constant_operator)
            if root is None:
                self.linear.renew()
                with contextlib.suppress(ConvergenceError):
                    self.linearise(step, guess)
                    root = self._chord(step, guess, accuracy)
        if root is not None:
            return root
        self.linearisation = None
        if at_rest is None or (self._system.linear and step.stages > 1):
            raise NoSolutionError("the chord method does not converge")
        return self.solve_by_newton(step, at_rest, accuracy)

    def solve_nearby(self, step: Step, guess: Array, accuracy: Accuracy, solved: Root) -> Root:
        """The solution of other equations for a step that is `solved`, or `NoSolutionError`."""
        if solved.by_newton:
            return self.solve_by_newton(step, guess, accuracy)
        with contextlib.suppress(ConvergenceError), np.errstate(all="ignore"):
            if root := self._chord(step, guess, accuracy):
                return root
        self.linearisation = None
        return self.solve(step, guess, guess, accuracy)

    def solve_by_newton(self, step: Step, start: Array, accuracy: Accuracy) -> Root:
        """The solution of a step by Newton's method and continuation, or else `NoSolutionError`."""
        middle = step.stages // 2
        others = [self._linear_solver(step.stages) for _ in range(step.stages - 1)]
        factors = StageFactors(step, [*others[:middle], self.linear, *others[middle:]])
        convergence = Convergence(step, start, accuracy, self._norms)
        self.factors = self.linearisation = None
        try:
            with np.errstate(all="ignore"):
                increments = Newton(step, convergence, factors).solve(start, self._pseudo_steps)
        except ConvergenceError as error:
            raise NoSolutionError(str(error)) from error
        finally:
            for solver in others:
                self.linear.solves += solver.solves
                self.linear.factorisations += solver.factorisations
                solver.release()
        self.factors = factors.blocks[middle]
        return Root(step.centred(increments), convergence.size, self.factors, by_newton=True)

    def linearise(self, step: Step, increments: Array) -> SharedFactors:
        """Replace `factors` by those of the matrix at the middle stage of a step."""
        middle = step.stages // 2
        state = step.start + increments[middle]
        self.factors = self.linearisation = None
        slopes = Slopes.at(step.levels[middle], state)
        factors = SharedFactors(self._system, self.linear, slopes, step.shifts)
        if not self._regular:
            self._require_regular(factors.matrix)
            self._regular = True
        self.factors = factors
        self.linearisation = Linearisation(float(step.times[middle]), step.shifts, state)
        return factors

    def _old_factors(self, linearisation: Linearisation) -> SharedFactors:
        if self.factors is None:
            slopes = Slopes.at(self._system.at(linearisation.time), linearisation.state)
            self.factors = SharedFactors(self._system, self.linear, slopes, linearisation.shifts)
        return self.factors

    def _require_regular(self, matrix: Matrix) -> None:
        """Refuse an equation that determines no solution. A storage may be flat at first."""
        system = self._system
        if system.storages:
            diagonal = matrix.diagonal
            matrix = matrix.plus_diagonal(system.has_storage * np.where(diagonal, diagonal, 1.0))
        self.linear.require_regular(matrix)
        if system.storages:
            self.linear.renew()

    def _chord(
        self, step: Step, guess: Array, accuracy: Accuracy, is_stale: bool = False
    ) -> Root | None:
        """The chord method with the present factors, for as long as it makes progress."""
        factors = self.factors
        assert factors is not None
        comm = self._system.layout.comm
        convergence = Convergence(step, guess, accuracy, self._norms)
        anderson = ChordIteration(comm, step.stages + 3)
        # The stages interact for as many sweeps as there are of them. Those of a wave can be slow
        # for long. A storage that is slow has a kink, for which Newton's method is made.
        window = step.stages + 1 if step.stored_at_start else 3 * step.stages - 1
        x = first = guess
        residuals = step.residuals(guess)
        sizes: list[float] = []
        rate = self._rate
        for sweep in range(_MOST_SWEEPS * step.stages):
            if anywhere(comm, not is_finite(residuals)):
                break
            correction = -factors.solve(residuals)
            if step.stages > 1:
                if sweep in (0, _BALANCING_SWEEP):
                    weights = step.weights[:, : step.stages]
                    coupling = factors.coupling(weights, correction[-1], -residuals[-1], sweep > 0)
                    anderson.restart()
                    sizes = []
                correction = coupling(correction)
            first = first if sweep else correction
            following = plain = anderson.correct(x, correction)
            if sizes:
                following = plain + anderson.acceleration(convergence.weights)
                size = convergence.measure(plain, correction, following - x)
                # The next sweep is taken to do as badly as the worst of this step.
                rate = max((size - accuracy.aim) / sizes[-1], rate if len(sizes) > 1 else 0.0)
            else:
                size = convergence.measure(following, correction)

            is_settled = convergence.is_settled(rate) or (
                convergence.has_stalled(min(sizes, default=np.inf))
                and (not accuracy.to_rounding or convergence.is_rounding(factors, x))
            )
            if is_settled and convergence.accepts(factors, x, residuals, correction, following):
                if sweep and not _has_predicted(convergence, first, following - guess, is_stale):
                    break
                self._rate = rate
                # New factors would still need two sweeps for each stage.
                excess_sweeps = max(sweep + 1 - 2 * step.stages, 0)
                self.linear.wasted += excess_sweeps * step.stages * self.linear.iterations
                return Root(step.centred(following), size, factors, by_newton=False)
            x, residuals = following, step.residuals(following)
            sizes.append(size)
            if _is_stuck(sizes, window):
                if not convergence.allow_rounding(factors, x):
                    break
                sizes = []
        return None


def _has_predicted(convergence: Convergence, first: Array, whole: Array, is_stale: bool) -> bool:
    """Whether the `first` correction has told about how long the `whole` one is. Collective."""
    predicted, moved = convergence.length(first), convergence.length(whole)
    if is_stale:
        return max(predicted, moved) <= max(_STALE_GAIN * min(predicted, moved), 1)
    return moved <= max(_RUNAWAY_GAIN * predicted, 1)


def _is_stuck(sizes: list[float], window: int) -> bool:
    """Whether the last corrections, as many as the `window`, have hardly shrunk on the whole."""
    least_before = min(sizes[:-window], default=np.inf)
    return not 0 < min(sizes[-window:]) < STALLED**window * least_before
