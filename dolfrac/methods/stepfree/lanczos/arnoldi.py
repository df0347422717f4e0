"""The shift-and-invert Arnoldi process in the M inner product, and its Ritz pairs.

With S = (K + σM)⁻¹M it builds M-orthonormal vectors V and a Hessenberg matrix H with
S Vₘ = Vₘ₊₁ H. For symmetric K, H is tridiagonal, and this is the Lanczos process.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from dolfrac.algebra.orthogonal import orthogonalise, with_more_room
from dolfrac.algebra.shifted import ShiftedSolver
from dolfrac.algebra.system import Pencil
from dolfrac.checks import Array
from dolfrac.parallel import largest, reduce
from dolfrac.scalar.floats import ROUNDOFF, power_of_two

# An amplitude below this has lost digits to the rounding of the others.
_FAINT = 1e-3
# Each inverse iteration this close to an eigenvalue gains about as many digits.
_OFFSET = 1e-11
# After precise solves, H is symmetric to this fraction of its size unless K is not quite so.
_SYMMETRIC = 8 * ROUNDOFF
# Two computations of an amplitude agree to this, or else they are not of the same eigenvector.
_AGREEMENT = 1e-12


@dataclass
class RitzPairs:
    """The Ritz pairs H = X diag(θ) X⁻¹, with columns of X of norm 1. θ stands for λ = 1/θ - σ."""

    hessenberg: Array
    """The Hessenberg matrix H with its last row, which holds the norm of the next vector."""
    shift: float
    theta: Array
    roundings: float
    """The error of the θ, in roundings of the largest."""
    vectors: Array
    """The eigenvectors X of H, as columns."""
    amplitudes: Array
    """The amplitudes X⁻¹ e₁ of the start vector in the Ritz vectors."""
    conditions: Array
    """The norms of the rows of X⁻¹."""
    amplitude_errors: Array
    """How far each amplitude moves with the relative rounding of the entries of the data."""
    slow: dict[int, Array]
    """By index, the rows of X⁻¹ whose `amplitude_errors` can be far from their norm."""

    @property
    def eigenvalues(self) -> Array:
        """The Ritz values λ."""
        return 1 / self.theta - self.shift

    @property
    def last_entries(self) -> Array:
        """The last row of X, times the norm of the next vector: the residuals of the pairs."""
        return self.hessenberg[-1, -1] * self.vectors[-1]

    @cached_property
    def schur(self) -> tuple[Array, Array]:
        """The triangular and the unitary factor in the complex Schur form of H."""
        return linalg.schur(self.hessenberg[:-1], output="complex")


def decompose(hessenberg: Array, shift: float, symmetric: bool, precise: bool) -> RitzPairs:
    """The Ritz pairs of H. It is taken as tridiagonal where that changes no more than its error."""
    square = hessenberg[:-1]
    skew = np.abs(square - square.T).max() / np.abs(square).max()
    if symmetric and (not precise or skew <= _SYMMETRIC):
        diagonal = square.diagonal()
        beside = square.diagonal(-1)
        square = np.diag(diagonal) + np.diag(beside, 1) + np.diag(beside, -1)
        theta, vectors = linalg.eigh_tridiagonal(diagonal, beside, lapack_driver="stev")
        inverse = vectors.T
        roundings = 2 * len(theta) ** 0.5
    else:
        size = power_of_two(np.abs(square).max())
        theta, vectors = np.linalg.eig(square / size)
        theta = size * theta
        inverse = _inverse(vectors)
        # The general algorithm rounds several times as often as the tridiagonal one.
        roundings = 8 * len(theta) ** 0.5
        if not theta.imag.any():
            theta = theta.real
            vectors = vectors.real
            inverse = inverse.real
    # Values within rounding of zero can have either sign, and stand for the stiffest modes.
    tiny = 4 * ROUNDOFF * np.abs(theta).max()
    theta = np.where(np.abs(theta) < 4 * tiny, np.maximum(np.abs(theta), tiny / 64), theta)
    conditions = np.linalg.norm(inverse, axis=1)
    ritz = RitzPairs(
        hessenberg=hessenberg,
        shift=shift,
        theta=theta,
        roundings=roundings,
        vectors=vectors,
        amplitudes=inverse[:, 0].copy(),
        conditions=conditions,
        amplitude_errors=conditions.copy(),
        slow={},
    )
    _sharpen(ritz, square, inverse)
    return ritz


def _inverse(vectors: Array) -> Array:
    """X⁻¹. Where H is defective, it is as large as rounding would make it."""
    try:
        return np.linalg.inv(vectors)
    except np.linalg.LinAlgError:
        return np.full_like(vectors, ROUNDOFF**-2)


def _sharpen(ritz: RitzPairs, square: Array, inverse: Array) -> None:
    """Give all their digits to faint amplitudes that are slower than the strong ones.

    Such a mode comes to dominate, as when data lie far from a hot spot. Elimination on a Hessenberg
    matrix keeps the relative accuracy of small entries, where an eigenvalue solver does not.
    """
    rates = ritz.eigenvalues.real
    sizes = np.abs(ritz.amplitudes) / ritz.conditions
    slowest_strong = rates[sizes >= min(_FAINT, sizes.max())].min()
    ritz.slow[int(rates.argmin())] = inverse[rates.argmin()]
    sharpened = []
    for j in np.flatnonzero(rates < slowest_strong).tolist():
        near = square.T / ritz.theta[j] - (1 + _OFFSET) * np.eye(len(square))
        factors = linalg.lu_factor(near.T)
        left = inverse[j]
        for _ in range(2):
            left = linalg.lu_solve(factors, left, trans=1, check_finite=False)
            left = left / (left @ ritz.vectors[:, j])
        if abs(left[0] - ritz.amplitudes[j]) <= _AGREEMENT * ritz.conditions[j]:
            ritz.amplitudes[j] = left[0]
            ritz.slow[j] = left
            sharpened.append(j)
    if sharpened:
        # Rounding mixes the columns of X that lie close together. The old amplitudes undid that.
        mixing = np.array([ritz.slow[j] for j in sharpened]) @ ritz.vectors
        mixing[np.arange(len(sharpened)), sharpened] = 0
        ritz.vectors = ritz.vectors - ritz.vectors[:, sharpened] @ mixing


# A bound that would take this fraction of rtol is replaced by a measurement.
_WORTH_A_SOLVE = 0.05


@dataclass(eq=False)
class Modes:
    """Eigenpairs K φ = λ M φ, with a row for each φ."""

    values: Array
    vectors: Array
    errors: Array
    """For each pair, ‖(λ + σ) (K + σM)⁻¹ M φ - φ‖."""
    shift: float = 0.0
    """The shift σ at which the `errors` were measured."""

    def __getitem__(self, chosen: Array) -> "Modes":
        return Modes(self.values[chosen], self.vectors[chosen], self.errors[chosen], self.shift)


class SolveErrors(NamedTuple):
    """The largest relative errors among the solves of a basis."""

    solver: float
    """The error of the solves against the assembled matrices."""
    assembly: float
    """The error from the rounding of the entries of the assembled matrices."""


class Arnoldi:
    """The Krylov space of S = (K + σM)⁻¹M that starts at w = (K + σM)⁻¹ load. Collective.

    It holds S Vₘ = Vₘ₊₁ H and w = `norm` · v₁, with V M-orthonormal and M-orthogonal to `modes`.
    For symmetric K this is the Lanczos process with full reorthogonalisation. It only ever grows,
    so several solutions can share it. If `precise`, its solves are refined to the last digits.
    `rounding` gives the scale on which the entries of the load were rounded.
    """

    def __init__(
        self,
        pencil: Pencil,
        modes: Modes,
        load: Array,
        shift: float,
        precise: bool = False,
        rounding: Callable[[], Array] | None = None,
    ) -> None:
        self._pencil = pencil
        self._modes = modes
        self.shift = shift
        self.precise = precise
        self._right_side = load
        self._load_rounding = rounding or (lambda: np.abs(load))
        self._rows = np.empty((0, len(load)))
        self._errors: list[SolveErrors] = []
        self._inexact_rtols: list[float] = []
        self._decompositions: dict[int, RitzPairs] = {}
        self.hessenberg = np.zeros((1, 0))
        self.norm: float | None = None
        self.exhausted = False
        self.amplification = 0.0
        """The largest factor by which the relative rounding of the load reaches w."""

    @property
    def size(self) -> int:
        """m, the number of columns of H."""
        return self.hessenberg.shape[1]

    @property
    def vectors(self) -> Array:
        """The rows v₁ … vₘ."""
        return self._rows[: self.size]

    def next_rayleigh_quotient(self, size: int) -> float:
        """The Rayleigh quotient of K for the vector after the first `size`, or 0 if none exists."""
        if not self.hessenberg[size, size - 1]:
            return 0.0
        vector = self._rows[size]
        return abs(
            float(reduce(self._pencil.layout.comm, vector @ (self._pencil.stiffness @ vector)))
        )

    def solve_errors(self, size: int) -> SolveErrors:
        """The errors of the solves behind the first `size` columns, relative to ‖w‖ and to ‖H‖."""
        errors = np.array(self._errors[: size + 1])
        if size:
            columns = np.abs(self.hessenberg[:, :size]).max(axis=0)
            errors[1:] *= columns[:, None] / columns.max()
        return SolveErrors(*errors.max(axis=0, initial=ROUNDOFF))

    def inexact_errors(self, size: int) -> Array:
        """For each column of H, the norm of the error that an inexact solve has left in it."""
        rtols = np.array(self._inexact_rtols[1 : size + 1])
        if not rtols.any():
            return rtols
        columns = self.hessenberg[:, :size]
        # H is taken for tridiagonal, and what that leaves out is an error too.
        square = columns[:size]
        skew = np.linalg.norm(np.triu(square - square.T), axis=0)
        return rtols * np.linalg.norm(columns, axis=0) + skew * (rtols > 0)

    def ritz(self, size: int) -> RitzPairs:
        """The eigenpairs of the first columns of H, the same to the last bit on all ranks."""
        if size not in self._decompositions:
            stiffness = self._pencil.stiffness
            comm = self._pencil.layout.comm
            hessenberg = self.hessenberg[: size + 1, :size]
            ritz = comm.bcast(decompose(hessenberg, self.shift, stiffness.symmetric, self.precise))
            for j, left in ritz.slow.items():
                bound = ritz.conditions[j] * max(1.0, self.amplification)
                # The bound costs nothing. Where it stands in the way, a precise basis follows.
                ritz.amplitude_errors[j] = (
                    self._amplitude_errors(left, ritz.theta[j]) if self.precise else bound
                )
            # An estimate looks back at a somewhat smaller basis, and at none older.
            kept = {m: other for m, other in self._decompositions.items() if 2 * m > size}
            self._decompositions = kept | {size: ritz}
        return self._decompositions[size]

    def _amplitude_errors(self, left: Array, theta: complex) -> float:
        """How far the amplitude of a Ritz pair moves with the rounding of the basis and load."""
        comm = self._pencil.layout.comm
        mass = self._pencil.mass
        # One more product with S is free, and damps the stiff parts that the mode does not have.
        beyond = self.hessenberg[len(left), len(left) - 1] * left[-1] / theta
        left = np.append(left, beyond) if beyond else left
        vectors = self._rows[: len(left)]
        mode = np.abs(left.real @ vectors)
        if np.iscomplexobj(left):
            mode = np.hypot(mode, left.imag @ vectors)
        weighted = np.abs(mass @ mode)
        overlaps = [
            *(np.abs(vector) @ weighted for vector in vectors),
            mode @ self._load_rounding(),
        ]
        *with_vectors, with_load = reduce(comm, overlaps)
        # Rounding in a later vector counts as far as the mode has not yet grown by then.
        grown = np.maximum.accumulate(np.abs(left)) + np.finfo(float).tiny
        with_basis = (grown[0] / grown * with_vectors).max()
        measured = self.amplification * np.linalg.norm(left)
        return float(max(with_basis, min(with_load * abs(theta) / self.norm, measured)))

    def extend(self, solver: ShiftedSolver, inexact_rtol: float = 0.0) -> None:
        """Add one column to H, which may have the relative error `inexact_rtol`."""
        if self.norm is None:
            self.norm = self._append(solver, 0)[-1]
            if self.norm:
                self._measure_load(solver)
        if not self.exhausted:
            column = self._append(solver, self.size + 1, inexact_rtol)
            self.hessenberg = np.column_stack([np.pad(self.hessenberg, ((0, 1), (0, 0))), column])

    def _measure_load(self, solver: ShiftedSolver) -> None:
        comm = self._pencil.layout.comm
        mass = self._pencil.mass
        rounding = self._load_rounding() / self.norm
        square = float(reduce(comm, rounding @ (rounding / mass.diagonal)))
        self.amplification = square**0.5 / self.shift
        # That holds if all of the rounding lay in the slowest mode there could be.
        if self.precise or ROUNDOFF * self.amplification > _WORTH_A_SOLVE * solver.rtol:
            x = solver.solve(self.shift, rounding).x
            self.amplification = float(reduce(comm, x @ (mass @ x))) ** 0.5

    def _append(self, solver: ShiftedSolver, count: int, inexact_rtol: float = 0.0) -> Array:
        comm = self._pencil.layout.comm
        if count == len(self._rows):
            self._rows = with_more_room(comm, self._rows)
        w, error, of_assembly, inexact_rtol = solver.solve(
            self.shift, self._right_side, self.precise, inexact_rtol
        )
        self._errors.append(SolveErrors(error, of_assembly))
        self._inexact_rtols.append(inexact_rtol)
        # In odd units the square of w could leave the floats. A power of two rounds nothing.
        scale = power_of_two(largest(comm, w))
        w /= scale
        column, norm, product = orthogonalise(
            self._pencil.mass, w, [self._modes.vectors, self._rows[:count]]
        )
        self.exhausted = norm == 0
        if norm:
            np.divide(w, norm, out=self._rows[count])
            self._right_side = product / norm
        return scale * np.append(column, norm)
