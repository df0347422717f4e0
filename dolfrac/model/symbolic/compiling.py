"""The only way from UFL to FFCx, with the checks that DOLFINx leaves out. Calls are collective."""

from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms.analysis import extract_type

from dolfrac.checks import Array
from dolfrac.model.symbolic.cached import terminals
from dolfrac.model.symbolic.rewriting import with_real_numbers

# On tetrahedra, the default rules of Basix have points on the facets at these degrees.
_DEGREES_WITH_FACET_POINTS = (4, 5, 7)


def require_double(name: str, expression: Any) -> None:
    """Refuse a form or expression that is about to be compiled with other floats than V's."""
    arrays = [constant.value for constant in terminals(expression, fem.Constant)]
    for array in arrays + [function.x.array for function in terminals(expression, fem.Function)]:
        if array.dtype != np.float64:
            raise TypeError(
                f"{name} holds a Constant or Function of type {array.dtype}; make it with float64, "
                "as in fem.Constant(mesh, float(value))"
            )


def compile_form(form: ufl.Form, name: str = "the problem") -> fem.Form:
    """Compile a form. `name` is the user's argument that it comes from."""
    require_double(name, form)
    integrals = with_real_numbers(form).integrals()
    return fem.form(ufl.Form([_with_inner_points(integral) for integral in integrals]))


def _with_inner_points(integral: ufl.Integral) -> ufl.Integral:
    """The integral with no quadrature point on a facet, if it has a conditional that may switch."""
    metadata = integral.metadata()
    degree = metadata.get("quadrature_degree", -1)
    cell = integral.ufl_domain().ufl_coordinate_element().cell_type
    may_touch_facets = (
        cell == basix.CellType.tetrahedron
        and integral.integral_type() == "cell"
        and metadata.get("quadrature_rule", "default") == "default"
        and (degree < 0 or degree in _DEGREES_WITH_FACET_POINTS)
    )
    if not may_touch_facets or not extract_type(integral.integrand(), ufl.classes.Condition):
        return integral
    rule = "Gauss-Jacobi" if degree < 0 else "Xiao-Gimbutas"
    return integral.reconstruct(metadata=metadata | {"quadrature_rule": rule})


def compile_expression(expression: Any, points: Array, mesh: Mesh) -> fem.Expression:
    """Compile an expression, for evaluation at these points of the reference cell or facet."""
    return fem.Expression(with_real_numbers(expression), points, comm=mesh.comm)
