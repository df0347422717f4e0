"""M-orthonormal sets of distributed vectors, and the Arnoldi process that grows them."""

import numpy as np

from dolfrac.algebra.shifted import ShiftedSolver
from dolfrac.algebra.system import Pencil
from dolfrac.checks import Array
from dolfrac.parallel import largest, reduce, require_memory


class Modes:
    """Eigenpairs K φ = λ M φ, with a row for each φ."""

    def __init__(self, values: Array, vectors: Array) -> None:
        self.values, self.vectors = values, vectors


def null_modes(pencil: Pencil) -> Modes:
    """The rigid modes that K and Kᵀ both annihilate. Collective.

    Rounding in K moves their eigenvalue off zero, which would lose mass at late times, so they
    are kept out of the Krylov space.
    """
    stiffness, comm = pencil.stiffness, pencil.layout.comm
    vectors = np.empty((0, stiffness.rows))
    scale = np.abs(stiffness.diagonal) + np.finfo(float).tiny
    for mode in pencil.layout.rigid_modes():
        size = largest(comm, mode)
        products = (stiffness.__matmul__, stiffness.transposed_product)
        if all(largest(comm, product(mode) / scale) < 3e-14 * size for product in products):
            _, norm, _ = orthogonalise(pencil, mode, [vectors])
            if norm:
                vectors = np.vstack([vectors, mode / norm])
    return Modes(np.zeros(len(vectors)), vectors)


def orthogonalise(pencil: Pencil, w: Array, blocks: list[Array]) -> tuple[Array, float, Array]:
    """Make w M-orthogonal to the rows of `blocks`, in place. Collective.

    Returns the coefficients along the last block, the norm of what is left, and M times that.
    The norm is zero if only rounding is left.
    """
    comm, total, squares = pencil.layout.comm, np.zeros(len(blocks[-1])), []
    ends = np.cumsum([len(block) for block in blocks])
    for _ in range(2 if ends[-1] else 0):
        product = pencil.mass @ w
        dots = reduce(comm, np.concatenate([*(block @ product for block in blocks), [w @ product]]))
        *parts, square = np.split(dots, ends)
        squares.append(square[0])
        for block, part in zip(blocks, parts, strict=True):
            if len(block):
                w -= part @ block
        total += parts[-1]
    product = pencil.mass @ w
    left = float(reduce(comm, w @ product))
    if squares and (left < 1e-32 * squares[0] or left < 0.01 * squares[1]):
        left = 0.0
    return total, left**0.5, product


class Arnoldi:
    """The Krylov space of S = (K + σM)⁻¹M that starts at w = (K + σM)⁻¹ load. Collective.

    It holds S Vₘ = Vₘ₊₁ H and w = `norm` · v₁, with V M-orthonormal and M-orthogonal to `modes`.
    For symmetric K this is the Lanczos process with full reorthogonalisation. It only ever grows,
    so several solutions can share it.
    """

    def __init__(self, pencil: Pencil, modes: Modes, load: Array, shift: float) -> None:
        self._pencil, self._modes, self.shift = pencil, modes, shift
        self._right_side = load
        self._rows = np.empty((0, len(load)))
        self.hessenberg = np.zeros((1, 0))
        self.norm: float | None = None
        self.exhausted = False

    @property
    def size(self) -> int:
        """m, the number of columns of H."""
        return self.hessenberg.shape[1]

    @property
    def vectors(self) -> Array:
        """The rows v₁ … vₘ."""
        return self._rows[: self.size]

    def extend(self, solver: ShiftedSolver) -> None:
        """Add one column to H."""
        if self.norm is None:
            self.norm = self._append(solver, 0)[-1]
        if not self.exhausted:
            column = self._append(solver, self.size + 1)
            self.hessenberg = np.column_stack([np.pad(self.hessenberg, ((0, 1), (0, 0))), column])

    def _append(self, solver: ShiftedSolver, count: int) -> Array:
        if count == len(self._rows):
            capacity, length = max(24, count * 3 // 2), self._rows.shape[1]
            require_memory(
                self._pencil.layout.comm,
                8.0 * capacity * length,
                f"a Krylov basis of {capacity} vectors",
                "use more nodes, a larger rtol or fewer decades of time",
            )
            rows = np.empty((capacity, length))
            rows[:count] = self._rows
            self._rows = rows
        w = solver.solve(self.shift, self._right_side)
        column, norm, product = orthogonalise(
            self._pencil, w, [self._modes.vectors, self._rows[:count]]
        )
        self.exhausted = norm == 0
        if norm:
            np.divide(w, norm, out=self._rows[count])
            self._right_side = product / norm
        return np.append(column, norm)
