"""How terms g(t) × load change with the controls. All calls are collective."""

from collections.abc import Callable, Iterator

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type

from dolfrac.checks import Array
from dolfrac.model.data.loads import Term
from dolfrac.model.data.time_factors import Factor
from dolfrac.model.space.unknowns import Unknowns
from dolfrac.sensitivity.controls import Controls
from dolfrac.sensitivity.forms import load_change
from dolfrac.sensitivity.maps import Map
from dolfrac.sensitivity.pointwise import measure_change


def term_change(unknowns: Unknowns, controls: Controls, term: Term) -> Map | None:
    """From the controls to the load of a term, without its g."""
    if not controls.within(term.rest):
        return None
    # This samples any Python function in the form.
    term.load()
    if term.measure is None:
        return load_change(unknowns, controls, term.rest)
    return measure_change(unknowns, controls, term.rest, term.measure)


def product_changes(
    controls: Controls, factor: Factor, vector: Callable[[], Array], change: Map | None
) -> Iterator[tuple[Factor, Map]]:
    """The change of factor(t) · vector, as such products. Read each factor before the next."""
    if change is not None:
        yield factor, change
    for switch in extract_type(factor.expression, ufl.classes.Condition):
        if factor.clock.appears_in(switch) and (moving := controls.within(switch)):
            raise ValueError(
                f"{moving[0].name} sets the time of a switch, which has no adjoint yet; smooth the "
                "switch, or use fit with Constants alone"
            )
    for control, slope in controls.derivatives(factor.expression):
        for unit in control.units():
            yield factor.with_expression(slope), control.spanning(np.outer(unit, vector()))
