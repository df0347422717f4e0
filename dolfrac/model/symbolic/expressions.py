"""Fields as users give them: numbers, UFL expressions, Functions, or callables of x."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms.analysis import extract_type

from dolfrac import checks
from dolfrac.checks import Array
from dolfrac.compat import interpolation_points
from dolfrac.model.space.fields import Field, fields_of
from dolfrac.model.symbolic.compiling import compile_expression, require_double
from dolfrac.model.symbolic.forms import refresh_ghosts, require_mesh
from dolfrac.model.symbolic.numeric import constant_value
from dolfrac.parallel import collective


def is_python_callable(value: Any) -> bool:
    """Whether `value` is a plain function. UFL objects are callable too."""
    return callable(value) and not isinstance(value, ufl.core.expr.Expr | ufl.Form)


def as_expression(mesh: Mesh, name: str, value: Any, shape: tuple[int, ...]) -> Any:
    """A number, array or UFL expression as a checked UFL expression of this shape. Collective."""
    with collective(mesh.comm):
        if not isinstance(value, ufl.core.expr.Expr):
            array = checks.real_array(name, value)
            # As a Constant, every number shares one compiled form.
            value = fem.Constant(mesh, array if array.ndim or array.any() else np.zeros(shape))
        elif isinstance(value, ufl.classes.Zero):
            value = fem.Constant(mesh, np.zeros(shape))
        require_mesh(mesh, name, value)
        if extract_type(value, ufl.Argument):
            raise TypeError(f"{name} holds a test or trial function; multiply it by a measure")
        if value.ufl_shape != shape:
            raise ValueError(f"{name} must have shape {shape}, got {value.ufl_shape}")
    return value


def require_cellwise(name: str, expression: Any) -> None:
    """Refuse an expression that is to be evaluated inside cells, and only exists on facets."""
    if found := extract_type(expression, ufl.classes.GeometricFacetQuantity):
        kind = min(type(quantity).__name__ for quantity in found)
        raise ValueError(f"{name} is evaluated inside cells, where there is no {kind}")


def call(name: str, function: Callable[[Array], Any], x: Array, shape: tuple[int, ...]) -> Array:
    """Values of shape (component, point) from a callable of x, which has shape (3, point)."""
    size = int(np.prod(shape))
    values = np.asarray(function(x))
    if values.dtype.kind not in "biuf":
        raise TypeError(f"{name} must return real numbers, got an array of {values.dtype}")
    if values.ndim == 0:
        values = np.full((size, x.shape[1]), values)
    if values.size != size * x.shape[1] or values.shape[-1] != x.shape[1]:
        raise ValueError(
            f"{name} must return shape {(*shape, x.shape[1])} for x of shape {x.shape}, got "
            f"{values.shape}"
        )
    return np.ascontiguousarray(values.reshape(size, -1), dtype=float)


def interpolator(
    name: str, value: Any, u: fem.Function, cells: Array | None = None, ghosts: bool = True
) -> Callable[[], None]:
    """A collective call that interpolates a callable, or a checked expression, into `u`.

    With `ghosts`, the ghost entries then take the values of their owners.
    """
    V = u.function_space
    chosen = np.arange(len(V.dofmap.list), dtype=np.int32) if cells is None else cells
    if not is_python_callable(value):
        require_double(name, value)
        require_cellwise(name, value)
    targets = [(field.of(u), _source(name, value, V, field)) for field in fields_of(V)]

    def interpolate() -> None:
        if not is_python_callable(value):
            refresh_ghosts(value)
        with collective(V.mesh.comm):
            # In parts, since the points of a whole mesh can outweigh its matrices.
            for start in range(0, len(chosen), 2**16):
                for target, source in targets:
                    target.interpolate(source, chosen[start : start + 2**16])
        if ghosts:
            u.x.scatter_forward()

    return interpolate


def _source(name: str, value: Any, V: fem.FunctionSpace, field: Field) -> Any:
    """The components of one field, in a form that DOLFINx interpolates."""
    if is_python_callable(value):
        return lambda x: call(name, value, x, tuple(V.value_shape))[field.components]
    if field.path:
        value = field.part_of(value)
    if not ufl.domain.extract_domains(value):
        # DOLFINx takes an expression of numbers alone for one on another mesh.
        value = fem.Constant(V.mesh, np.reshape(constant_value(value), value.ufl_shape))
    return compile_expression(value, interpolation_points(field.space), V.mesh)
