"""The projected system, which is dense and small, at points z. Nothing here is collective."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, zgetrf, zgetrs
from scipy.sparse.csgraph import shortest_path

from dolfrac.algebra.scaling import Scaling, curtis_reid_scaling
from dolfrac.checks import Array
from dolfrac.methods.stepfree.galerkin.transform import LaplaceSystem

# Rounding moves an eigenvalue by no more than this fraction of the diagonal.
_ROUNDING = 1e-13
# Below this norm, squares may have left the floats.
_LEAST_NORM = 1e-140


class NodeSolutions(NamedTuple):
    """The solution at some nodes. The last three axes count nodes, signals and vectors."""

    y: Array
    errors: Array
    """The change of y under each sample of the rounding."""


@dataclass(frozen=True)
class ProjectedSystem:
    """The projections V Aⱼ Vᵀ and V b, samples of their rounding, and sketches of Aⱼ Vᵀ and b."""

    transform: LaplaceSystem
    fields: Array
    """For each field, a row that is true at its vectors."""
    matrices: Array
    loads: Array
    matrix_errors: Array
    load_errors: Array
    sketches: Array
    """Random sketches of Aⱼ Vᵀ, by matrix, vector and sum. The sums of one field are adjacent."""
    load_sketches: Array
    block_sketches: Array
    """Random sketches of each Aⱼ times one random unit vector in each field."""

    is_complete = False
    """Whether the vectors span all unknowns."""

    @property
    def size(self) -> int:
        """The number of vectors."""
        return self.fields.shape[1]

    @property
    def entries(self) -> int:
        """The number of entries in the factors of T at one node."""
        return self.size**2

    def leading(self, size: int) -> "ProjectedSystem":
        """The projected system for the first `size` vectors alone."""
        if size == self.size:
            return self
        return dataclasses.replace(
            self,
            fields=self.fields[:, :size],
            matrices=np.ascontiguousarray(self.matrices[..., :size, :size]),
            loads=self.loads[..., :size],
            matrix_errors=np.ascontiguousarray(self.matrix_errors[..., :size, :size]),
            load_errors=self.load_errors[..., :size],
            sketches=self.sketches[:, :size],
        )

    @cached_property
    def _diagonal_blocks(self) -> list[tuple[Array, "ProjectedSystem"]]:
        """If T is block triangular, as in a decay chain: the vectors and the system of each block.

        Each depends only on those before it.
        """
        coupled = self.fields @ self._block_sizes.any(axis=0)
        reaches = np.isfinite(shortest_path(coupled, unweighted=True))
        groups = np.unique(reaches & reaches.T, axis=0)
        groups = groups[(groups @ self.fields).any(axis=1)]
        if len(groups) < 2:
            return []
        blocks = []
        for group in groups[(groups @ reaches).sum(axis=1).argsort()]:
            chosen = np.flatnonzero(group @ self.fields)
            matrices = np.ascontiguousarray(self.matrices[:, chosen][:, :, chosen])
            fields = self.fields[group][:, chosen]
            blocks.append((chosen, dataclasses.replace(self, fields=fields, matrices=matrices)))
        return blocks

    def field_norms(self, y: Array) -> Array:
        """The norm of each field, in place of the last axis."""
        parts = 2 if np.iscomplexobj(y) else 1
        rows = (
            np.ascontiguousarray(y)
            .view(float)
            .reshape(math.prod(y.shape[:-1]), -1 if y.size else 0)
        )
        weights = np.repeat(self._norm_weights, parts, axis=0)
        with np.errstate(all="ignore"):
            norms = np.sqrt(rows**2 @ weights)
        if not (norms.min(initial=1.0) > _LEAST_NORM and norms.max(initial=1.0) < np.inf):
            scales = np.abs(rows).max(axis=1, keepdims=True, initial=np.finfo(float).tiny)
            norms = scales * np.sqrt((rows / scales) ** 2 @ weights)
        return norms.reshape(*y.shape[:-1], len(self.fields))

    @cached_property
    def _norm_weights(self) -> Array:
        """For each vector and field, the weight of its squared coordinate in the squared norm."""
        return self._membership

    def matrix(self, coefficients: Array) -> tuple[Array, Scaling]:
        """T for each row of coefficients, scaled so that units do not matter, and the scales."""
        T = combined(coefficients, self.matrices)
        scaling = self.scaling(coefficients)
        if len(self.fields) > 1:
            T *= scaling.columns[:, None]
        T *= scaling.rows[..., None]
        return T, scaling

    def scaling(self, coefficients: Array) -> Scaling:
        """The scales of the rows and of the columns of T, for each row of coefficients."""
        moduli = np.abs(coefficients)
        of_fields = np.ones((len(moduli), 1))
        if len(self.fields) > 1:
            of_fields = curtis_reid_scaling(np.tensordot(moduli, self._field_sizes, axes=1)).columns
        sizes = (np.tensordot(moduli, self._block_sizes, axes=1) * of_fields[:, None]).max(axis=-1)
        return Scaling(1 / (sizes + np.finfo(float).tiny), of_fields @ self._membership.T)

    @cached_property
    def _membership(self) -> Array:
        """For each vector, a row that is 1 at its field."""
        return np.ascontiguousarray(self.fields.T, dtype=float)

    @cached_property
    def _field_sizes(self) -> Array:
        """The largest entry of each matrix, in the rows of each field and the columns of each."""
        sizes = self._block_sizes
        return np.stack([sizes[:, field].max(axis=1, initial=0.0) for field in self.fields], axis=1)

    @cached_property
    def _block_sizes(self) -> Array:
        """The largest entry of each matrix, in each row and the columns of each field."""
        sizes = np.abs(self.matrices)
        return np.stack([sizes[..., field].max(axis=-1, initial=0.0) for field in self.fields], -1)

    def solve(self, z: Array, with_errors: bool = True) -> NodeSolutions:
        """y(z) for each signal. It is not finite where the system is singular."""
        coefficients = self.transform.coefficients(z)
        factors = self.transform.factors(z, coefficients)
        b = factors @ self.loads
        if not self.size:
            return NodeSolutions(b, np.array([b] * len(self.load_errors)))
        inverse = self._inverse(coefficients)

        def residual(y: Array) -> Array:
            return b - _applied(coefficients, self.matrices.transpose(0, 2, 1), y)

        y = inverse(b)
        if self.modes is not None:
            # Eigenvalues are rounded on the scale of the largest.
            y += inverse(residual(y))
        if not with_errors:
            return NodeSolutions(y, np.empty(0))
        unrefined = residual(y)
        if (noise := self.transform.coefficient_errors(z)).any():
            unrefined += self.transform.factors(z, noise) @ self.loads
            unrefined -= _applied(noise, self.matrices.transpose(0, 2, 1), y)
        errors = []
        for of_loads, of_matrices in zip(self.load_errors, self.matrix_errors, strict=True):
            perturbation = factors @ of_loads - _applied(
                coefficients, of_matrices.transpose(0, 2, 1), y
            )
            errors.append(inverse(perturbation + unrefined))
        return NodeSolutions(y, np.array(errors))

    @cached_property
    def modes(self) -> tuple[Array, Array] | None:
        """The eigenvalues and eigenvectors of K, where they make every T(z) diagonal."""
        return None if self.transform.proportions is None else np.linalg.eigh(self.matrices[0])

    def _diagonal(self, coefficients: Array) -> Array:
        """T in the basis of the `modes`, for each row of coefficients."""
        assert self.modes is not None
        of_mass, of_stiffness = (coefficients @ self.transform.proportions).T[..., None]
        return of_mass + of_stiffness * self.modes[0]

    def _inverse(self, coefficients: Array) -> Callable[[Array], Array]:
        """The call that applies T⁻¹ to right sides, by node and signal."""
        if self.modes is not None:
            vectors = self.modes[1]
            diagonal = self._diagonal(coefficients)[:, None]
            return lambda b: times_real(times_real(b, vectors) / diagonal, vectors.T)
        if len(self.fields) > 1 and self._diagonal_blocks:
            return self._substitution(coefficients)
        # The transpose has the layout that LAPACK wants, and needs no copy. Its pivots do not
        # depend on the scales of the rows of T.
        T, columns = combined(coefficients, self.matrices), np.ones((1, 1))
        if len(self.fields) > 1:
            columns = self.scaling(coefficients).columns
            T.view(float)[:] *= columns.repeat(2, axis=1)[:, None]
        factors = [zgetrf(matrix.T, overwrite_a=True)[:2] for matrix in T]

        def inverse(b: Array) -> Array:
            pairs = zip(factors, b, strict=True)
            return columns[:, None] * np.array(
                [zgetrs(*lu, side.T, trans=1)[0].T for lu, side in pairs]
            )

        return inverse

    def _substitution(self, coefficients: Array) -> Callable[[Array], Array]:
        """The call that applies T⁻¹ by block substitution, for a block triangular T."""
        inverses = [block._inverse(coefficients) for _, block in self._diagonal_blocks]

        def inverse(b: Array) -> Array:
            y = np.zeros_like(b)
            for (chosen, _), of_block, couplings in zip(
                self._diagonal_blocks, inverses, self._couplings, strict=True
            ):
                known = (coefficients[:, j, None, None] * times_real(y, A) for j, A in couplings)
                y[..., chosen] = of_block(b[..., chosen] - sum(known))
            return y

        return inverse

    @cached_property
    def _couplings(self) -> list[list[tuple[int, Array]]]:
        """For each block, the matrices that reach beyond it, each with its transposed rows."""
        return [
            [
                (j, np.ascontiguousarray(A[chosen].T))
                for j, A in enumerate(self.matrices)
                if np.delete(A[chosen], chosen, axis=1).any()
            ]
            for chosen, _ in self._diagonal_blocks
        ]

    def log_determinant(self, coefficients: Array, changes: Array) -> Array:
        """Two rows: log det T up to multiples of 2πi, and its slope for changing coefficients."""
        if self.modes is not None:
            diagonal = self._diagonal(coefficients)
            slopes = self._diagonal(changes)
            return np.array([np.log(diagonal).sum(axis=1), (slopes / diagonal).sum(axis=1)])
        if len(self.fields) > 1 and self._diagonal_blocks:
            blocks = self._diagonal_blocks
            return np.sum([block.log_determinant(coefficients, changes) for _, block in blocks], 0)
        T, (rows, columns) = self.matrix(coefficients)
        sign, size = np.linalg.slogdet(T)
        scales = np.log(rows).sum(axis=1) + np.log(columns).sum(axis=1)
        change = rows[..., None] * combined(changes, self.matrices) * columns[:, None]
        slopes = np.trace(_divided(T, change), axis1=1, axis2=2)
        return np.array([size - scales + 1j * np.angle(sign), slopes])

    def is_definite(self, z: float) -> bool:
        """Whether T(z) is positive definite, and all matrices but K are semidefinite."""
        if not self._derivatives_are_semidefinite:
            return False
        coefficients = self.transform.coefficients(np.array(z)).real
        return _has_cholesky_factor(np.tensordot(coefficients, self.matrices, axes=1), -_ROUNDING)

    @cached_property
    def _derivatives_are_semidefinite(self) -> bool:
        symmetric = self.transform.symmetric
        return symmetric and all(_has_cholesky_factor(A, _ROUNDING) for A in self.matrices[1:])

    def beside_matrix(self, z: float, matrices: Array) -> Array:
        """T(z)⁻¹ Σ cⱼ(z) Bⱼ, in the scaling of T."""
        coefficients = self.transform.coefficients(np.array([z + 0j]))
        T, (rows, columns) = self.matrix(coefficients)
        return _divided(T, rows[..., None] * combined(coefficients, matrices) * columns)[0]

    def residuals(self, z: Array, y: Array) -> tuple[Array, Array]:
        """The sketches of the loads and of the residuals, by node, signal, field and sum."""
        coefficients = self.transform.coefficients(z)
        loads = self.transform.factors(z, coefficients) @ self.load_sketches
        shape = (*y.shape[:2], len(self.fields), -1)
        residuals = loads - _applied(coefficients, self.sketches, y)
        return loads.reshape(shape), residuals.reshape(shape)

    def block_sizes(self, z: Array) -> Array:
        """For each z, the size of T in the rows of each field and the columns of each."""
        sums = np.tensordot(self.transform.coefficients(z), self.block_sketches, axes=1)
        count = len(self.fields)
        return np.abs(sums.reshape(len(z), count, count, -1)).max(axis=-1).transpose(0, 2, 1)


def _has_cholesky_factor(matrix: Array, lift: float) -> bool:
    """Whether a symmetric matrix is definite once its diagonal has grown by the fraction `lift`."""
    lifted = matrix + np.diag(lift * matrix.diagonal() + np.finfo(float).tiny)
    return bool(np.isfinite(lifted).all()) and not dpotrf(lifted, overwrite_a=True)[1]


def combined(coefficients: Array, matrices: Array) -> Array:
    """Σ cⱼ Aⱼ for each row of complex coefficients, without complex copies of the Aⱼ."""
    flat = matrices.reshape(len(matrices), -1)
    # Each entry gets its real and its imaginary part side by side, which is how NumPy stores them.
    parts = np.stack([coefficients.real, coefficients.imag], axis=-1)
    total = (flat.T @ parts).view(complex)
    return total.reshape(-1, *matrices.shape[1:])


def _applied(coefficients: Array, matrices: Array, y: Array) -> Any:
    """Σ cⱼ y Aⱼ at each node."""
    return sum(
        c[:, None, None] * times_real(y, A) for c, A in zip(coefficients.T, matrices, strict=True)
    )


def times_real(y: Array, matrix: Array) -> Array:
    """Complex rows times a real matrix."""
    rows = y.reshape(y.shape[0] * y.shape[1], y.shape[2])
    real, imaginary = np.split(np.vstack([rows.real, rows.imag]) @ matrix, 2)
    return (real + 1j * imaginary).reshape(*y.shape[:2], matrix.shape[1])


def _divided(matrices: Array, others: Array) -> Array:
    """A⁻¹B for each pair. An explicit inverse would square the effect of the rounding."""
    try:
        return np.linalg.solve(matrices, others)
    except np.linalg.LinAlgError:
        return np.full_like(others, np.nan)
