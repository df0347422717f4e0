"""A small system as its own projection: all unknowns, in an order that makes T(z) banded.

It needs no basis. The matrices at many points z stand along the diagonal of one banded matrix,
which LAPACK factorises in one call. This is for one rank alone, so nothing is gathered.
"""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import zgbtrf, zgbtrs
from scipy.sparse.csgraph import reverse_cuthill_mckee

from dolfrac.algebra.matrix import accurate_product, bit_slices
from dolfrac.algebra.options import Options
from dolfrac.algebra.system import System
from dolfrac.checks import Array
from dolfrac.methods.stepfree.galerkin.projected_system import NodeSolutions, ProjectedSystem
from dolfrac.methods.stepfree.galerkin.transform import LaplaceSystem
from dolfrac.scalar.floats import ROUNDOFF

# Up to this many unknowns, and this many times the square of the bandwidth, a factorisation at each
# node of a contour is cheaper than a Krylov basis.
_MOST_UNKNOWNS = 500
_MOST_WORK = 2.5e4
# The slope of log det T is a difference over this relative change of z.
_DIFFERENCE_STEP = 1e-6


class _Factors(NamedTuple):
    """The banded LU factors of T at some nodes, after scaling its rows and columns."""

    bands: Array
    pivots: Array
    rows: Array
    columns: Array
    singular: Array
    """True at the nodes where T is singular or not finite, and so has no factors."""


@dataclass(frozen=True)
class BandedSystem(ProjectedSystem):
    """A banded `ProjectedSystem` whose coordinates are the unknowns themselves. Not collective."""

    width: int
    """The width of the band on each side of the diagonal."""
    mass_diagonal: Array
    """The diagonal of the mass matrix, which gives the L2 norm within a small factor."""
    precise: bool = False
    """Whether solutions are refined with residuals in extended precision."""

    is_complete = True

    @property
    def entries(self) -> int:
        """The number of entries in the factors of T at one node."""
        return self.size * (3 * self.width + 1)

    @cached_property
    def _norm_weights(self) -> Array:
        return self._membership * self.mass_diagonal[:, None]

    def solve(self, z: Array, with_errors: bool = True) -> NodeSolutions:
        """y(z) for each signal. It is not finite where the system is singular."""
        coefficients = self.transform.coefficients(z)
        b = self.transform.factors(z, coefficients) @ self.loads
        inverse = self._inverse(coefficients)
        y = inverse(b)
        corrections = []
        if self.precise:
            corrections.append(inverse(b - self._applied(coefficients, y)))
            y += corrections[0]
        if not with_errors:
            return NodeSolutions(y, np.empty(0))
        residual = b - self._applied(coefficients, y)
        if (noise := self.transform.coefficient_errors(z)).any():
            residual += self.transform.factors(z, noise) @ self.loads - self._applied(noise, y)
        return NodeSolutions(y, np.array([inverse(residual), *corrections]))

    @cached_property
    def _stacked(self) -> Any:
        return sparse.csr_array(self.matrices.reshape(-1, self.size))

    @cached_property
    def _slices(self) -> list[Any]:
        rows = self.matrices.reshape(-1, self.size)
        tops = np.abs(rows).max(axis=1, keepdims=True)
        return [sparse.csr_array(part) for part in bit_slices(rows, tops)]

    def _applied(self, coefficients: Array, y: Array) -> Array:
        """Σ cⱼ Aⱼ y at each node."""
        columns = np.ascontiguousarray(y.reshape(-1, self.size).T).view(float)
        if self.precise:
            products = accurate_product(self._slices, columns, np.abs(columns).max(axis=0))
        else:
            products = self._stacked @ columns
        by_matrix = products.view(complex).reshape(-1, self.size, *y.shape[:2])
        return np.einsum("kj,jnks->ksn", coefficients, by_matrix)

    @cached_property
    def _band_rows(self) -> Array:
        """For each column and each place in LAPACK's band format, the row that stands there."""
        return np.arange(self.size)[:, None] + np.arange(-2 * self.width, self.width + 1)

    @cached_property
    def _bands(self) -> Array:
        """Each Aⱼ in LAPACK's band format, flattened."""
        rows = self._band_rows
        entries = self.matrices[:, rows % self.size, np.arange(self.size)[:, None]]
        return (entries * ((rows >= 0) & (rows < self.size))).reshape(len(entries), -1) + 0j

    def _factors(self, coefficients: Array) -> _Factors:
        # One matrix that is singular or not finite would spoil all those after it.
        singular = ~np.isfinite(coefficients).all(axis=1)
        coefficients = np.where(singular[:, None], 1, coefficients)
        rows, columns = self.scaling(coefficients)
        bands = (coefficients @ self._bands).reshape(-1, *self._band_rows.shape)
        bands *= rows[:, self._band_rows % self.size] * columns[..., None]
        stacked = bands.reshape(-1, bands.shape[-1]).T
        factors, pivots, _ = zgbtrf(stacked, self.width, self.width, overwrite_ab=True)
        is_zero = factors[2 * self.width] == 0
        factors[2 * self.width, is_zero] = 1
        singular |= is_zero.reshape(-1, self.size).any(axis=1)
        return _Factors(factors, pivots, rows, columns, singular)

    def _inverse(self, coefficients: Array) -> Callable[[Array], Array]:
        return functools.partial(self._substituted, self._factors(coefficients), False)

    def _substituted(self, factors: _Factors, transposed: bool, b: Array) -> Array:
        """T⁻¹b or T⁻ᵀb, by node and right side."""
        scales = factors.rows, factors.columns
        before, after = scales[::-1] if transposed else scales
        scaled = np.where(factors.singular[:, None, None], 0, before[:, None] * b)
        nodes, count = scaled.shape[:2]
        sides = scaled.transpose(1, 0, 2).reshape(count, -1).T
        width = self.width
        x = zgbtrs(factors.bands, width, width, sides, factors.pivots, trans=int(transposed))[0]
        y = x.T.reshape(count, nodes, self.size).transpose(1, 0, 2) * after[:, None]
        y[factors.singular] = np.nan
        return y

    def solve_with_adjoints(self, z: Array, loads: Array) -> tuple[Array, Array]:
        """y(z) for each signal, and T(z)⁻ᵀ times each of some loads."""
        coefficients = self.transform.coefficients(z)
        factors = self._factors(coefficients)
        b = self.transform.factors(z, coefficients) @ self.loads
        return self._substituted(factors, False, b), self._substituted(factors, True, loads + 0j)

    def log_determinant(self, coefficients: Array, changes: Array) -> Array:
        """Two rows: log det T up to multiples of 2πi, and its slope for changing coefficients."""
        factors = self._factors(
            np.vstack([coefficients, coefficients + _DIFFERENCE_STEP * changes])
        )
        is_swapped = factors.pivots != np.arange(len(factors.pivots))
        pivots = np.where(is_swapped, -1, 1) * factors.bands[2 * self.width]
        logarithms = np.log(pivots.reshape(-1, self.size) / factors.rows).sum(axis=1)
        logarithms[factors.singular] = np.nan
        here, beside = np.split(logarithms - np.log(factors.columns).sum(axis=1), 2)
        return np.array([here, np.log(np.exp(beside - here)) / _DIFFERENCE_STEP])


class WholeSpace:
    """The whole space in the role of a `Subspace`: the unit vectors, in the order of the band."""

    def __init__(self, system: System, transform: LaplaceSystem, matrices: Array) -> None:
        pattern = sparse.csr_array(matrices.any(axis=0))
        order = reverse_cuthill_mckee(pattern)
        matrices = np.ascontiguousarray(matrices[:, order][:, :, order])
        self.size = len(order)
        self.vectors = np.eye(self.size)[order]
        signs = np.random.default_rng(0).uniform(-1, 1, matrices.shape[1:])
        none = np.empty(0)
        self._system = BandedSystem(
            transform=transform,
            fields=system.layout.fields[:, order],
            matrices=matrices,
            loads=transform.loads[:, order],
            matrix_errors=(ROUNDOFF * signs * matrices)[None],
            load_errors=none,
            sketches=none,
            load_sketches=none,
            block_sketches=none,
            width=int(np.abs(np.subtract(*matrices.any(axis=0).nonzero())).max(initial=0)),
            mass_diagonal=system.mass.free.diagonal[order],
        )

    @classmethod
    def if_small(
        cls, system: System, transform: LaplaceSystem, options: Options
    ) -> "WholeSpace | None":
        """The whole space of a small system on one rank.

        None for a system that is large, or has no load, a gauge, a power or the user's own solver.
        """
        layout = system.layout
        is_small = layout.comm.size == 1 and layout.size <= _MOST_UNKNOWNS and not system.has_powers
        if options or layout.gauge or not is_small or not len(transform.loads):
            return None
        space = cls(system, transform, np.array([A.dense() for A in transform.matrices]))
        return space if space.size * space._system.width**2 <= _MOST_WORK else None

    @property
    def precise(self) -> bool:
        """Whether residuals have extended precision."""
        return self._system.precise

    def use_extended_precision(self) -> None:
        """Compute residuals in extended precision from now on."""
        self._system = dataclasses.replace(self._system, precise=True)

    def projected_system(self) -> BandedSystem:
        """The banded system, which is its own projection."""
        return self._system
