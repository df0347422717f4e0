"""Recognising the bilinear forms that are mass matrices."""

import math
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from dolfrac.model.symbolic.numeric import scalar_tree


def density_of(form: ufl.Form) -> Any:
    """ρ if the form is ρ · inner(u, v) over all cells, and otherwise None."""
    whole = all(
        (integral.integral_type(), integral.subdomain_id()) == ("cell", "everywhere")
        for integral in form.integrals()
    )
    if not whole or not is_diagonal(form):
        return None
    first, *others = (sum(entries) for entries in zip(*_diagonals(form), strict=True))
    return first if all(other == first for other in others) else None


def is_diagonal(form: ufl.Form) -> bool:
    """Whether a form is Σᵢ ρᵢ uᵢ vᵢ, with no derivative and no jump of u or v."""
    if _derivatives(form) or any("interior" in i.integral_type() for i in form.integrals()):
        return False
    units = _units(form)
    return all(
        isinstance(_entry(form, integral, trial, test), classes.Zero)
        for integral in form.integrals()
        for i, trial in enumerate(units)
        for test in units[:i] + units[i + 1 :]
    )


def has_mass(form: ufl.Form) -> bool:
    """Whether some term of a form has no derivative of u or v."""
    zeros = {node: ufl.zero(*node.ufl_shape) for node in _derivatives(form)}
    return not ufl.replace(expand_derivatives(form), zeros).empty()


def _derivatives(form: ufl.Form) -> list[Any]:
    gradients = extract_type(expand_derivatives(form), classes.Grad)
    return [node for node in gradients if extract_type(node, ufl.Argument)]


def _units(form: ufl.Form) -> list[Any]:
    shape = form.arguments()[0].ufl_shape
    rows = np.eye(math.prod(shape), dtype=int)
    return [ufl.as_tensor(row.reshape(shape).tolist()) if shape else ufl.as_ufl(1) for row in rows]


def _diagonals(form: ufl.Form) -> list[list[Any]]:
    return [[_entry(form, i, unit, unit) for unit in _units(form)] for i in form.integrals()]


def _entry(form: ufl.Form, integral: ufl.Integral, trial: Any, test: Any) -> Any:
    mapping = dict(zip(form.arguments(), (test, trial), strict=True))
    entry = ufl.replace(expand_derivatives(integral.integrand()), mapping)
    return scalar_tree(entry) if trial.ufl_shape else entry
