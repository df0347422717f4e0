"""The check that a form means the same after it has been moved to a subdivision of the mesh.

On fields that both meshes hold, the old form and the new must give the same number. So each
terminal is replaced by a probe: a test or trial function by a linear polynomial, and any other by a
constant. Whatever may jump between cells gets a random jump. Cell sizes are held fixed, and so is
the x in coefficients. Then quadrature is exact, and any difference is one of meaning.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from dolfrac.geometry.cells import bounding_box, coordinate_element, is_simplex
from dolfrac.model.space.fields import fields_of
from dolfrac.model.symbolic.compiling import compile_form
from dolfrac.model.symbolic.rewriting import modulus, substituted

# The two numbers agree to this fraction of their terms on affine cells, which is rounding,
_SAME = 1e-9
# and to this one on others, where quadrature is not exact.
_SAME_IF_CURVED = 1e-2
# Two linear probes and the weight of a curved cell need a rule of this degree.
_RULE = {"quadrature_degree": 6}
# Everywhere else, a finer mesh has the same cells and the same boundary.
_SAFE_MEASURES = [("cell", "everywhere"), ("exterior_facet", "everywhere")]


def require_same_meaning(form: ufl.Form, mesh: Mesh, move: Callable[[ufl.Form], ufl.Form]) -> None:
    """Refuse a form on `mesh` whose integrals are others after `move`. Collective."""
    doubtful = [
        integral
        for integral in form.integrals()
        if (integral.integral_type(), integral.subdomain_id()) not in _SAFE_MEASURES
    ]
    if not doubtful:
        return
    probes = _Probes(mesh, [integral.integrand() for integral in doubtful])
    is_size = fem.Constant(mesh, 0.0)
    integrals = []
    for integral in doubtful:
        value = probes.applied_to(integral.integrand())
        integrand = (1 - is_size) * value + is_size * modulus(value)
        integrals.append(integral.reconstruct(integrand, metadata=_RULE))
    probed = expand_derivatives(ufl.Form(integrals))
    if probed.empty():
        return
    old, new = compile_form(probed), compile_form(move(probed))
    change = _value(mesh, new) - _value(mesh, old)
    is_size.value = 1.0
    size = _value(mesh, old) + _value(mesh, new)
    is_affine = is_simplex(mesh) and coordinate_element(mesh).degree == 1
    if abs(change) > (_SAME if is_affine else _SAME_IF_CURVED) * size:
        kinds = sorted({integral.integral_type().replace("_", " ") for integral in doubtful})
        raise ValueError(
            f"an integral over {'s or '.join(kinds)}s changes its meaning on a finer mesh. That "
            "happens if a term depends on which side of a facet is '+', or if it does not vanish "
            "on the new facets within a cell; write it with avg and jump, and limit it by tags"
        )


def _value(mesh: Mesh, compiled: fem.Form) -> float:
    return float(mesh.comm.allreduce(fem.assemble_scalar(compiled)))


class _Probes:
    """Stand-ins for the terminals of some expressions, with values that are never special."""

    def __init__(self, mesh: Mesh, expressions: list[Any]) -> None:
        self._mesh = mesh
        self._rng = np.random.default_rng(0)
        self._lower, upper = bounding_box(mesh)
        self._extent = float((upper - self._lower).max())
        self._jumps = fem.Function(fem.functionspace(mesh, ("DG", 0)))
        self._jumps.x.array[:] = np.random.default_rng(mesh.comm.rank).random(
            len(self._jumps.x.array)
        )
        self._jumps.x.scatter_forward()
        nodes = (node for expression in expressions for node in unique_pre_traversal(expression))
        probes = {node: self._of(node) for node in dict.fromkeys(nodes) if node._ufl_is_terminal_}
        self._mapping = {node: probe for node, probe in probes.items() if probe is not None}

    def applied_to(self, expression: Any) -> Any:
        return substituted(expand_derivatives(expression), self._mapping)

    def _constant(self, shape: tuple[int, ...]) -> fem.Constant:
        return fem.Constant(self._mesh, np.array(self._rng.uniform(0.5, 1, shape)))

    def _of(self, terminal: Any) -> Any:
        shape = (
            () if isinstance(terminal, classes.MultiIndex | classes.Label) else terminal.ufl_shape
        )
        if isinstance(terminal, classes.SpatialCoordinate):
            inside = self._lower + self._extent * self._rng.random(shape)
            return fem.Constant(self._mesh, inside) + fem.Constant(self._mesh, 0.0) * terminal
        if isinstance(terminal, classes.GeometricQuantity) and not shape:
            return self._constant(shape)
        if not isinstance(terminal, classes.FormArgument):
            return None
        # A factor of zero keeps UFL from dropping a gradient, whose restriction it would then miss.
        x = ufl.SpatialCoordinate(self._mesh) - fem.Constant(self._mesh, self._lower)
        steepness = isinstance(terminal, ufl.Argument) / self._extent
        height = fem.Constant(self._mesh, steepness) * ufl.dot(self._constant(x.ufl_shape), x)
        smooth = self._constant(shape) + height * self._constant(shape)
        jumps = self._constant(shape)
        jumps.value = jumps.value * _may_jump(terminal)
        return smooth + self._jumps * jumps if jumps.value.any() else smooth


def _may_jump(terminal: Any) -> Any:
    """True at the components of a test function or Function that belong to discontinuous fields."""
    V = terminal.ufl_function_space()
    mask = np.zeros(terminal.ufl_shape, dtype=bool)
    if isinstance(V, fem.FunctionSpace):
        for field in fields_of(V):
            mask.reshape(-1)[field.components] = field.space.ufl_element().discontinuous
    return mask
