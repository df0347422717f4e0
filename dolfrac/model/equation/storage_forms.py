"""The terms of an equation in which `Dt` acts on a storage, as g(t) · P(∂ₜ) S(u, t).

S is the assembled form, and has a history of its own. So a factor in front of `Dt` that changes
must be taken out of the integral.
"""

from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes

from dolfrac.model.equation.dt import Operand, Placeholder
from dolfrac.model.symbolic.cached import terminals, watched
from dolfrac.model.symbolic.clock import Clock
from dolfrac.model.symbolic.forms import default_degree
from dolfrac.model.symbolic.numeric import scalar_tree
from dolfrac.model.symbolic.rewriting import substituted
from dolfrac.model.symbolic.separation import separate, separate_from
from dolfrac.model.symbolic.traversal import folded, holds


class StorageForm(NamedTuple):
    """One such term."""

    placeholder: Placeholder
    factor: Any
    """g, in Constants and time."""
    form: ufl.Form
    """S, as a form in `u` with fixed quadrature degrees."""
    u: fem.Function
    structure: ufl.Form
    """S' with all slopes set to 1. It shows what S couples, even where the true slope is zero."""
    in_front: list[Any]
    """The Constants and Functions in front of `Dt` that S holds, and that must not change."""


def storage_forms(
    form: ufl.Form, operands: list[Operand], u: fem.Function, clock: Clock
) -> list[StorageForm]:
    """The terms of a form that is linear in the stand-ins of operands of one order."""
    by_factor: dict[Any, list[ufl.Integral]] = {}
    for integral in form.integrals():
        integrand = integral.integrand()
        terms = separate_from(integrand, terminals(integrand, fem.Constant))
        terms = separate(integrand, clock) if terms is None else terms
        if terms is None:
            raise ValueError(
                "the factor in front of Dt of a storage must be a sum of terms g(t) · h(x); divide "
                "the equation by it, or give the storage a field of its own in a mixed space"
            )
        for factor, rest in terms:
            by_factor.setdefault(factor, []).append(integral.reconstruct(rest))

    placeholder = operands[0].placeholder
    expressions = {operand.stand_in: operand.expression for operand in operands}
    slopes = {o.stand_in: _with_unit_slopes(o.expression, u) for o in operands}
    storages = []
    for factor, integrals in by_factor.items():
        outside = ufl.Form(integrals)
        degree = default_degree(substituted(outside, expressions))
        fixed = _with_default_degree(outside, degree)
        # The range of an order that varies is sampled where `structure` is integrated.
        structure = substituted(fixed if placeholder.order.varies else outside, slopes)
        stored = substituted(fixed, expressions)
        storages.append(StorageForm(placeholder, factor, stored, u, structure, watched(outside)))
    return storages


def _with_default_degree(form: ufl.Form, degree: int) -> ufl.Form:
    default = {"quadrature_degree": degree}
    return ufl.Form([i.reconstruct(metadata=default | i.metadata()) for i in form.integrals()])


def _with_unit_slopes(expression: Any, u: fem.Function) -> Any:
    """For each component, the sum of the parts of u that it reads, as a trial function."""
    sums = np.empty(expression.ufl_shape, dtype=object)
    for place in np.ndindex(expression.ufl_shape):
        tree = scalar_tree(expression[place] if place else expression)
        sums[place] = sum(_parts_of(u, tree), ufl.zero())
    return substituted(ufl.as_tensor(sums.tolist()), {u: ufl.TrialFunction(u.function_space)})


def _parts_of(u: fem.Function, tree: Any) -> list[Any]:
    """The components of u and of its gradients in a scalar tree."""

    def parts(node: Any, of_operands: list[list[Any]]) -> list[Any]:
        if not of_operands:
            return [node] if holds(node, u) else []
        found = dict.fromkeys(part for parts in of_operands for part in parts)
        return [
            part(node.side()) if isinstance(node, classes.Restricted) else part for part in found
        ]

    return folded(tree, parts, lambda node: isinstance(node, classes.Indexed))
