"""Dirichlet values that differ from the initial value, where a gradient stands under `Dt`.

u(0) takes the Dirichlet values on the walls. Under a mass matrix that matters less as the mesh gets
finer. Under a gradient it is a strain at the wall that never gets smaller, and that a sudden load
does not mean. Rough data beside walls at zero do mean it, so those draw no warning.
"""

from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from dolfrac.checks import Array
from dolfrac.errors import warn
from dolfrac.model.data.projection import has_point_values, interpolant, pointwise_data
from dolfrac.model.space.unknowns import Unknowns
from dolfrac.model.symbolic.compiling import compile_form
from dolfrac.model.symbolic.rewriting import substituted
from dolfrac.parallel import anywhere, largest

# Two formulas for one value on a wall agree to this fraction of the field.
_SAME_VALUE = 1e-8


def warn_of_jump_at_walls(
    unknowns: Unknowns, forms: list[ufl.Form], initial: Any, walls: Array
) -> None:
    """Warn if one of the bilinear `forms` differentiates the jump from `initial` to `walls`."""
    comm, V = unknowns.comm, unknowns.V
    if not anywhere(comm, walls.any()):
        return
    forms = [form for form in map(_of_gradients, forms) if form is not None]
    if not forms or not (initial is None or has_point_values(initial)):
        return
    given = np.zeros(len(unknowns.order))
    if initial is not None:
        nodal = interpolant(V, "initial", pointwise_data(V, "initial", initial, "interpolate"))
        given = nodal().x.array[unknowns.order]
    jump = (walls - given[len(unknowns.free) :]) * (walls != 0)
    jump[np.abs(jump) <= _SAME_VALUE * largest(comm, np.append(given, walls))] = 0
    if not anywhere(comm, jump.any()):
        return
    function = unknowns.function(np.pad(jump, (len(unknowns.free), 0)))
    for form in forms:
        action = substituted(form, {form.arguments()[1]: function})
        if anywhere(comm, unknowns.assemble_vector(action, compile_form(action)).any()):
            warn(
                "the Dirichlet values at t = 0 differ from the initial value, and a gradient of u "
                "stands under Dt, so the solution starts with a strain at the wall; for a sudden "
                "load, multiply the values by conditional(t > 0, 1, 0), or give an initial value "
                "that has them"
            )
            return


def _of_gradients(form: ufl.Form) -> ufl.Form | None:
    """The part of a bilinear form that holds gradients of the trial function, if there is one."""
    trial = form.arguments()[1]
    form = expand_derivatives(form)
    gradients = [g for g in extract_type(form, ufl.classes.Grad) if g.ufl_operands[0] == trial]
    if not gradients:
        return None
    kept = {gradient: gradient for gradient in gradients}
    return substituted(form, kept | {trial: ufl.zero(*trial.ufl_shape)})
