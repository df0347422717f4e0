"""Approximate inverses of the Jacobian of a step, from real factorisations of single stages.

`SharedFactors` has one matrix for all stages, which serves many steps. `StageFactors` has one for
each stage, for Newton's method. With a single stage they are the same.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfrac.algebra.matrix import Matrix, SplitMatrix
from dolfrac.algebra.reuse import ReusingSolver
from dolfrac.algebra.scaling import block_sizes
from dolfrac.algebra.system import System
from dolfrac.checks import Array
from dolfrac.methods.stepping.step import Slopes, Step, StepJacobian
from dolfrac.parallel import largest, reduce
from dolfrac.scalar.floats import power_of_two

# An eigenvalue of the operator can be this many times its diagonal.
_BEYOND_DIAGONAL = 2.0
# A growing mode has a negative stiffness. From this one on, its coupling could be singular.
_LEAST_STIFFNESS = -0.5

Inverse = Callable[[Array], Array]
"""From residuals to the increments that would cause them, with zero Dirichlet entries."""


class Linearisation(NamedTuple):
    """What determines the matrix N'(state) + Σ shiftₖ Bₖ yₖ'(state)."""

    time: float
    shifts: Array
    state: Array


class SharedFactors:
    """P = N' + Σ σₖ Bₖ yₖ' at one time and state, for all stages. Calls are collective.

    A small matrix couples the stages. For a mode whose stiffness is κ times its mass term, it is
    (1 + κ)(κ I + W/σ)⁻¹. Each field takes κ from a Rayleigh quotient, which is exact for an
    eigenvector.
    """

    def __init__(
        self,
        system: System,
        linear: ReusingSolver,
        slopes: Slopes,
        shifts: Array,
        matrix: Matrix | None = None,
    ) -> None:
        self._system = system
        self._linear = linear
        self.slopes = slopes
        self.shifts = shifts
        self.matrix = matrix or slopes.matrix(shifts)

    def has_matrix_of(self, step: Step) -> bool:
        """Whether P is the Jacobian of a linear step of one stage."""
        [now] = step.levels
        assert isinstance(now.operator, SplitMatrix)
        return (
            now.operator.free is self.slopes.operator
            and [A.free for A in now.matrices] == self.slopes.terms
            and step.shifts.tolist() == self.shifts.tolist()
        )

    def serve(self, step: Step | StepJacobian) -> bool:
        """Whether these factors are to be kept for a step with other shifts."""
        ratios = step.shifts / self.shifts
        if step.stages == 1:
            # Nothing makes up for a common factor, and a stiff mode has the ratio 1.
            extremes = [1.0, *ratios.tolist()]
            return self._linear.serves(min(extremes), max(extremes))
        of_operator, of_terms = self._row_sizes
        old, new = np.abs(self.shifts) @ of_terms, np.abs(step.shifts) @ of_terms
        stiff = _BEYOND_DIAGONAL * of_operator
        # A constraint has no derivative, and does not change.
        of_modes = np.nan_to_num([new / old, (new + stiff) / (old + stiff)], nan=1.0)
        # Unless all are multiples of M, any matrix may be the only one that some mode feels.
        return self._linear.serves_ratios(
            np.append(of_modes, [] if self._system.mass_multiples else ratios)
        )

    @cached_property
    def _row_sizes(self) -> tuple[Array, Array]:
        """The size of each row of N', and of each Bₖ yₖ'."""
        matrices = [self.slopes.operator, *self.slopes.terms]
        # The diagonal is cheap, but misses a derivative in the equation of another field.
        sizes = np.abs([A.row_sizes if len(self._displaced) else A.diagonal for A in matrices])
        return sizes[0], np.abs(self.slopes.factors)[:, None] * sizes[1:]

    @cached_property
    def _displaced(self) -> Array:
        """The numbers of the fields that have no derivative in their own equation."""
        layout = self._system.layout
        if len(layout.fields) == 1:
            return np.empty(0, dtype=int)
        sizes = sum(block_sizes(layout, matrix.free) for matrix in self._system.matrices)
        return np.flatnonzero(np.diagonal(sizes) == 0)

    def solve(self, loads: Array) -> Array:
        """P⁻¹ times each row of `loads`, with zero Dirichlet entries appended."""
        x = np.zeros((len(loads), self._system.mass.size))
        for row, load in zip(x, loads, strict=True):
            row[: len(load)] = self._linear.solve(self.matrix, load)
        return x

    def coupling(self, weights: Array, x: Array, load: Array, balanced: bool = False) -> Inverse:
        """What turns solutions with P into those with `weights` in the place of the shifts.

        x = P⁻¹ load gives the Rayleigh quotients. A `balanced` coupling takes κ = 1 instead, which
        suits stiff and smooth modes alike.
        """
        fields = self._system.layout.fields
        identity = np.eye(weights.shape[-1])
        matrices = []
        for quotient, shares in zip(*self._rayleigh_quotients(x[: len(load)], load), strict=True):
            if np.isnan(quotient):
                matrices.append(identity)
                continue
            kappa = 1.0 if balanced else max(quotient - 1, _LEAST_STIFFNESS)
            stage_weights = (shares @ weights.reshape(len(shares), -1)).reshape(identity.shape)
            matrices.append((1 + kappa) * np.linalg.inv(kappa * identity + stage_weights))
        if len(fields) == 1:
            return matrices[0].__matmul__
        masks = np.pad(fields, [(0, 0), (0, len(x) - len(load))])
        return lambda rows: np.sum(
            [M @ (rows * mask) for M, mask in zip(matrices, masks, strict=True)], axis=0
        )

    def response(self, step: Step, load: Array) -> Array:
        """About (N' + Σ σₖ Bₖ yₖ')⁻¹ load with the shifts of a step, as a state."""
        x = self.solve(load[None])
        return self.coupling(step.shifts[:, None, None], x[0], load)(x)[0]

    def stiffness(self, step: Step, x: Array) -> Array:
        """For each field of x, the ratio of its stiffness to its mass term in a step, or NaN."""
        x = x[: step.free]
        # From P itself, a κ below rounding would be lost in 1 + κ.
        kappas, shares = self._rayleigh_quotients(x, self.slopes.operator @ x)
        return kappas / (shares @ step.shifts)

    def _rayleigh_quotients(self, x: Array, load: Array) -> tuple[Array, Array]:
        """For each field: x · load, and each x · Bₖ yₖ' x, over the mass term x · Σ σₖ Bₖ yₖ' x."""
        comm, fields = self._system.layout.comm, self._system.layout.fields
        _, terms, factors = self.slopes
        local_sizes = [np.abs(x * field).max(initial=0.0) for field in fields]
        tests = fields * x / (power_of_two(reduce(comm, local_sizes, MPI.MAX)) @ fields)
        for number in self._displaced:
            # Its derivatives stand in the equations of other fields, so those are tested.
            rows = (self.shifts * factors) @ [A @ tests[number] for A in terms]
            tests[number] = rows / power_of_two(largest(comm, rows))
        energies = reduce(comm, tests @ np.array([load, *(A @ x for A in terms)]).T)
        energies[:, 1:] *= factors
        # The sign of a field's equation is the user's choice.
        ratios = energies / (energies[:, 1:] @ self.shifts)[:, None]
        return np.where(np.isfinite(ratios).all(axis=1), ratios[:, 0], np.nan), ratios[:, 1:]


class StageFactors:
    """The block triangular Jacobian that has Lₖ in the place of each Wₖ = LₖUₖ. Collective.

    With a unit upper triangular Uₖ, it preconditions F' whether a node is stiff or not, even where
    slopes differ by decades from one stage to the next. See van der Houwen and de Swart,
    "Triangularly implicit iteration methods for ODE-IVP solvers", SIAM Journal on Scientific
    Computing 18 (1997). `solvers` has one for each stage.
    """

    def __init__(self, step: Step | StepJacobian, solvers: list[ReusingSolver]) -> None:
        self._step = step
        self._solvers = solvers
        self._lower = np.array([_lower_factor(W[: step.stages]) for W in step.weights])
        self.blocks: list[SharedFactors] = []
        """The factors of the diagonal blocks."""
        self._jacobian: StepJacobian

    def follow(self, jacobian: StepJacobian, mass: Callable[[Matrix], Array] | None) -> Array:
        """Take the diagonal blocks of a Jacobian. Return what `mass` adds to their diagonals."""
        self._jacobian = jacobian
        self.blocks = []
        added = np.zeros((self._step.stages, self._step.free))
        for i, (slopes, solver) in enumerate(zip(jacobian.slopes, self._solvers, strict=True)):
            matrix = slopes.matrix(self._lower[:, i, i])
            if mass is not None:
                added[i] = mass(matrix)
                if gauge := self._step.system.layout.gauge:
                    # The linear solver relies on a matrix that annihilates these constants.
                    added[i] *= ~gauge.constants.any(axis=0)
                matrix = matrix.plus_diagonal(added[i])
            self.blocks.append(
                SharedFactors(self._step.system, solver, slopes, self._lower[:, i, i], matrix)
            )
        return added

    def solve(self, loads: Array) -> Array:
        """Forward substitution for a load on each stage, with zero Dirichlet entries appended."""
        step, jacobian = self._step, self._jacobian
        if step.stages == 1:
            return self.blocks[0].solve(loads)
        increments = np.zeros((step.stages, step.system.mass.size))
        x = increments[:, : step.free]
        stored = np.zeros((step.stages, len(jacobian.storages), step.free))
        for i, block in enumerate(self.blocks):
            load = loads[i] - jacobian.derivatives(self._lower, i, x, stored) if i else loads[i]
            increments[i] = block.solve(load[None])[0]
            stored[i] = jacobian.storage_changes(i, x[i])
        return increments


def _lower_factor(matrix: Array) -> Array:
    """L of Crout's factorisation."""
    lower = matrix.copy()
    for i in range(len(lower) - 1):
        lower[:, i + 1 :] -= np.outer(lower[:, i], lower[i, i + 1 :] / lower[i, i])
    return np.tril(lower)
