"""How assembled forms change with the controls. All calls are collective."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from scipy import sparse

from dolfrac.checks import Array
from dolfrac.model.equation.operators import row_sums
from dolfrac.model.space.pattern import Pattern
from dolfrac.model.space.unknowns import Unknowns
from dolfrac.model.symbolic.compiling import compile_form
from dolfrac.model.symbolic.forms import refresh_ghosts, with_fixed_degrees
from dolfrac.model.symbolic.rewriting import substituted
from dolfrac.sensitivity.controls import Control, Controls
from dolfrac.sensitivity.maps import Map, chain, from_rows, total

Slopes = list[tuple[Control, Any]]
"""Controls, each with the derivative of a form by it."""


class LoadChange:
    """The derivatives of a linear form by the controls."""

    def __init__(self, unknowns: Unknowns, slopes: Slopes) -> None:
        self._unknowns = unknowns
        self._slopes = [(control, slope, compile_form(slope)) for control, slope in slopes]

    def __call__(self) -> Map | None:
        """The linearised map from the controls to the load, for the present coefficients."""
        return total(self._assembled(*entry) for entry in self._slopes)

    def _assembled(self, control: Control, slope: ufl.Form, compiled: fem.Form) -> Map | None:
        if control.is_function:
            return _by_function(self._unknowns, control, slope, compiled, [None])
        loads = [self._unknowns.assemble_vector(slope, compiled) for _ in control.units()]
        return control.spanning(np.array(loads))


def _by_function(
    unknowns: Unknowns, control: Control, slope: ufl.Form, compiled: fem.Form, turns: Iterable[Any]
) -> Map | None:
    """The linearised map from the controls, through a Function, to a load for each of `turns`.

    Coefficients may change between the turns.
    """
    matrix = petsc.create_matrix(compiled)
    shape = matrix.getLocalSize()[0], matrix.getSize()[1]
    blocks = []
    for _ in turns:
        refresh_ghosts(slope)
        matrix.zeroEntries()
        petsc.assemble_matrix(matrix, compiled)
        matrix.assemble()
        blocks.append(sparse.csr_array(matrix.getValuesCSR()[::-1], shape=shape)[unknowns.free])
    matrix.destroy()
    return chain(control.selection, from_rows(unknowns.comm, sparse.vstack(blocks), control.size))


def load_change(unknowns: Unknowns, controls: Controls, form: ufl.Form) -> Map | None:
    """The linearised map from the controls to the load of a linear form."""
    if not controls.within(form):
        return None
    return controls.remembered(
        (LoadChange, unknowns, form),
        lambda: LoadChange(unknowns, controls.derivatives(with_fixed_degrees(form), 1)),
    )()


class MatrixChange:
    """The derivatives of A u, for a bilinear form whose `slopes` come from its action on u.

    The derivative by a Constant is a matrix, which serves all u. The derivative by a Function is
    assembled for each u.
    """

    def __init__(
        self, unknowns: Unknowns, form: ufl.Form, lumped: bool, slopes: Callable[[ufl.Form], Slopes]
    ) -> None:
        self._unknowns = unknowns
        self._u = u = fem.Function(unknowns.V)
        self._of_diagonal = None
        self._slopes = []
        trial = form.arguments()[1]
        if lumped:
            of_sums = slopes(row_sums(form))
            self._of_diagonal = LoadChange(unknowns, of_sums) if of_sums else None
            return
        for control, action in slopes(substituted(with_fixed_degrees(form), {trial: u})):
            slope = action if control.is_function else substituted(action, {u: trial})
            self._slopes.append((control, slope, compile_form(slope)))

    def __bool__(self) -> bool:
        return bool(self._slopes or self._of_diagonal)

    def __call__(self, states: Array) -> Map | None:
        """The linearised map from the controls to A u, for one state u or each row of `states`.

        The loads of several states follow one another in one array.
        """
        states = np.atleast_2d(states)
        if self._of_diagonal is None:
            return total(self._assembled(*entry, states) for entry in self._slopes)
        free = np.array(states[:, : len(self._unknowns.free)])
        by_diagonal = Map(
            lambda diagonal: (free * diagonal).ravel(),
            lambda loads: (free * loads.reshape(free.shape)).sum(axis=0),
        )
        return chain(self._of_diagonal(), by_diagonal)

    def _assembled(
        self, control: Control, slope: ufl.Form, compiled: fem.Form, states: Array
    ) -> Map | None:
        unknowns = self._unknowns
        if control.is_function:
            turns = map(functools.partial(unknowns.fill, self._u), states)
            return _by_function(unknowns, control, slope, compiled, turns)
        pattern = Pattern(unknowns, compiled)
        name = f"the derivative by {control.name}"
        matrices = (pattern.assemble(slope, compiled, name) for _ in control.units())
        return control.spanning(np.array([A.products(states).ravel() for A in matrices]))


def matrix_change(
    unknowns: Unknowns, controls: Controls, form: ufl.Form, lumped: bool = False
) -> MatrixChange | None:
    """The derivatives of a matrix by all controls in its form, if that holds any."""
    if not controls.within(form):
        return None
    return controls.remembered(
        (MatrixChange, unknowns, form, lumped),
        lambda: MatrixChange(unknowns, form, lumped, lambda part: controls.derivatives(part, 1)),
    )
