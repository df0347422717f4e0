"""The only way from UFL to FFCx, with the checks that DOLFINx leaves out. Calls are collective."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfrac.checks import Array
from dolfrac.model.symbolic.cached import terminals
from dolfrac.model.symbolic.rewriting import with_real_numbers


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
    return fem.form(with_real_numbers(form))


def compile_expression(expression: Any, points: Array, mesh: Mesh) -> fem.Expression:
    """Compile an expression, for evaluation at these points of the reference cell or facet."""
    return fem.Expression(with_real_numbers(expression), points, comm=mesh.comm)
