"""The fields of a Function as ParaView reads them: values at Lagrange nodes, padded to 3D."""

from collections.abc import Mapping
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from dolfrac.geometry.cells import coordinate_element
from dolfrac.model.space.fields import Field, fields_of, require_basis
from dolfrac.model.symbolic.expressions import interpolator

# ParaView takes every tensor for one of this many rows and columns.
_DIMENSIONS = 3


class WrittenFields:
    """The fields of named spaces, as a file with this `suffix` gets them. Calls are collective.

    Attributes:
        functions: A Function for each field. All have one Lagrange element, which holds the fields
            exactly wherever they are polynomials.
    """

    def __init__(self, spaces: Mapping[str, fem.FunctionSpace], suffix: str) -> None:
        for V in spaces.values():
            require_basis(V, "a file for ParaView")
        self._sources = [fem.Function(V, name=name) for name, V in spaces.items()]
        parts = [(u, field) for u in self._sources for field in fields_of(u.function_space)]
        fields = [field for _, field in parts]
        geometry = coordinate_element(V.mesh)
        degree = max(field.element.embedded_superdegree for field in fields)
        continuous = all(field.space.ufl_element() in ufl.H1 for field in fields)
        if suffix == ".xdmf" and not (continuous and degree == geometry.degree):
            raise ValueError(
                f"XDMF holds only continuous elements of the mesh's degree {geometry.degree}, got "
                f"{V.ufl_element()}; write a .bp file"
            )
        if suffix == ".xdmf" and (rank := max(len(f.space.value_shape) for f in fields)) > 2:
            raise ValueError(f"XDMF holds no tensor with {rank} indices; write a .bp file")
        at_mesh_nodes = suffix == ".xdmf" and degree > 2
        self.functions = self._sources
        self._fills = [source.x.scatter_forward for source in self._sources]
        if _is_drawn_as_it_is(fields) and not at_mesh_nodes:
            return
        if suffix == ".bp" and any(map(_is_macro, fields)):
            degree *= 2
        variant = {"lagrange_variant": geometry.lagrange_variant} if at_mesh_nodes else {}
        self.functions = []
        for source, field in parts:
            name = source.name
            value = _padded(field.part_of(source) if field.path else source)
            element = basix.ufl.element(
                "Lagrange",
                V.mesh.basix_cell(),
                max(degree, 1),
                discontinuous=not continuous,
                shape=value.ufl_shape or None,
                **variant,
            )
            function = fem.Function(fem.functionspace(V.mesh, element), name=field.label(name))
            self.functions.append(function)
            self._fills.append(interpolator(name, value, function))

    def fill(self, *given: fem.Function) -> None:
        """Give `functions` the values of a Function of each space."""
        for source, u in zip(self._sources, given, strict=True):
            source.x.array[:] = u.x.array
        for fill in self._fills:
            fill()


def _is_drawn_as_it_is(fields: list[Field]) -> bool:
    """Whether a space is one scalar or vector field with usual nodes, and needs no conversion.

    DOLFINx pads a vector by itself. It neither pads rows nor unpacks a symmetric tensor.
    """
    field, *others = fields
    is_alone = not (others or field.path)
    return is_alone and field.has_usual_nodes and len(field.space.value_shape) < 2


def _is_macro(field: Field) -> bool:
    """Whether a field's nodes are those of a cell that is halved along each edge."""
    return bool(field.element.polyset_type == basix.PolysetType.macroedge)


def _padded(value: Any) -> Any:
    """A tensor with zeros after its rows and columns. Scalars and vectors stay as they are."""
    if len(value.ufl_shape) < 2:
        return value
    entries = np.zeros(np.maximum(value.ufl_shape, _DIMENSIONS), dtype=object)
    for place in np.ndindex(value.ufl_shape):
        entries[place] = value[place]
    return ufl.as_tensor(entries.tolist())
