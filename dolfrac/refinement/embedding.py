"""Moving states and loads between a space and a finer one."""

import numpy as np
from dolfinx import fem

from dolfrac.checks import Array
from dolfrac.geometry.cells import owned_cells, sum_over_ranks
from dolfrac.model.discretisation import Discretisation
from dolfrac.model.space.fields import fields_of
from dolfrac.model.space.unknowns import Unknowns
from dolfrac.model.transfer.functions import MovedFunction, interpolate_fields


class Embedding:
    """The embedding of a coarse space in a finer one. All calls are collective.

    `fine` is on the mesh of `coarse`, or was stated again from it.
    """

    def __init__(self, coarse: Discretisation, fine: Discretisation) -> None:
        self._coarse = coarse.unknowns
        self._fine = fine.unknowns
        self._low = fem.Function(coarse.unknowns.V)
        self._high = fem.Function(fine.unknowns.V)
        self._moved = None
        transfer = fine.definition.transfer
        mesh = coarse.unknowns.V.mesh
        if transfer and fine.unknowns.V.mesh is not mesh:
            self._moved = MovedFunction(transfer.subdivision_of(mesh), self._low)

    @property
    def on_one_mesh(self) -> bool:
        """Whether the spaces differ in the degree alone. Not collective."""
        return self._moved is None

    def __call__(self, state: Array) -> Array:
        """The fine state that represents the same function as a coarse state."""
        if self._fine is self._coarse:
            return state
        if np.iscomplexobj(state):
            return self(state.real) + 1j * self(state.imag)
        self._coarse.fill(self._low, state)
        if self._moved:
            self._moved.update()
        return self._fine_state(self._moved.fine if self._moved else self._low)

    def interpolant(self, state: Array) -> Array:
        """The interpolant of a fine state, as a coarse state. The spaces must share a mesh."""
        self._fine.fill(self._high, state)
        interpolate_fields(self._low, self._high)
        return np.array(self._low.x.array[self._coarse.order])

    def restricted(self, load: Array) -> Array | None:
        """A fine load restricted by the transposed embedding, for free entries on one mesh.

        It is None unless all fields are Lagrange fields.
        """
        fine, coarse = self._fine, self._coarse
        pairs = list(zip(fields_of(fine.V), fields_of(coarse.V), strict=True))
        if not all(high.lagrange and high.holds_values for high, _ in pairs):
            return None
        shares = shared_among_cells(fine, np.pad(load, (0, len(fine.fixed))))
        local = np.zeros(len(self._low.x.array))
        for (high, low), values in zip(pairs, shares, strict=True):
            table = low.element.tabulate(0, high.element.points)[0, ..., 0]
            by_node = values.reshape(len(values), len(table), values.shape[1] // len(table))
            dofs = low.dofs(slice(len(values)))
            np.add.at(local, dofs, (table.T @ by_node).reshape(dofs.shape))
        return coarse.load(local)

    def _fine_state(self, u: fem.Function) -> Array:
        interpolate_fields(self._high, u)
        return np.array(self._high.x.array[self._fine.order])


def shared_among_cells(unknowns: Unknowns, values: Array) -> list[Array]:
    """By field, owned cell and unknown: an equal share of each value of a state. Collective."""
    V = unknowns.V
    u = unknowns.function(values)
    spread = u.x.array
    dofs = [field.dofs(slice(owned_cells(V.mesh))) for field in fields_of(V)]
    local = np.bincount(np.hstack(dofs).ravel(), minlength=len(spread))
    cells_around = sum_over_ranks(V.dofmap.index_map, local, unknowns.block)
    return [spread[of_field] / cells_around[of_field] for of_field in dofs]
