"""The basis functions of a space at located points."""

from typing import NamedTuple

import numpy as np
from dolfinx import fem

from dolfrac.checks import Array
from dolfrac.geometry.points import Located, padded
from dolfrac.model.space.fields import Field, fields_of, flat_components


class Stencil(NamedTuple):
    """One component of u at the points is (values * u.x.array[dofs]).sum(axis=1)."""

    dofs: Array
    values: Array


def stencils(V: fem.FunctionSpace, found: Located) -> list[Stencil]:
    """A stencil for each entry of the flat value of u. Collective."""
    result = []
    for field in fields_of(V):
        dofs = field.dofs(found.cells)
        if field.lagrange:
            block, values = field.space.ufl_element().block_size, np.empty((0, field.element.dim))
            if len(dofs):
                values = field.element.tabulate(0, found.reference)[0, ..., 0]
            places = flat_components(field.space).ravel()
            result += [Stencil(dofs[:, place::block], values) for place in places]
        else:
            result += [Stencil(dofs, values) for values in _probed(V, field, found, dofs)]
    return result


def _probed(V: fem.FunctionSpace, field: Field, found: Located, dofs: Array) -> Array:
    """The basis by DOLFINx's own evaluation, which knows the maps and the orientations."""
    u = fem.Function(V)
    part, size = field.of(u), field.components.stop - field.components.start
    values, waiting = np.empty((size, *dofs.shape)), np.arange(len(dofs))
    turns = np.random.default_rng(0).permutation(len(field.space.dofmap.list))[found.cells]
    while len(waiting):
        # Cells that share no unknown are probed together.
        first = np.full(len(u.x.array), turns.max())
        np.minimum.at(first, dofs[waiting], turns[waiting, None])
        alone = (first[dofs[waiting]] == turns[waiting, None]).all(axis=1)
        chosen, waiting = waiting[alone], waiting[~alone]
        for column, entries in enumerate(dofs[chosen].T):
            u.x.array[entries] = 1
            probed = part.eval(padded(found.x[chosen]), found.cells[chosen])
            values[:, chosen, column] = probed.reshape(-1, size).T
            u.x.array[entries] = 0
    return values
