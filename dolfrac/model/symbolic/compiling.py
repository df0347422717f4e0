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


def with_fixed_rules(form: ufl.Form) -> ufl.Form:
    """A form whose degrees are fixed, with the rules that it gets now, whatever it holds later.

    An integral with a placeholder is left alone, since a conditional may yet take its place.
    """

    def fixed(integral: ufl.Integral) -> ufl.Integral:
        coefficients = extract_type(integral.integrand(), ufl.Coefficient)
        if not (
            _may_touch_facets(integral) and all(isinstance(c, fem.Function) for c in coefficients)
        ):
            return integral
        metadata = {"quadrature_rule": "default"} | _with_inner_points(integral).metadata()
        return integral.reconstruct(metadata=metadata)

    return ufl.Form(list(map(fixed, form.integrals())))


def _may_touch_facets(integral: ufl.Integral) -> bool:
    """Whether an integral is left to a rule that may have points on the facets."""
    metadata = integral.metadata()
    degree = metadata.get("quadrature_degree", -1)
    cell = integral.ufl_domain().ufl_coordinate_element().cell_type
    return (
        cell == basix.CellType.tetrahedron
        and integral.integral_type() == "cell"
        and "quadrature_rule" not in metadata
        and (degree < 0 or degree in _DEGREES_WITH_FACET_POINTS)
    )


def _with_inner_points(integral: ufl.Integral) -> ufl.Integral:
    """The integral with no quadrature point on a facet, if it has a conditional that may switch."""
    if not (
        _may_touch_facets(integral) and extract_type(integral.integrand(), ufl.classes.Condition)
    ):
        return integral
    metadata = integral.metadata()
    rule = "Gauss-Jacobi" if metadata.get("quadrature_degree", -1) < 0 else "Xiao-Gimbutas"
    return integral.reconstruct(metadata=metadata | {"quadrature_rule": rule})


def compile_expression(expression: Any, points: Array, mesh: Mesh) -> fem.Expression:
    """Compile an expression, for evaluation at these points of the reference cell or facet."""
    return fem.Expression(with_real_numbers(expression), points, comm=mesh.comm)
