"""The norms that keep a fitted Function near its start."""

import numpy as np
import ufl
from dolfinx import fem

from dolfrac.algebra.linear import LinearSolver
from dolfrac.checks import Array
from dolfrac.geometry.cells import bounding_box
from dolfrac.model.space.fields import fields_of
from dolfrac.model.space.pattern import Pattern
from dolfrac.model.space.unknowns import Unknowns
from dolfrac.sensitivity.controls import Control

# Solves with a norm's matrix only scale and test, and there are about this many.
_SOLVE_RTOL, _EXPECTED_SOLVES = 1e-6, 30


class Norm:
    """∫ m², and for H1 also d² ∫ |∇m|², where d is the diagonal of the mesh's box. Collective."""

    def __init__(self, control: Control, kind: str | None) -> None:
        Q = control.given.function_space
        continuous = all(field.space.ufl_element() in ufl.H1 for field in fields_of(Q))
        if kind == "H1" and not continuous:
            raise ValueError(
                f"regularisation='H1' needs a continuous Function, and {control.name} is not; "
                "use 'L2'"
            )
        m, v = ufl.TrialFunction(Q), ufl.TestFunction(Q)
        form = ufl.inner(m, v) * ufl.dx
        if continuous and kind != "L2":
            lower, upper = bounding_box(Q.mesh)
            square = fem.Constant(Q.mesh, np.sum((upper - lower) ** 2))
            form += square * ufl.inner(ufl.grad(m), ufl.grad(v)) * ufl.dx
        unknowns, compiled = Unknowns(Q, np.zeros(len(control.array), dtype=bool)), fem.form(form)
        self.matrix = Pattern(unknowns, compiled).assemble(form, compiled, control.name).free
        self.layout = unknowns.layout
        self._solver = LinearSolver(self.layout, {}, _SOLVE_RTOL, _EXPECTED_SOLVES, own=True)

    def represent(self, gradient: Array) -> Array:
        """The Function whose inner products are these partial derivatives."""
        return self._solver.solve(self.matrix, np.ascontiguousarray(gradient))
