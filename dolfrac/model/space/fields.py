"""The fields of a space: its innermost parts if it is mixed, and otherwise itself."""

import math
import numbers
from typing import Any, NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem

from dolfrac.checks import Array, brief

_USUAL_VARIANTS = ("unset", "equispaced", "gll_warped")


class Field(NamedTuple):
    """A scalar, vector or tensor with one element."""

    path: tuple[int, ...]
    """The arguments of `sub` that lead from the whole space to the field."""
    space: fem.FunctionSpace
    components: slice
    """The field's place in the flat value of u."""

    @property
    def element(self) -> Any:
        """The Basix element of each component."""
        return self.space.element.basix_element

    @property
    def lagrange(self) -> bool:
        """Whether the field is any polynomial of its degree in a cell, continuous or not."""
        return bool(self.element.family == basix.ElementFamily.P)

    @property
    def holds_values(self) -> bool:
        """Whether the field's unknowns are values at nodes, not moments or modal coefficients."""
        is_mapped = self.element.map_type != basix.MapType.identity
        return bool(self.element.interpolation_is_identity) and not is_mapped

    @property
    def has_usual_nodes(self) -> bool:
        """Whether the field is Lagrange with nodes that include the vertices, or of degree 0."""
        return self.lagrange and self.element.lagrange_variant.name in _USUAL_VARIANTS

    def label(self, name: str) -> str:
        """The name of the field, given the `name` of u."""
        return "_".join([name, *map(str, self.path)])

    def of(self, u: fem.Function) -> fem.Function:
        """The part of a Function that is this field. It shares the array."""
        for index in self.path:
            u = u.sub(index)
        return u

    def part_of(self, flat: Any) -> Any:
        """The field's part of a UFL expression shaped like a mixed u, in the field's own shape."""
        places = np.arange(self.components.start, self.components.stop)
        entries = np.vectorize(lambda i: flat[int(i)], otypes=[object])(places)
        part = ufl.as_tensor(entries.reshape(tuple(self.space.value_shape)).tolist())
        # A plain zero belongs to no mesh, and cannot be compiled.
        is_zero = isinstance(part, ufl.classes.Zero)
        return fem.Constant(self.space.mesh, np.zeros(part.ufl_shape)) if is_zero else part

    def dofs(self, cells: Any = slice(None)) -> Array:
        """For each cell, the local entries of the field. Those of one node are adjacent."""
        nodes = self.space.dofmap.list[cells]
        block = self.space.dofmap.bs
        return (nodes[..., None] * block + np.arange(block)).reshape(-1, nodes.shape[1] * block)


def fields_of(V: fem.FunctionSpace, path: tuple[int, ...] = (), first: int = 0) -> list[Field]:
    """The fields of a space, in the order of their components."""
    if not V.ufl_element().is_mixed:
        return [Field(path, V, slice(first, first + math.prod(V.value_shape)))]
    fields: list[Field] = []
    for index in range(V.num_sub_spaces):
        fields += fields_of(V.sub(index), (*path, index), first)
        first = fields[-1].components.stop
    return fields


def is_nodal(V: fem.FunctionSpace) -> bool:
    """Whether a space is one field of Lagrange elements."""
    return not V.ufl_element().is_mixed and fields_of(V)[0].lagrange


def require_basis(V: fem.FunctionSpace, what: str) -> None:
    """Refuse a space whose Functions have values only at some points. `what` needs more."""
    for field in fields_of(V):
        element = field.space.ufl_element()
        if element.is_quadrature or element.family_name == "real":
            raise ValueError(
                f"{what} needs basis functions, which a {element.family_name} element lacks; use a "
                "DG space or a Constant"
            )


def is_discontinuous(V: fem.FunctionSpace) -> bool:
    """Whether no field has unknowns on facets."""
    return all(field.element.discontinuous for field in fields_of(V))


def unknowns_of(V: fem.FunctionSpace) -> int:
    """The number of unknowns of a space, over all ranks."""
    return V.dofmap.index_map.size_global * V.dofmap.index_map_bs


def degree_of(V: fem.FunctionSpace) -> int:
    """The highest degree among the fields of a space."""
    return max(field.element.degree for field in fields_of(V))


def flat_components(V: fem.FunctionSpace) -> Array:
    """For each entry of the value of a Lagrange field, its position in the block of a node."""
    shape = tuple(V.value_shape)
    block = V.ufl_element().block_size
    if block == np.prod(shape):
        return np.arange(block).reshape(shape)
    # A symmetric tensor stores its lower triangle, row by row.
    larger, smaller = np.maximum(*np.indices(shape)), np.minimum(*np.indices(shape))
    return larger * (larger + 1) // 2 + smaller


def field_of_component(V: fem.FunctionSpace, name: str, component: Any) -> Field:
    """The Lagrange field that has a place in the flat value of u."""
    count = int(np.prod(V.value_shape))
    if not isinstance(component, numbers.Integral) or not 0 <= int(component) < count:
        raise ValueError(
            f"the component of {name} must be from 0 to {count - 1}, got {brief(component)}"
        )
    field = next(field for field in fields_of(V) if component < field.components.stop)
    if not field.lagrange:
        raise ValueError(f"{name} needs a Lagrange field, and component {component} is of another")
    return field
