"""A Function of a coarse mesh on a subdivision of it, where it is the same piecewise polynomial."""

from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from scipy import sparse

from dolfrac.checks import Array
from dolfrac.geometry.cells import owned_cells, sum_over_ranks
from dolfrac.geometry.subdivision import Subdivision
from dolfrac.model.space.fields import Field, fields_of, require_basis
from dolfrac.model.symbolic.compiling import compile_expression
from dolfrac.model.symbolic.expressions import interpolator
from dolfrac.parallel import largest

# A field and its interpolant are the same if they differ by less than this fraction.
_SAME = 1e-9


class MovedFunction:
    """A Function `coarse` and its copy `fine` on a subdivision, equal after `update`. Collective.

    A field whose unknowns are not values at nodes becomes a discontinuous Lagrange field. That
    only approximates it, unless it passes `require_movable`.
    """

    def __init__(self, subdivision: Subdivision, coarse: fem.Function) -> None:
        self.coarse = coarse
        self._subdivision = subdivision
        original = coarse.ufl_element()
        element = _nodal_element(coarse.function_space, coarse.name)
        self._nodal = coarse
        self._fill_nodal = coarse.x.scatter_forward
        if element != original:
            self._nodal = fem.Function(fem.functionspace(subdivision.coarse, element))
            # Unlike Function.interpolate, an expression maps fluxes on a surface in 3D too.
            self._fill_nodal = interpolator(coarse.name, coarse, self._nodal)
        self.fine = fem.Function(fem.functionspace(subdivision.fine, element), name=coarse.name)
        owned = slice(owned_cells(subdivision.coarse))
        self._cell_dofs = [field.dofs(owned) for field in fields_of(self._nodal.function_space)]
        self._matrices = [self._matrix(field) for field in fields_of(self.fine.function_space)]
        self.update()

    @property
    def is_nodal(self) -> bool:
        """Whether `coarse` and `fine` have the same element, as `transposed` needs."""
        return self._nodal is self.coarse

    def _matrix(self, field: Field) -> Any:
        """The matrix from the entries of the fetched parents to the local ones of a fine field."""
        subdivision = self._subdivision
        nodes, block = field.element.dim, field.space.ufl_element().block_size
        dofs, first = np.unique(field.dofs(), return_index=True)
        cell, node, component = np.unravel_index(first, (len(subdivision.rows), nodes, block))
        points = subdivision.in_parents(field.element.points)[cell, node]
        weights = (
            field.element.tabulate(0, points)[0, ..., 0] if len(dofs) else np.empty((0, nodes))
        )
        parent_nodes = subdivision.rows[cell, None] * nodes + np.arange(nodes)
        columns = parent_nodes * block + component[:, None]
        shape = len(self.fine.x.array), (subdivision.rows.max(initial=-1) + 1) * nodes * block
        return sparse.csr_array((weights.ravel(), (dofs.repeat(nodes), columns.ravel())), shape)

    def update(self) -> None:
        """Give `fine` the present values of `coarse`."""
        self._fill_nodal()
        values = self._nodal.x.array
        self.fine.x.array[:] = sum(
            matrix @ self._subdivision.fetch(values[dofs]).ravel()
            for matrix, dofs in zip(self._matrices, self._cell_dofs, strict=True)
        )
        self.fine.x.scatter_forward()

    def transposed(self, slopes: fem.Function) -> fem.Function:
        """Partial derivatives by the entries of `coarse`, from those by the entries of `fine`."""
        dofmap = slopes.function_space.dofmap
        owned: Array = slopes.x.array.copy()
        owned[dofmap.index_map.size_local * dofmap.index_map_bs :] = 0
        result = fem.Function(self.coarse.function_space, name=self.coarse.name)
        local = np.zeros(len(result.x.array))
        for matrix, dofs in zip(self._matrices, self._cell_dofs, strict=True):
            by_parent = (matrix.T @ owned).reshape(-1, dofs.shape[1])
            np.add.at(local, dofs, self._subdivision.add_up(by_parent))
        dofmap = result.function_space.dofmap
        result.x.array[:] = sum_over_ranks(dofmap.index_map, local, dofmap.index_map_bs)
        return result


def interpolate_fields(target: fem.Function, source: fem.Function) -> None:
    """Interpolate between two spaces with the same mesh and the same fields. Collective."""
    for field in fields_of(target.function_space):
        field.of(target).interpolate(field.of(source))
    target.x.scatter_forward()


def _nodal_element(V: fem.FunctionSpace, name: str) -> Any:
    element = V.ufl_element()
    if element.is_mixed:
        parts = [_nodal_element(V.sub(i), name) for i in range(V.num_sub_spaces)]
        return basix.ufl.mixed_element(parts)
    require_basis(V, f"moving the Function '{name}' to a finer space")
    [field] = fields_of(V)
    if field.lagrange and field.holds_values:
        return element
    shape = tuple(V.value_shape) or None
    return basix.ufl.element("DG", V.mesh.basix_cell(), element.embedded_superdegree, shape=shape)


def require_movable(function: fem.Function) -> None:
    """Refuse a Function whose space holds fields that are no polynomials in a cell. Collective."""
    V = function.function_space
    element = _nodal_element(V, function.name)
    if element == function.ufl_element():
        return
    given, nodal = (
        fem.Function(fem.functionspace(V.mesh, e)) for e in (function.ufl_element(), element)
    )
    given.x.array[:] = np.random.default_rng(V.mesh.comm.rank).uniform(-1, 1, len(given.x.array))
    interpolator(function.name, given, nodal)()
    points, _ = basix.make_quadrature(V.mesh.basix_cell(), 2 * element.embedded_superdegree + 2)
    cells = np.arange(owned_cells(V.mesh), dtype=np.int32)
    change, size = (
        largest(V.mesh.comm, compile_expression(e, points, V.mesh).eval(V.mesh, cells))
        for e in (nodal - given, given)
    )
    if change > _SAME * size:
        raise ValueError(
            f"the Function '{function.name}' cannot be moved to a finer mesh, since its "
            f"{function.ufl_element().family_name} element is no polynomial on these cells; "
            "interpolate it into a DG space"
        )
