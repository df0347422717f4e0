"""Bounds on the values of a finite element Function.

Its entries bound it only if they are values at the vertices. A higher degree overshoots its nodes,
and other entries are fluxes or moments. So the values at Lagrange nodes are taken, and their range
is widened about its middle by the Lebesgue constant Λ = max Σᵢ |φᵢ(x)|.
"""

import functools
from typing import Any

import basix
import numpy as np
from dolfinx import fem

from dolfrac.checks import Array
from dolfrac.model.space.fields import Field, fields_of, flat_components
from dolfrac.model.symbolic.compiling import compile_expression
from dolfrac.model.symbolic.intervals import Bounds

# The Lebesgue function is sampled on a lattice with this many points for each node along an edge.
_SAMPLES_PER_NODE = 4
# Its samples are rounded to this many decimals, so that it is exactly 1 for degree 1.
_DECIMALS = 12
# Every cell has Lagrange elements of this variant.
_EQUISPACED = basix.LagrangeVariant.equispaced


def bounds_in_cells(function: fem.Function, place: tuple[int, ...] = ()) -> Bounds:
    """For each local cell, bounds on the component `place` of a Function. Collective."""
    V = function.function_space
    field, _ = _field_of(V, place)
    function.x.scatter_forward()
    element = field.space.ufl_element()
    if element.is_quadrature:
        values, lebesgue = cell_entries(function, place)[1], 1.0
    elif field.lagrange and field.holds_values:
        values = cell_entries(function, place)[1]
        lebesgue = _lebesgue_constant(*_description(field.element))
    else:
        is_macro = field.element.polyset_type == basix.PolysetType.macroedge
        family = basix.ElementFamily.iso if is_macro else basix.ElementFamily.P
        description = family, V.mesh.basix_cell(), element.embedded_superdegree, _EQUISPACED
        scalar = function[place] if place else function
        compiled = compile_expression(scalar, _element(*description).points, V.mesh)
        cells = np.arange(len(V.dofmap.list), dtype=np.int32)
        values = compiled.eval(V.mesh, cells).reshape(len(cells), len(compiled.X()))
        lebesgue = _lebesgue_constant(*description)
    low, high = values.min(axis=1), values.max(axis=1)
    overshoot = (lebesgue - 1) * (high - low) / 2
    return Bounds(low - overshoot, high + overshoot)


def _field_of(V: fem.FunctionSpace, place: tuple[int, ...]) -> tuple[Field, int]:
    """The field that holds a component, and the component's place in that field's flat value."""
    component = int(np.ravel_multi_index(place, V.value_shape)) if place else 0
    field = next(field for field in fields_of(V) if component < field.components.stop)
    return field, component - field.components.start


def cell_entries(
    function: fem.Function, place: tuple[int, ...], cells: Any = slice(None)
) -> tuple[Field, Array]:
    """The field of the component `place`, and a row of the component's entries for each cell.

    The entries of the field must be values at nodes.
    """
    field, component = _field_of(function.function_space, place)
    first = flat_components(field.space).ravel()[component]
    dofs = field.dofs(cells)[:, first :: field.space.ufl_element().block_size]
    return field, function.x.array[dofs]


def _description(element: Any) -> tuple[Any, ...]:
    return element.family, element.cell_type, element.degree, element.lagrange_variant


def _element(family: Any, cell: Any, degree: int, variant: Any) -> Any:
    return basix.create_element(family, cell, degree, variant, discontinuous=True)


@functools.cache
def _lebesgue_constant(family: Any, cell: Any, degree: int, variant: Any) -> float:
    count = _SAMPLES_PER_NODE * max(degree, 1)
    lattice = basix.create_lattice(cell, count, basix.LatticeType.equispaced, True)
    basis = _element(family, cell, degree, variant).tabulate(0, lattice)[0, ..., 0]
    return float(np.abs(basis).sum(axis=1).max().round(_DECIMALS))
