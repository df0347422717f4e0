"""Solving the equations of all stages of a step with one real factorisation.

The stage equations have the Jacobian I ⊗ N' + Σ Wⱼ ⊗ Aⱼ, with the small weight matrices Wⱼ of the
collocation method. It is preconditioned by P = N' + Σ σⱼAⱼ on each stage, where σⱼ is the geometric
mean of the eigenvalues of Wⱼ, and by a small matrix that couples the stages. The chord method with
Anderson's acceleration does the rest. P serves many steps.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfrac.algebra.chord import ChordIteration, operator_jacobian
from dolfrac.algebra.damped_newton import damped_newton
from dolfrac.algebra.linear import LinearSolver
from dolfrac.algebra.matrix import Matrix, SplitMatrix
from dolfrac.algebra.options import Options
from dolfrac.algebra.scaling import block_sizes
from dolfrac.algebra.storage_newton import storage_jacobian
from dolfrac.algebra.system import System, TimeLevel
from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.methods.stepping.adaptive.equations import StageEquations
from dolfrac.methods.stepping.norms import FieldNorms
from dolfrac.methods.stepping.preconditioners import Linearisation
from dolfrac.methods.stepping.solver import NoSolutionError
from dolfrac.parallel import anywhere, largest, reduce
from dolfrac.scalar.floats import ROUNDOFF, power_of_two

# The factors only precondition, so an iterative solver may be this rough.
_LINEAR_RTOL = 1e-4
# One set of factors serves about this many solves.
_EXPECTED_SOLVES = 100
# Factors last while the new matrix differs from theirs by at most this, beyond a common factor.
_SPREAD = 1.9
# An eigenvalue of the operator can be this many times its diagonal.
_BEYOND_DIAGONAL = 2.0
# The iteration gives up after this many sweeps.
_MOST_SWEEPS = 80
# After a step with more sweeps than this, new factors cost less than they save.
_SWEEPS_BEFORE_REFACTORING = 11
# The iteration also gives up if `_WATCHED_SWEEPS` have not gained the factor `_LEAST_GAIN`. Near
# order 1 it is slow but steady for all long steps, so giving up sooner would not help.
_WATCHED_SWEEPS = 12
_LEAST_GAIN = 10.0
# An error that is left at this sweep holds both stiff and smooth modes. From order 1 on, a coupling
# of the stages that suits one kind amplifies the other, and Anderson's method stalls.
_BALANCING_SWEEP = _WATCHED_SWEEPS + 1
# A growing mode has a negative stiffness. From this one on, its coupling could be singular.
_LEAST_STIFFNESS = -0.5
# The iteration has diverged if a correction is this many times the least so far.
_DIVERGED = 30.0
# Anderson's method mixes this many earlier sweeps: as many as there can be stages.
_DEPTH = 6
# Old factors are given up if the first correction was this many times too small. They would make
# the error of the step look as much smaller.
_MOST_GAIN = 3.0
# A companion must measure what the iteration has left, however far that is below the tolerance. So
# it goes on to this fraction of the last correction of the solution,
_BEYOND_SOLUTION = 0.15
# unless this many more sweeps do not get there, because that correction was only rounding.
_MOST_EXTRA_SWEEPS = 3

ErrorWeights = Callable[[Array, int], Array]
"""From increments and the number of the sweep to weights, with which a correction of norm 1 is
small enough."""


@contextlib.contextmanager
def as_failure_of_the_step() -> Iterator[None]:
    """Raise any failure of a solver in the block as one that a shorter step may mend."""
    try:
        yield
    except ConvergenceError as error:
        raise NoSolutionError(str(error)) from error


class _Factored(NamedTuple):
    linearisation: Linearisation
    matrix: Matrix
    operator: Matrix
    terms: list[Matrix]
    term_sizes: Array
    """The size of each row of each of `terms`."""
    operator_sizes: Array


class StageSolver:
    """The chord method on all stages at once, and when to factorise again. Collective."""

    def __init__(self, system: System, options: Options) -> None:
        self._system = system
        self._comm = system.layout.comm
        self.linear = LinearSolver(system.layout, options, _LINEAR_RTOL, _EXPECTED_SOLVES)
        self._regular = system.mass_multiples is not None
        self._last_size = 0.0
        """That of the last correction, in units of the tolerance."""
        self._displaced = _displaced_fields(system)
        self._factored: _Factored | None = None
        self.linearisation: Linearisation | None = None
        """The matrix that the next step starts from, unless it is to make a new one."""

    @as_failure_of_the_step()
    def solve(self, step: StageEquations, guess: Array, error_weights: ErrorWeights) -> Array:
        """The increments of a step."""
        shifts = step.shifts

        if self.linearisation is not None and self._suits(self._factor(self.linearisation), shifts):
            try:
                return self._iterate(step, guess, error_weights, stale=self._varies(step))
            except ConvergenceError:
                # New factors of the same matrix would not help.
                if not self._varies(step) and np.allclose(shifts, self.linearisation.shifts):
                    raise
        try:
            self._linearise(step, guess)
            return self._iterate(step, guess, error_weights, stale=False)
        except BaseException:
            self.linearisation = None
            raise

    def _linearise(self, step: StageEquations, increments: Array) -> None:
        """Take the matrix at the middle stage."""
        middle = len(increments) // 2
        state = step.start + increments[middle]
        linearisation = Linearisation(float(step.times[middle]), step.shifts, state)
        self.linearisation = None
        self._factor(linearisation, step.levels[middle])
        self.linearisation = linearisation

    def solve_nearby(
        self, step: StageEquations, guess: Array, error_weights: ErrorWeights
    ) -> Array:
        """The same for a companion of the step just solved, whose factors nearly always serve."""
        with contextlib.suppress(ConvergenceError):
            return self._iterate(step, guess, error_weights, stale=False, nearby=True)
        self.linearisation = None
        return self.solve(step, guess, error_weights)

    @as_failure_of_the_step()
    def damped_newton(self, step: StageEquations, norms: FieldNorms) -> Array:
        """About the change of the free unknowns in a step, found from far away."""
        shifts = step.shifts
        stage = len(step.boundary) // 2
        start = step.start[: step.free]

        def inverse_jacobian(x: Array) -> Callable[[Array], Array]:
            state = np.concatenate([x, step.start[step.free :] + step.boundary[stage]])
            self._factor(Linearisation(float(step.times[stage]), shifts, state), step.levels[stage])
            return lambda residual: self._precondition(residual[None])[0]

        self.linearisation = None
        root = damped_newton(
            self._comm,
            lambda x: step.frozen_residual(stage, shifts, x - start),
            inverse_jacobian,
            start,
            norms,
        )
        return root - start

    def _varies(self, step: StageEquations) -> bool:
        """Whether the matrices of a step can differ from those that were factorised."""
        assert self._factored is not None
        now = step.levels[-1]
        old = self._factored
        same_terms = [blocks.free for blocks in now.matrices] == old.terms
        return not (
            same_terms
            and isinstance(now.operator, SplitMatrix)
            and now.operator.free is old.operator
        )

    @as_failure_of_the_step()
    def response(self, step: StageEquations, load: Array) -> Array:
        """About (N' + Σ shift · A)⁻¹ load, for the shifts of a step."""
        if anywhere(self._comm, not np.isfinite(load).all()):
            raise NoSolutionError("the equation is not finite")
        x = self._precondition(load[None])
        shifts = step.shifts[:, None, None]
        return self._stage_coupling(shifts, x, load[None])(x)[0]

    def rounding(self, step: StageEquations, state: Array) -> Array:
        """A sample of what the rounding of the operator's terms does to a state."""
        assert self._factored is not None
        signs = np.random.default_rng(self._comm.rank).choice([-1.0, 1.0], (2, step.free))
        terms = self._factored.operator @ (signs[0] * state[: step.free])
        shifts = step.shifts[self._system.linear_terms :]
        for shift, storage, amount in zip(
            shifts, step.levels[-1].storages, step.stored_at_start, strict=True
        ):
            terms = np.abs(terms) + np.abs(shift * storage.factor * amount[: step.free])
        return self.response(step, ROUNDOFF * signs[1] * terms)

    def _factor(self, linearisation: Linearisation, now: TimeLevel | None = None) -> _Factored:
        if self._factored is None or self._factored.linearisation is not linearisation:
            now = now or self._system.at(linearisation.time)
            operator = operator_jacobian(now.operator, linearisation.state)
            terms = [blocks.free for blocks in now.matrices]
            for storage in now.storages:
                terms.append(storage_jacobian(storage, linearisation.state).scaled(storage.factor))
            matrix = operator.plus(list(zip(linearisation.shifts.tolist(), terms, strict=True)))
            # Steps span so many decades that the scales of the fields must follow them.
            self.linear.reset_scaling()
            if not self._regular:
                self.linear.require_regular(matrix)
                self._regular = True
            self._factored = _Factored(
                linearisation=linearisation,
                matrix=matrix,
                operator=operator,
                terms=terms,
                term_sizes=np.array([self._row_sizes(A) for A in terms]),
                operator_sizes=self._row_sizes(operator),
            )
        return self._factored

    def _row_sizes(self, matrix: Matrix) -> Array:
        """The diagonal is cheap, but misses a derivative in the equation of another field."""
        return matrix.row_sizes if len(self._displaced) else np.abs(matrix.diagonal)

    def _suits(self, factored: _Factored, shifts: Array) -> bool:
        """Whether the ratio of the new matrix to the old is about the same for all modes."""
        old, new = (x @ factored.term_sizes for x in (factored.linearisation.shifts, shifts))
        stiff = _BEYOND_DIAGONAL * factored.operator_sizes
        with np.errstate(invalid="ignore"):
            # A constraint has no derivative, and does not change.
            ratios = np.nan_to_num([new / old, (new + stiff) / (old + stiff)], nan=1.0)
        if self._system.mass_multiples is None:
            # Any of the matrices may be the only one that some mode feels.
            ratios = np.append(ratios, shifts / factored.linearisation.shifts)
        most, inverse_least = reduce(
            self._comm, [r.max(initial=0.0) for r in (ratios, 1 / ratios)], MPI.MAX
        )
        return bool(most * inverse_least <= _SPREAD)

    def _precondition(self, rows: Array) -> Array:
        assert self._factored is not None
        return np.array([self.linear.solve(self._factored.matrix, row) for row in rows])

    def stiffness(self, step: StageEquations, x: Array) -> Array:
        """For each field of x, the ratio of its stiffness to its mass term in a step, or NaN."""
        assert self._factored is not None
        kappas, shares = self._rayleigh_quotients(x, self._factored.matrix @ x)
        return kappas / (shares @ step.shifts)

    def _rayleigh_quotients(self, x: Array, load: Array) -> tuple[Array, Array]:
        """For each field of the solution x for a load, κ, and the share of each Aⱼ in its mass."""
        assert self._factored is not None
        fields = self._system.layout.fields
        shifts, terms = self._factored.linearisation.shifts, self._factored.terms
        local_sizes = [np.abs(x * field).max(initial=0.0) for field in fields]
        tests = fields * x / (power_of_two(reduce(self._comm, local_sizes, MPI.MAX)) @ fields)
        for number in self._displaced:
            # Its derivatives stand in the equations of other fields, so those are tested.
            rows = shifts @ [A @ tests[number] for A in terms]
            tests[number] = rows / power_of_two(largest(self._comm, rows))
        energies = reduce(self._comm, tests @ np.array([load, *(A @ x for A in terms)]).T)
        # The sign of a field's equation is the user's choice.
        ratios = energies / (energies[:, 1:] @ shifts)[:, None]
        return np.where(np.isfinite(ratios).all(axis=1), ratios[:, 0] - 1, np.nan), ratios[:, 1:]

    def _stage_coupling(
        self, weights: Array, x: Array, loads: Array, balanced: bool = False
    ) -> Callable[[Array], Array]:
        """What turns the solutions x for `loads` into those with `weights` in place of the shifts.

        For a mode whose stiffness is κ times its mass term, that is the matrix (1 + κ)(κ I + W)⁻¹.
        Each field takes κ from the Rayleigh quotient of x, which is exact for an eigenvector. A
        `balanced` coupling takes κ = 1, and suits stiff and smooth modes alike.
        """
        fields = self._system.layout.fields
        identity = np.eye(weights.shape[-1])
        matrices = []
        for stiffness, shares in zip(*self._rayleigh_quotients(x[-1], loads[-1]), strict=True):
            if np.isnan(stiffness):
                matrices.append(identity)
                continue
            kappa = 1.0 if balanced else max(stiffness, _LEAST_STIFFNESS)
            stage_weights = np.tensordot(shares, weights, axes=1)
            matrices.append((1 + kappa) * np.linalg.inv(kappa * identity + stage_weights))
        if len(fields) == 1:
            return matrices[0].__matmul__
        return lambda rows: np.sum(
            [M @ (rows * field) for M, field in zip(matrices, fields, strict=True)], axis=0
        )

    def _iterate(
        self,
        step: StageEquations,
        guess: Array,
        error_weights: ErrorWeights,
        stale: bool,
        nearby: bool = False,
    ) -> Array:
        """`stale` factors can be of a far larger matrix, whose corrections are far too small."""
        increments = guess.copy()
        x = increments[:, : step.free]
        iteration = ChordIteration(self._comm, _DEPTH)
        coupling = None
        sizes = []
        for sweep in range(1, _MOST_SWEEPS + 1):
            residuals = step.residuals(increments)
            if anywhere(self._comm, not np.isfinite(residuals).all()):
                raise NoSolutionError("the equation is not finite")
            solved = self._precondition(residuals)
            if coupling is None or sweep == _BALANCING_SWEEP:
                coupling = self._stage_coupling(step.weights, solved, residuals, balanced=sweep > 1)
                iteration.restart()
            correction = -coupling(solved)
            x[:] = iteration.correct(x, correction)
            weights = error_weights(increments, sweep)
            acceleration = iteration.acceleration(weights)
            x += acceleration

            changes = np.array([correction, correction + acceleration, x - guess[:, : step.free]])
            squares = ((changes * weights) ** 2).sum(axis=(1, 2))
            size, mixed_size, distance_from_guess = np.sqrt(reduce(self._comm, squares))
            sizes.append(size)
            if not size <= _DIVERGED * min(sizes):
                break
            if sweep == _BALANCING_SWEEP:
                continue  # A new coupling alone can shrink a correction, with the error unchanged.
            converged = size <= 1
            if nearby and converged:
                extra_sweeps = sum(earlier <= 1 for earlier in sizes) - 1
                beyond = max(size, mixed_size) <= _BEYOND_SOLUTION * self._last_size
                converged = (
                    beyond and (sweep > 1 or size == 0)
                ) or extra_sweeps >= _MOST_EXTRA_SWEEPS
            if stale:
                # Only a second sweep shows how much too small such corrections are.
                converged = max(size, mixed_size) <= 1 and (sweep > 1 or size == 0)
            if converged:
                if stale and distance_from_guess > max(_MOST_GAIN * sizes[0], 1):
                    break
                if sweep > _SWEEPS_BEFORE_REFACTORING and self._varies(step):
                    self.linearisation = None
                self._last_size = size
                return increments
            if sweep >= 2 * _WATCHED_SWEEPS and _LEAST_GAIN * size > sizes[-_WATCHED_SWEEPS]:
                break
        raise NoSolutionError("Newton's method does not converge")


def _displaced_fields(system: System) -> Array:
    """The numbers of the fields that have no derivative in their own equation. Collective."""
    if len(system.layout.fields) == 1:
        return np.empty(0, dtype=int)
    sizes = sum(block_sizes(system.layout, matrix.free) for matrix in system.matrices)
    return np.flatnonzero(np.diagonal(sizes) == 0)
