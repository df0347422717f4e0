"""Lumping a form that is nonlinear in u, by quadrature at the vertices."""

from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import traverse_unique_terminals

from dolfrac.checks import Array
from dolfrac.model.symbolic.cached import Cached, inputs_of
from dolfrac.model.symbolic.compiling import compile_form
from dolfrac.model.symbolic.forms import estimated_degree, is_rough, refresh_ghosts
from dolfrac.model.symbolic.rewriting import rebuilt
from dolfrac.model.symbolic.separation import space_free
from dolfrac.model.symbolic.traversal import folded

_AT_VERTICES = {"quadrature_rule": "vertex", "quadrature_degree": 1}


class CellMean(NamedTuple):
    """A Function that stands for a coefficient. Its `values` are those of `form` over `weights`."""

    function: fem.Function
    form: ufl.Form
    weights: Array
    values: Cached[Array]


class LumpedForm:
    """The lumped version of a form in u of degree 1, with fixed quadrature degrees. Collective.

    A coefficient ρ(x) is not read at a vertex, where it may jump, vanish or be infinite. It enters
    by its mean over the cell, weighted with the vertex's basis function. For ρ(x) θ(u), that gives
    the row sums of the mass matrix times θ at the nodes.
    """

    def __init__(self, form: ufl.Form, u: fem.Function) -> None:
        self._u = u
        self._space = fem.functionspace(u.function_space.mesh, ("DG", 1))
        self.means: list[CellMean] = []
        integrals = []
        for integral in expand_derivatives(form).integrals():
            integrand = integral.integrand()
            if integral.integral_type() == "cell":
                integrand = self._with_means(integrand, integral.metadata())
            integrals.append(integral.reconstruct(integrand, metadata=_AT_VERTICES))
        self.form = ufl.Form(integrals)

    def update(self) -> None:
        """Bring the cell means of the coefficients up to date with the Constants and Functions."""
        for mean in self.means:
            mean.function.x.array[:] = mean.values()

    def _with_means(self, integrand: Any, metadata: dict[str, Any]) -> Any:
        def replaced(node: Any, operands: list[Any]) -> Any:
            if operands:
                return rebuilt(node, *operands)
            if not self._is_coefficient(node):
                return node
            # UFL takes a conditional for a constant.
            varies = estimated_degree(node) or (is_rough(node) and not space_free(node))
            return self._mean(node, metadata) if varies else node

        return folded(integrand, replaced, self._is_coefficient)

    def _is_coefficient(self, node: Any) -> bool:
        if isinstance(node, classes.Condition | classes.MultiIndex | classes.Label):
            return False
        leaves = traverse_unique_terminals(node)
        is_unknown = any(leaf is self._u or isinstance(leaf, ufl.Argument) for leaf in leaves)
        return not (is_unknown or node.ufl_shape or node.ufl_free_indices)

    def _mean(self, coefficient: Any, metadata: dict[str, Any]) -> fem.Function:
        test = ufl.TestFunction(self._space)
        dx = ufl.dx(self._space.mesh, metadata=metadata)
        weights = fem.assemble_vector(compile_form(test * dx)).array
        form = coefficient * test * dx
        compiled = compile_form(form)

        def values() -> Array:
            refresh_ghosts(coefficient)
            # Ghost cells have no weight, and are not integrated over.
            return fem.assemble_vector(compiled).array / np.where(weights > 0, weights, 1)

        function = fem.Function(self._space)
        comm = self._space.mesh.comm
        self.means.append(
            CellMean(function, form, weights, Cached(comm, inputs_of(coefficient), values))
        )
        return function
