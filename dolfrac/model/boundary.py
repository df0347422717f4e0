"""Dirichlet conditions."""

from collections.abc import Callable
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from dolfrac.checks import Array
from dolfrac.geometry.cells import facet_neighbours, sum_over_ranks
from dolfrac.model.cached import Input, inputs_of, reader
from dolfrac.model.clock import Clock
from dolfrac.model.fields import as_expression, interpolator, is_python_callable
from dolfrac.model.unknowns import Unknowns
from dolfrac.parallel import anywhere, collective, require_finite


class _Origin(NamedTuple):
    """The value that `dirichlet` was given, and the call that interpolates it again."""

    value: Any
    refresh: Callable[[], None]


# Kept beside the conditions, since DOLFINx's constructor for them is not a stable interface.
_origins: WeakKeyDictionary[fem.DirichletBC, _Origin] = WeakKeyDictionary()


def _facets(V: fem.FunctionSpace, facets: npt.ArrayLike | None) -> Array:
    topology = V.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    if facets is None:
        # DOLFINx's own list includes rank boundaries on an interval without ghost cells.
        facets = np.flatnonzero(facet_neighbours(V.mesh)[1] == 1)
    chosen = np.asarray(facets, dtype=np.int32)
    if not anywhere(V.mesh.comm, chosen.size):
        raise ValueError("facets is empty on every rank; check the tag or the marker")
    return chosen


def zero_dirichlet(V: fem.FunctionSpace) -> fem.DirichletBC:
    """The condition u = 0 on the whole boundary, for a space or a `V.sub(i)`. Collective."""
    dofs = fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, _facets(V, None))
    return fem.dirichletbc(np.zeros(V.value_shape, dtype=V.mesh.geometry.x.dtype), dofs, V)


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
    g, dim, chosen = fem.Function(space), V.mesh.topology.dim - 1, _facets(V, facets)
    if space is V:
        nodes = fem.locate_dofs_topological(V, dim, chosen)
        bc = fem.dirichletbc(g, nodes)
    else:
        pairs = fem.locate_dofs_topological((V, space), dim, chosen)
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
                raise TypeError(f"bcs must be a list of DirichletBC, or [] for none, got {bcs!r}")
            if not all(V._cpp_object.contains(bc.function_space) for bc in bcs):
                raise ValueError("bcs has a condition from another space or mesh; build it on V")
        self._bcs, index_map = list(bcs), V.dofmap.index_map
        known = np.zeros((index_map.size_local + index_map.num_ghosts) * V.dofmap.index_map_bs)
        inputs: list[Input] = []
        self.depends_on_time = False
        for number, bc in enumerate(bcs):
            dofs = bc.dof_indices()[0]
            if not anywhere(V.mesh.comm, len(dofs)):
                raise ValueError(f"bcs[{number}] marks no unknown; check its tag or marker")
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
