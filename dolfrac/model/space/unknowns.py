"""The numbering of free and Dirichlet unknowns, and the assembly of vectors into it."""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from dolfrac.algebra.matrix import Matrix, SplitMatrix
from dolfrac.algebra.system import DofLayout, FieldBlock
from dolfrac.checks import Array
from dolfrac.geometry.cells import bounding_box, sum_over_ranks
from dolfrac.model.space.coarse import blocks_of, coarse_space
from dolfrac.model.space.fields import degree_of, fields_of, is_nodal
from dolfrac.model.symbolic.forms import refresh_ghosts
from dolfrac.parallel import anywhere, shared_comm


class Unknowns:
    """Translates between DOLFINx's local arrays and states. All calls are collective."""

    def __init__(self, V: fem.FunctionSpace, marked: Array) -> None:
        """Number the unknowns of V. `marked` is true at local entries that any rank holds fixed."""
        self.V = V
        self.comm = shared_comm(V.mesh.comm)
        self.block = V.dofmap.index_map_bs
        constrained = marked[: V.dofmap.index_map.size_local * self.block]
        self.order = np.argsort(constrained, kind="stable").astype(np.int32)
        """The local entry of each position in a state."""
        self.free, self.fixed = np.split(self.order, [np.count_nonzero(~constrained)])
        self.size = self.comm.allreduce(len(self.free))
        nodes = constrained.reshape(-1, self.block)
        mixed = anywhere(self.comm, (nodes.any(axis=1) != nodes.all(axis=1)).any())
        self.matrix_block = 1 if mixed else self.block
        """The number of free unknowns at each node, or 1 if that varies."""
        fields = np.zeros((len(fields_of(V)), len(marked)), dtype=bool)
        for row, field in zip(fields, fields_of(V), strict=True):
            row[field.dofs() if field.path else slice(None)] = True
        self._fields = fields[:, self.free]

    @property
    def layout(self) -> DofLayout:
        """What solvers may know of the unknowns."""
        return DofLayout(
            comm=self.comm,
            size=self.size,
            dim=self.V.mesh.topology.dim,
            rigid_modes=self._rigid_modes,
            fields=self._fields,
            nodal=is_nodal(self.V),
            components=self.block,
            degree=degree_of(self.V),
            prolongation=self._prolongation if self.V.ufl_element() in ufl.H1 else None,
        )

    @cached_property
    def blocks(self) -> tuple[FieldBlock, ...]:
        """The fields that are not wholly fixed, in groups for multigrid, if that suits all."""
        blocks = blocks_of(self.V, self.free)
        return tuple(b for b in blocks if anywhere(self.comm, self._fields[b.fields].any()))

    @cached_property
    def constants(self) -> dict[int, Array]:
        """For each scalar field of a mixed space that no condition holds, the free values of 1."""
        found = {}
        for number, field in enumerate(fields_of(self.V)):
            element = field.space.ufl_element()
            has_basis = not (element.is_quadrature or element.family_name == "real")
            if field.path and not field.space.value_shape and has_basis and field.lagrange:
                one = fem.Function(self.V)
                field.of(one).interpolate(lambda x: np.ones(x.shape[1]))
                if not anywhere(self.comm, one.x.array[self.fixed].any()):
                    found[number] = one.x.array[self.free]
        return found

    def function(self, state: Array) -> fem.Function:
        """A new Function that holds a state."""
        u = fem.Function(self.V, name="u")
        self.fill(u, state)
        return u

    def fill(self, u: fem.Function, state: Array) -> None:
        """Write a state into a Function, ghosts included."""
        u.x.array[self.order] = state
        u.x.scatter_forward()

    def load(self, contributions: Array) -> Array:
        """The free entries of a load, from this rank's owned and ghost contributions."""
        return sum_over_ranks(self.V.dofmap.index_map, contributions, self.block)[self.free]

    def assemble_vector(self, form: ufl.Form, compiled: fem.Form) -> Array:
        """The free entries of a linear form."""
        return self.assemble_all(form, compiled)[self.free]

    def assemble_all(self, form: ufl.Form, compiled: fem.Form) -> Array:
        """A linear form's entries in DOLFINx's order, in an array that the next call overwrites."""
        vector, entries = self._scratch
        entries.fill(0.0)
        if self.comm.size > 1:
            refresh_ghosts(form)
        fem.assemble_vector(entries, compiled)
        if self.comm.size > 1:
            vector.scatter_reverse(la.InsertMode.add)
        return entries

    @cached_property
    def _scratch(self) -> tuple[Any, Array]:
        """A reusable vector and its array. Making them would cost more than a small assembly."""
        vector = la.vector(self.V.dofmap.index_map, self.block)
        return vector, vector.array

    def diagonal_matrix(self, diagonal: Array) -> SplitMatrix:
        """The matrix with these free diagonal entries."""
        pointers = np.arange(len(diagonal) + 1, dtype=PETSc.IntType)
        columns = (pointers[:-1] + self._offset(len(self.free))).astype(PETSc.IntType)
        empty = 0 * pointers, columns[:0], diagonal[:0]
        return SplitMatrix(
            Matrix.from_csr(
                self.comm, (pointers, columns, diagonal), len(self.free), self.matrix_block
            ),
            Matrix.from_csr(self.comm, empty, len(self.fixed)),
        )

    def _prolongation(self) -> Matrix:
        """The prolongation from the free unknowns of degree 1."""
        coarse = coarse_space(self.V, self.free, fields_of(self.V), whole_nodes=False)
        prolongation = coarse.prolongation
        prolongation.mat.setBlockSize(self.matrix_block)
        return prolongation

    def _offset(self, count: int) -> int:
        return self.comm.exscan(count) or 0

    def column_numbers(self, column_map: Any) -> Array:
        """For each local column, its global free number n, or ~n for Dirichlet number n."""
        numbers = la.vector(column_map, self.block, dtype=np.int64)
        numbers.array[self.free] = self._offset(len(self.free)) + np.arange(len(self.free))
        numbers.array[self.fixed] = ~(self._offset(len(self.fixed)) + np.arange(len(self.fixed)))
        numbers.scatter_forward()
        return numbers.array.astype(PETSc.IntType)

    def rigid_fields(self) -> list[tuple[Array, Array]]:
        """The constants and, for displacements, the rotations, as arguments of `affine`."""
        gdim = self.V.mesh.geometry.dim
        block = self.block
        fields = [(unit, np.zeros((block, gdim))) for unit in np.eye(block)]
        if tuple(self.V.value_shape) == (gdim,) and gdim > 1:
            centre = np.mean(bounding_box(self.V.mesh), axis=0)
            for i, j in zip(*np.triu_indices(gdim, 1), strict=True):
                slope = np.zeros((block, gdim))
                slope[i, j] = -1
                slope[j, i] = 1
                fields.append((-slope @ centre, slope))
        return fields

    def affine(self, offset: Array, slope: Array) -> Array:
        """The owned entries of the field offset + slope · x, in DOLFINx's order."""
        nodes = len(self.order) // self.block
        if not slope.any():
            return np.tile(offset, nodes)
        x = self.V.tabulate_dof_coordinates()[:nodes, : slope.shape[1]]
        return (offset + x @ slope.T).ravel()

    def _rigid_modes(self) -> Array:
        return np.array([self.affine(*field)[self.free] for field in self.rigid_fields()])
