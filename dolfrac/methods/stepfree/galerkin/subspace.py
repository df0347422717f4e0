"""A growing basis, split by field, with the projections of all matrices and loads on it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dolfrac.algebra.matrix import AccurateProduct, Matrix
from dolfrac.algebra.orthogonal import orthogonalise, orthonormal, with_more_room
from dolfrac.algebra.system import DofLayout
from dolfrac.checks import Array
from dolfrac.methods.stepfree.galerkin.projected_system import ProjectedSystem
from dolfrac.methods.stepfree.galerkin.transform import LaplaceSystem
from dolfrac.parallel import largest, reduce
from dolfrac.scalar.floats import power_of_two

# A residual is known by this many random sums for each field, which give its norm to about 20%.
_SKETCH = 48
# A vector times this rounds differently in every product, which measures the rounding.
_RESCALING = 0.7390851332151607
# A field is a constraint on the others if its coupling to them is this many times its own term.
_CONSTRAINT = 1e3
# A vector that only keeps the projected system regular is left out if it has no more than this that
# is new.
_REPEATED = 1e-6

Product = Callable[[Array], Array]


class _Products(NamedTuple):
    """The products A x and Aᵀx. The second is None for a symmetric matrix."""

    forward: Product
    transposed: Product | None


class _Projections:
    """V Aⱼ Vᵀ and V b in one arithmetic. Each vector is scaled by `factor` for its products."""

    def __init__(self, products: list[_Products], loads: Array, factor: float = 1.0) -> None:
        self.products = products
        self.factor = factor
        self.matrices = np.empty((len(products), 0, 0))
        self.loads = np.empty((len(loads), 0))

    def append(self, columns: Array, rows: Array, loads: Array) -> None:
        """Add a last column and row to each matrix, and an entry to each load."""
        self.matrices = np.pad(self.matrices, [(0, 0), (0, 1), (0, 1)])
        self.matrices[:, -1, :] = rows
        self.matrices[:, :, -1] = columns
        self.loads = np.column_stack([self.loads, loads])


class Subspace:
    """A growing basis of M-orthonormal rows V, each within one field. All calls are collective."""

    def __init__(self, layout: DofLayout, mass: Matrix, transform: LaplaceSystem) -> None:
        self._layout = layout
        self._mass = mass
        self._transform = transform
        self._rows = np.empty((0, mass.rows))
        self._row_fields = np.empty(0, dtype=int)
        self._excluded = orthonormal(mass, layout.gauge.constants if layout.gauge else [])
        """The constants that the matrices annihilate, to which the basis is orthogonal."""
        self.precise = False
        """Whether products have extended precision."""

        # The sketch is a CountSketch: each unknown goes with a random sign into one sum of its
        # field.
        rng = np.random.default_rng(layout.comm.rank)
        fields = layout.fields
        buckets = _SKETCH * fields.argmax(axis=0) + rng.integers(_SKETCH, size=mass.rows)
        signs = rng.choice([-1.0, 1.0], mass.rows) / np.sqrt(mass.diagonal)
        shape = (_SKETCH * len(fields), mass.rows)
        self._sketch = sparse.csr_array((signs, (buckets, np.arange(mass.rows))), shape=shape)
        noise = rng.standard_normal(mass.rows) / np.sqrt(mass.diagonal * layout.size)
        blocks = [[self._sketch @ (A @ (noise * f)) for f in fields] for A in transform.matrices]
        self._block_sketches = reduce(layout.comm, blocks)
        self._load_sketches = reduce(layout.comm, [self._sketch @ b for b in transform.loads])
        self._sketches = np.empty((len(transform.matrices), 0, shape[0]))

        self._ordinary = [
            _Products(A.__matmul__, None if A.symmetric else A.transposed_product)
            for A in transform.matrices
        ]
        self._best = _Projections(self._ordinary, transform.loads)
        self._comparisons = [_Projections(self._ordinary, transform.loads, _RESCALING)]
        """Projections that round otherwise. Their differences from the best sample rounding."""

    @property
    def size(self) -> int:
        """The number of basis vectors."""
        return len(self._row_fields)

    @property
    def vectors(self) -> Array:
        """The basis vectors, as rows."""
        return self._rows[: self.size]

    def projected_system(self) -> ProjectedSystem:
        """The projected system as it is now. Not collective."""
        best = self._best
        return ProjectedSystem(
            transform=self._transform,
            fields=np.equal.outer(np.arange(len(self._layout.fields)), self._row_fields),
            matrices=best.matrices,
            loads=best.loads,
            matrix_errors=np.array([other.matrices - best.matrices for other in self._comparisons]),
            load_errors=np.array([other.loads - best.loads for other in self._comparisons]),
            sketches=self._sketches,
            load_sketches=self._load_sketches,
            block_sketches=self._block_sketches,
        )

    def residual(self, of_loads: Array, of_matrices: Array) -> Array:
        """Σ of_loads[l] bₗ - Σ Aⱼ Vᵀ of_matrices[j]."""
        total = of_loads @ self._transform.loads
        vectors = self._rows[: of_matrices.shape[1]]
        for products, x in zip(self._best.products, of_matrices @ vectors, strict=True):
            total -= products.forward(x)
        return total

    def extend(self, x: Array, matrix: Matrix | None = None) -> None:
        """Add each field of x. With the `matrix` T(σ), add what keeps a saddle point regular."""
        several = len(self._layout.fields) > 1
        for number, field in enumerate(self._layout.fields):
            if self._append(x * field, number, 0.0) and several and matrix is not None:
                self._add_supremizers(self.vectors[-1], field, matrix)

    def use_extended_precision(self) -> None:
        """Project again, with products in extended precision."""
        self.precise = True
        loads = self._transform.loads
        accurate = [_accurate(A) for A in self._transform.matrices]
        self._best = _Projections(accurate, loads)
        # The ordinary precision stays, since its rounding is like that of the assembled matrices.
        self._comparisons = [
            _Projections(accurate, loads, _RESCALING),
            _Projections(self._ordinary, loads),
        ]
        self._sketches = self._sketches[:, :0]
        for number in range(self.size):
            self._project(number)

    def _add_supremizers(self, constraint: Array, field: Array, matrix: Matrix) -> None:
        """Keep a saddle point inf-sup stable: a pressure needs a velocity that it does work on."""
        diagonal = np.abs(matrix.diagonal)
        inverse = np.divide(~field, diagonal, out=np.zeros(len(field)), where=diagonal > 0)
        forward = matrix @ constraint
        back = matrix.transposed_product(constraint)
        sums = [np.abs(forward * back) @ inverse, constraint @ forward]
        coupling, own_term = np.abs(reduce(self._layout.comm, sums))
        if coupling > _CONSTRAINT * own_term:
            for image in [forward] if matrix.symmetric else [forward, back]:
                for number, other in enumerate(self._layout.fields):
                    self._append(image * inverse * other, number, _REPEATED)

    def _append(self, w: Array, field: int, repeated: float) -> bool:
        comm = self._layout.comm
        count = self.size
        w /= power_of_two(largest(comm, w))
        along, norm, _ = orthogonalise(self._mass, w, [self._excluded, self.vectors])
        if not norm > repeated * np.linalg.norm(along):
            return False
        if count == len(self._rows):
            self._rows = with_more_room(comm, self._rows)
        self._rows[count] = w / norm
        self._row_fields = np.append(self._row_fields, field)
        self._project(count)
        return True

    def _project(self, number: int) -> None:
        """Add a row and a column to all projections, for the vector with this number."""
        comm = self._layout.comm
        vectors = self._rows[: number + 1]
        all_projections = [self._best, *self._comparisons]
        borders = []
        loads = []
        sketches = []
        for projections in all_projections:
            factor = projections.factor
            scaled = factor * vectors[-1]
            loads.append(self._transform.loads @ scaled / factor)
            for forward, transposed in projections.products:
                image = forward(scaled)
                column = vectors @ image
                row = column if transposed is None else vectors @ transposed(scaled)
                borders.append(np.array([column, row]) / factor)
                if projections is self._best:
                    sketches.append(self._sketch @ image)
        # One reduction serves all projections.
        summed = reduce(comm, borders).reshape(len(all_projections), -1, 2, len(vectors))
        for projections, border, load in zip(
            all_projections, summed, reduce(comm, loads), strict=True
        ):
            projections.append(columns=border[:, 0], rows=border[:, 1], loads=load)
        self._sketches = np.concatenate([self._sketches, reduce(comm, sketches)[:, None]], axis=1)


def _accurate(matrix: Matrix) -> _Products:
    transposed = None if matrix.symmetric else AccurateProduct(matrix.transposed())
    return _Products(AccurateProduct(matrix), transposed)
