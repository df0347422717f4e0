"""The L2 projection of an expression onto polynomials in each cell.

It reads the expression only inside cells. So a material that changes at a facet stays on its side,
and a hoop strain u/r needs no value on the axis.
"""

from typing import Any

import basix
import basix.ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from dolfrac.model.space.fields import degree_of
from dolfrac.model.symbolic.expressions import interpolator
from dolfrac.model.symbolic.forms import estimated_degree

# What is no polynomial gets this many degrees more than u, which leaves the error of u the larger.
_EXTRA_DEGREES = 1


def degree_for(expression: Any, V: fem.FunctionSpace) -> int:
    """The degree that holds an expression exactly, or else about as well as V holds u."""
    degree = estimated_degree(expression)
    nodes = unique_pre_traversal(expand_derivatives(expression))
    is_polynomial = not any(map(estimated_degree, filter(_leaves_polynomials, nodes)))
    return degree if is_polynomial else min(degree, degree_of(V) + _EXTRA_DEGREES)


def _leaves_polynomials(node: Any) -> bool:
    """Whether a node can be no polynomial in a cell, although its operands are."""
    if isinstance(node, classes.Division):
        return bool(estimated_degree(node.ufl_operands[1]))
    if isinstance(node, classes.Power):
        exponent = node.ufl_operands[1]
        return not isinstance(exponent, classes.ScalarValue) or not _is_natural(float(exponent))
    return isinstance(node, classes.MathFunction | classes.BesselFunction | classes.Atan2)


def _is_natural(number: float) -> bool:
    return number >= 0 and number.is_integer()


def discontinuous_space(
    mesh: Mesh, degree: int, shape: tuple[int, ...], **variant: Any
) -> fem.FunctionSpace:
    """The polynomials of a degree in each cell. Collective."""
    element = basix.ufl.element("DG", mesh.basix_cell(), degree, shape=shape or None, **variant)
    return fem.functionspace(mesh, element)


class CellwiseProjection:
    """A compiled projection. All calls are collective.

    Attributes:
        space: The space of the results, with Lagrange's usual nodes.
    """

    def __init__(
        self, mesh: Mesh, name: str, expression: Any, degree: int, space: Any = None
    ) -> None:
        shape = expression.ufl_shape
        self.space: fem.FunctionSpace = space or discontinuous_space(mesh, degree, shape)
        # The unknowns of Legendre's basis are moments, so interpolating into it projects.
        legendre = {"lagrange_variant": basix.LagrangeVariant.legendre}
        self._moments = fem.Function(discontinuous_space(mesh, degree, shape, **legendre))
        self._project = interpolator(name, expression, self._moments)

    def __call__(self) -> fem.Function:
        """The projection for the present coefficients, as a new Function."""
        self._project()
        result = fem.Function(self.space)
        result.interpolate(self._moments)
        result.x.scatter_forward()
        return result
