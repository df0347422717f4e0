"""How assembled forms change with the controls. All calls are collective."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from scipy import sparse

from dolfrac.checks import Array
from dolfrac.model.equation.operators import row_sums
from dolfrac.model.space.unknowns import Unknowns
from dolfrac.model.symbolic.compiling import compile_form
from dolfrac.model.symbolic.forms import refresh_ghosts, with_fixed_degrees
from dolfrac.model.symbolic.rewriting import substituted
from dolfrac.sensitivity.controls import Control, Controls
from dolfrac.sensitivity.maps import Map, chain, from_rows, times, total

Slopes = list[tuple[Control, Any]]
"""Controls, each with the derivative of a form by it."""


class LoadChange:
    """The derivatives of a linear form."""

    def __init__(self, unknowns: Unknowns, slopes: Slopes) -> None:
        self._unknowns = unknowns
        self._slopes = [(control, slope, compile_form(slope)) for control, slope in slopes]

    def __bool__(self) -> bool:
        return bool(self._slopes)

    def __call__(self) -> Map | None:
        """From the controls to the load, for the present values of all coefficients."""
        return total(self._assembled(*entry) for entry in self._slopes)

    def _assembled(self, control: Control, slope: ufl.Form, compiled: fem.Form) -> Map | None:
        unknowns = self._unknowns
        if not control.is_function:
            loads = [unknowns.assemble_vector(slope, compiled) for _ in control.units()]
            return control.spanning(np.array(loads))
        refresh_ghosts(slope)
        matrix = petsc.assemble_matrix(compiled)
        matrix.assemble()
        shape = matrix.getLocalSize()[0], matrix.getSize()[1]
        rows = sparse.csr_array(matrix.getValuesCSR()[::-1], shape=shape)
        matrix.destroy()
        return chain(control.selection, from_rows(unknowns.comm, rows[unknowns.free], control.size))


def load_change(unknowns: Unknowns, controls: Controls, form: ufl.Form) -> Map | None:
    """From the controls to the load of a linear form."""
    if not controls.within(form):
        return None
    return LoadChange(unknowns, controls.derivatives(with_fixed_degrees(form), 1))()


class MatrixChange:
    """The derivatives of A u, for a bilinear form whose `slopes` come from its action on u."""

    def __init__(
        self, unknowns: Unknowns, form: ufl.Form, lumped: bool, slopes: Callable[[ufl.Form], Slopes]
    ) -> None:
        self._unknowns = unknowns
        self._lumped = lumped
        self._u = fem.Function(unknowns.V)
        action = substituted(with_fixed_degrees(form), {form.arguments()[1]: self._u})
        self._change = LoadChange(unknowns, slopes(row_sums(form) if lumped else action))

    def __bool__(self) -> bool:
        return bool(self._change)

    def __call__(self, state: Array) -> Map | None:
        """From the controls to A times a state."""
        if self._lumped:
            return chain(self._change(), times(np.array(state[: len(self._unknowns.free)])))
        self._unknowns.fill(self._u, state)
        return self._change()


def matrix_change(
    unknowns: Unknowns, controls: Controls, form: ufl.Form, lumped: bool = False
) -> MatrixChange | None:
    """That by all controls in a form, if it holds any."""
    if not controls.within(form):
        return None
    return MatrixChange(unknowns, form, lumped, lambda action: controls.derivatives(action, 1))
