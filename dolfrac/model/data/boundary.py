"""Dirichlet conditions."""

from collections.abc import Callable
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from dolfrac.checks import Array, brief
from dolfrac.geometry.cells import sum_over_ranks
from dolfrac.geometry.facets import (
    cells_at_sides,
    facet_neighbours,
    has_one_facet_type,
    require_one_facet_type,
)
from dolfrac.model.space.unknowns import Unknowns
from dolfrac.model.symbolic.cached import Input, inputs_of, reader
from dolfrac.model.symbolic.clock import Clock
from dolfrac.model.symbolic.expressions import as_expression, interpolator, is_python_callable
from dolfrac.parallel import anywhere, collective, require_finite

_DISCONTINUOUS = (
    "a discontinuous space has no unknowns on facets for a Dirichlet condition to fix; impose the "
    "values weakly in the operator, or locate the unknowns with fem.locate_dofs_geometrical"
)


class _Origin(NamedTuple):
    """The value that `dirichlet` was given, and the call that interpolates it again."""

    value: Any
    refresh: Callable[[], None]


# Kept beside the conditions, since DOLFINx's constructor for them is not a stable interface.
_origins: WeakKeyDictionary[fem.DirichletBC, _Origin] = WeakKeyDictionary()


def _dofs(V: fem.FunctionSpace, collapsed: Any, facets: npt.ArrayLike | None) -> Any:
    """The unknowns of V on the facets; paired with those of `collapsed`, unless that is None."""
    mesh, dim = V.mesh, V.mesh.topology.dim - 1
    if V.element.basix_element.discontinuous:
        raise ValueError(_DISCONTINUOUS)
    if facets is None and not has_one_facet_type(mesh):
        nodes = [_boundary_nodes(space) for space in (V, collapsed) if space is not None]
        first = np.unique(nodes[0], return_index=True)[1]
        return nodes[0][first] if collapsed is None else [side[first] for side in nodes]
    require_one_facet_type(mesh, "a list of facets")
    mesh.topology.create_connectivity(dim, dim + 1)
    # DOLFINx's own list includes rank boundaries on an interval without ghost cells.
    chosen = (
        np.flatnonzero(facet_neighbours(mesh)[1] == 1) if facets is None else np.asarray(facets)
    )
    if not anywhere(mesh.comm, chosen.size):
        raise ValueError(
            "the mesh is closed and has no boundary; pass bcs=[]"
            if facets is None
            else "facets is empty on every rank; check the tag or the marker"
        )
    spaces = V if collapsed is None else (V, collapsed)
    return fem.locate_dofs_topological(spaces, dim, chosen.astype(np.int32))


def _boundary_nodes(V: fem.FunctionSpace) -> Array:
    """The nodes of each boundary facet in turn, with repeats."""
    closures = V.element.basix_element.entity_closure_dofs[V.mesh.topology.dim - 1]
    exposed = (cells_at_sides(V.mesh) == 1).T
    nodes = [
        V.dofmap.list[np.flatnonzero(cells)][:, closure]
        for cells, closure in zip(exposed, closures, strict=True)
    ]
    return np.concatenate([part.ravel() for part in nodes])


def zero_dirichlet(V: fem.FunctionSpace) -> fem.DirichletBC:
    """The condition u = 0 on the whole boundary, for a space or a `V.sub(i)`. Collective."""
    if V.dofmap.bs != np.prod(V.value_shape):
        return dirichlet(V, 0)
    zero = np.zeros(V.value_shape, dtype=V.mesh.geometry.x.dtype)
    return fem.dirichletbc(zero, _dofs(V, None, None), V)


def dirichlet(
    V: fem.FunctionSpace, value: Any, facets: npt.ArrayLike | None = None
) -> fem.DirichletBC:
    """A Dirichlet condition that follows `time` and the other inputs of its value. Collective.

    Args:
        V: The problem's space, or a `V.sub(i)` of it.
        value: A number, UFL expression, `Function` or callable of `x`.
        facets: Local facet numbers, as from `facet_tags.find(tag)`. Default: the whole boundary.
    """
    if not is_python_callable(value):
        value = as_expression(V.mesh, "value", value, tuple(V.value_shape))
    space = V.collapse()[0] if len(V.component()) else V
    g = fem.Function(space)
    if space is V:
        nodes = _dofs(V, None, facets)
        bc = fem.dirichletbc(g, nodes)
    else:
        pairs = _dofs(V, space, facets)
        bc, nodes = fem.dirichletbc(g, pairs, V), pairs[1] // space.dofmap.index_map_bs
    cells = np.flatnonzero(np.isin(space.dofmap.list, nodes).any(axis=1)).astype(np.int32)
    _origins[bc] = _Origin(value, interpolator("the boundary value", value, g, cells))
    _origins[bc].refresh()
    return bc


class Boundary:
    """A list of conditions: the unknowns that they leave, and their current values."""

    def __init__(self, V: fem.FunctionSpace, bcs: Any, clock: Clock) -> None:
        with collective(V.mesh.comm):
            if not isinstance(bcs, list | tuple) or not all(
                isinstance(bc, fem.DirichletBC) for bc in bcs
            ):
                raise TypeError(
                    f"bcs must be a list of DirichletBC, or [] for none, got {brief(bcs)}"
                )
            if not all(V._cpp_object.contains(bc.function_space) for bc in bcs):
                raise ValueError("bcs has a condition from another space or mesh; build it on V")
        self._bcs, index_map = list(bcs), V.dofmap.index_map
        known = np.zeros((index_map.size_local + index_map.num_ghosts) * V.dofmap.index_map_bs)
        inputs: list[Input] = []
        self.depends_on_time = False
        for number, bc in enumerate(bcs):
            dofs = bc.dof_indices()[0]
            if not anywhere(V.mesh.comm, len(dofs)):
                discontinuous = V.element.basix_element.discontinuous
                advice = _DISCONTINUOUS if discontinuous else "check its tag or marker"
                raise ValueError(f"bcs[{number}] marks no unknown; {advice}")
            known[dofs] = 1
            origin = _origins.get(bc)
            if origin is None:
                inputs.append(reader(bc.g))
                self.depends_on_time |= clock.time is not None and bc.g is clock.time._cpp_object
            elif is_python_callable(origin.value):
                inputs += clock.callable_inputs
                self.depends_on_time |= clock.moves_callables
            else:
                inputs += inputs_of(origin.value)
                self.depends_on_time |= clock.appears_in(origin.value)
        # A rank can know of a condition on an unknown that another rank owns.
        votes = sum_over_ranks(index_map, known, V.dofmap.index_map_bs)
        self.unknowns = Unknowns(V, votes > 0)
        self._length, fixed = len(known), self.unknowns.fixed
        self._known, self._votes = known[fixed], votes[fixed]
        self.inputs = inputs

    def values(self) -> Array:
        """The Dirichlet part of a state. Collective."""
        unknowns, values = self.unknowns, np.zeros(self._length)
        for bc in self._bcs:
            if bc in _origins:
                _origins[bc].refresh()
            bc.set(values)
        fixed = unknowns.fixed
        total = sum_over_ranks(unknowns.V.dofmap.index_map, values, unknowns.block)[fixed]
        result = np.where(self._known, values[fixed], total / self._votes)
        require_finite(unknowns.comm, "a value in bcs", result)
        return result
