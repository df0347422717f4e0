"""The derivative of a linear form by the controls, as its action on a vector. Collective.

Each stage of each step has another state, so no matrix is assembled. The tangent assembles the
derivative in one direction, and the adjoint that of the form's value at one test function.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem, la

from dolfrac.checks import Array
from dolfrac.model.space.unknowns import Unknowns
from dolfrac.model.symbolic.compiling import compile_form
from dolfrac.model.symbolic.forms import refresh_ghosts
from dolfrac.model.symbolic.rewriting import substituted
from dolfrac.parallel import reduce
from dolfrac.sensitivity.controls import Control
from dolfrac.sensitivity.forms import Slopes
from dolfrac.sensitivity.maps import Map, chain, total

# Beyond this many entries of a Constant, one vector over the cells is quicker than a number each.
_FEW_ENTRIES = 3


class LoadAction:
    """The derivatives of one linear form, from its `slopes` by some controls."""

    def __init__(self, unknowns: Unknowns, slopes: Slopes) -> None:
        self._parts = [_SlopeAction(unknowns, *pair) for pair in slopes]

    def __bool__(self) -> bool:
        return bool(self._parts)

    def at(self, prepare: Callable[[], None]) -> Map | None:
        """The map from the controls to the load, where `prepare` sets the form's coefficients."""
        linear = total(chain(p.control.selection, Map(p.forward, p.backward)) for p in self._parts)
        if linear is None:
            return None

        def prepared(apply: Callable[[Array], Array]) -> Callable[[Array], Array]:
            def call(x: Array) -> Array:
                prepare()
                return apply(x)

            return call

        return Map(*map(prepared, linear))


class _SlopeAction:
    """The derivative by one control, between its entries and the free rows of the load."""

    def __init__(self, unknowns: Unknowns, control: Control, slope: ufl.Form) -> None:
        self._unknowns = unknowns
        self.control = control
        self._slope = slope
        self._multiplier = fem.Function(unknowns.V)
        if control.is_function:
            self._direction = fem.Function(control.given.function_space)

    @cached_property
    def _tangent(self) -> tuple[ufl.Form, fem.Form]:
        form = self._slope
        if self.control.is_function:
            form = substituted(form, {form.arguments()[1]: self._direction})
        return form, compile_form(form)

    @cached_property
    def _adjoint(self) -> tuple[ufl.Form, fem.Form]:
        control, (test, *trial) = self.control, self._slope.arguments()
        mapping = {test: self._multiplier}
        if control.is_function:
            mapping[trial[0]] = ufl.TestFunction(control.given.function_space)
        elif control.array.size > _FEW_ENTRIES and not self._slope.integrals_by_type(
            "interior_facet"
        ):
            by_cell = fem.functionspace(self._unknowns.V.mesh, ("DG", 0, control.array.shape))
            mapping[control.direction] = ufl.TestFunction(by_cell)
        form = substituted(self._slope, mapping)
        return form, compile_form(form)

    def forward(self, change: Array) -> Array:
        control = self.control
        if control.is_function:
            self._direction.x.array[: control.size] = change
        else:
            control.direction.value = self._unknowns.comm.bcast(change).reshape(control.array.shape)
        return self._unknowns.assemble_vector(*self._tangent)

    def backward(self, multipliers: Array) -> Array:
        control, unknowns = self.control, self._unknowns
        form, compiled = self._adjoint
        self._multiplier.x.array[unknowns.free] = multipliers
        if unknowns.comm.size > 1:
            refresh_ghosts(form)
        if control.is_function:
            vector = self._direction.x
            vector.array[:] = 0
            fem.assemble_vector(vector.array, compiled)
            vector.scatter_reverse(la.InsertMode.add)
            return vector.array[: control.size].copy()
        if form.arguments():
            sums = fem.assemble_vector(compiled).array.reshape(-1, control.array.size).sum(axis=0)
        else:
            sums = np.array([fem.assemble_scalar(compiled) for _ in control.units()])
        return reduce(unknowns.comm, sums)[: control.size]
