"""The terms of an equation in which `Dt` acts on a storage, as g(t) · P(∂ₜ) S(u, t).

S is the assembled form, and has a history of its own. So a factor in front of `Dt` that changes
must be taken out of the integral.
"""

from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.analysis import extract_type

from dolfrac.model.equation.dt import Operand, Placeholder
from dolfrac.model.symbolic.cached import terminals, watched
from dolfrac.model.symbolic.clock import Clock
from dolfrac.model.symbolic.forms import default_degree
from dolfrac.model.symbolic.numeric import scalar_tree
from dolfrac.model.symbolic.rewriting import substituted
from dolfrac.model.symbolic.separation import ONE, separate, separate_from
from dolfrac.model.symbolic.traversal import folded, holds, largest_parts

NOT_LINEAR_IN_DT = (
    "the equation must be linear in each Dt, and only Dt(u) of order 1 may have a factor that "
    "depends on u; put the whole storage under Dt, or give the derivative a field of its own in a "
    "mixed space, as in w - Dt(u) = 0"
)


class StorageForm(NamedTuple):
    """One term with a storage, or with a factor c(u) in front of ∂ₜu."""

    placeholder: Placeholder
    factor: Any
    """The factor g(t) in front of the derivative, in Constants and time."""
    form: ufl.Form
    """The storage S, as a form in `u` with fixed quadrature degrees; for c(u) ∂ₜu, bilinear."""
    u: fem.Function
    structure: ufl.Form
    """S' with all slopes set to 1. It shows what S couples, even where the true slope is zero."""
    in_front: list[Any]
    """The Constants and Functions in front of `Dt` that S holds, and that must not change."""


def storage_forms(
    form: ufl.Form, operands: list[Operand], u: fem.Function, clock: Clock
) -> list[StorageForm]:
    """Split a form that is linear in the stand-ins of `operands` into terms g(t) · P(∂ₜ) S(u, t).

    All operands have the same order.
    """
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


def capacity_form(form: ufl.Form, placeholder: Placeholder, u: fem.Function) -> StorageForm:
    """The term c(u) ∂ₜu, for the bilinear form in which the trial function stands for ∂ₜu."""

    def is_factor(node: Any) -> bool:
        if isinstance(node, classes.Condition | classes.MultiIndex | classes.Label):
            return False
        is_scalar = not node.ufl_shape and not node.ufl_free_indices
        is_whole = is_scalar or isinstance(node, classes.Terminal | classes.Grad)
        return is_whole and holds(node, u) and not extract_type(node, ufl.Argument)

    factors = [part for i in form.integrals() for part in largest_parts(i.integrand(), is_factor)]
    ones = {
        part: ufl.as_tensor(np.ones(part.ufl_shape).tolist()) if part.ufl_shape else ONE
        for part in factors
    }
    fixed = _with_default_degree(form, default_degree(form))
    return StorageForm(placeholder, ONE, fixed, u, substituted(form, ones), [])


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
