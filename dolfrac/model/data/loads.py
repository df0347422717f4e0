"""Turning `initial` and `source`, in any of their forms, into terms g(t) · load."""

import numbers
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from dolfrac.checks import Array
from dolfrac.model.data.measures import Facets, Measure, MeasureTerm, Points, Simplices
from dolfrac.model.data.piecewise_linear import PiecewiseLinear
from dolfrac.model.data.quadrature import FacetIntegral, Quadrature, density_degree
from dolfrac.model.data.time_factors import require_time_factor
from dolfrac.model.space.fields import degree_of
from dolfrac.model.space.unknowns import Unknowns
from dolfrac.model.symbolic.cached import Cached, Input, inputs_of
from dolfrac.model.symbolic.clock import Clock
from dolfrac.model.symbolic.compiling import compile_form
from dolfrac.model.symbolic.expressions import as_expression, call, interpolator, is_python_callable
from dolfrac.model.symbolic.forms import (
    estimated_degree,
    is_rough,
    mass_degree,
    require_form,
    rough_degree,
)
from dolfrac.model.symbolic.rewriting import substituted
from dolfrac.model.symbolic.separation import ONE, separate, separate_form
from dolfrac.parallel import collective, require_finite


class UnfittedMeasure(NamedTuple):
    """Points, curves or surfaces, and any Python function in their density. Collective."""

    unknowns: Unknowns
    rule: Quadrature
    function: Any

    def factors(self) -> Array:
        """The function at the points of the rule, with a column for each component, or ones."""
        x = self.rule.x
        shape = tuple(self.unknowns.V.value_shape)
        with collective(self.unknowns.comm):
            used = self.function is not None and x.shape[1]
            return call("density", self.function, x, shape).T if used else np.ones((x.shape[1], 1))

    def load(self, values: Array) -> Array:
        """The load, given the UFL part of the density at the points of the rule."""
        return self.unknowns.load(self.rule.contributions(values * self.factors()))


class DataTerm(NamedTuple):
    """One term g · Π functions(t) · load of a source or of initial data."""

    g: Any
    """The factor of the load that is a scalar UFL expression in Constants."""
    load: Cached[Array]
    moving: bool
    """Whether the load itself may depend on time."""
    rest: Any
    """The form or the density that the load comes from."""
    functions: tuple[Callable[[float], Any], ...] = ()
    measure: UnfittedMeasure | None = None
    """The measure over which `rest` is integrated, if `rest` is a density."""


def is_sum(data: Any) -> bool:
    """Whether `data` is a list of terms, and not the components of a vector."""
    return isinstance(data, list) and not (data and all(isinstance(d, numbers.Real) for d in data))


class LoadBuilder:
    """Builds the terms of one argument, tested against `weight` · χ. All calls are collective.

    Fields are integrated with at least the degree of the weighted mass matrix. One that lies in V
    then meets the same rule on both sides of a projection, and comes out unchanged.
    """

    def __init__(self, unknowns: Unknowns, clock: Clock, name: str, weight: Any = ONE) -> None:
        self._unknowns = unknowns
        self._clock = clock
        self._name = name
        self._weight = weight
        self._V = V = unknowns.V
        self._shape = tuple(V.value_shape)
        self._degree = degree_of(V)
        self._test = weight * ufl.TestFunction(V)
        self._least_degree = 0 if weight is ONE else mass_degree(V, weight)

    def terms(self, data: Any) -> list[DataTerm]:
        """Split anything that `source` takes into terms g(t) · load."""
        if data is None or isinstance(data, ufl.ZeroBaseForm):
            return []
        if is_sum(data) or (isinstance(data, list) and not self._shape):
            return [term for part in data for term in self.terms(part)]
        if isinstance(data, tuple) and len(data) == 2 and callable(data[0]):
            return self._product(*data)
        if isinstance(data, Measure):
            return [term for summand in data.terms for term in self._measure_term(summand)]
        if isinstance(data, ufl.Form):
            if data.empty():
                return []
            require_form(self._V, self._name, data, 1)
            if self._weight is not ONE:
                data = substituted(data, {data.arguments()[0]: self._test})
            return self._form(data)
        if is_python_callable(data):
            return self._callable(data)
        return self._expression(as_expression(self._V.mesh, self._name, data, self._shape))

    def _product(self, g: Any, data: Any) -> list[DataTerm]:
        at_rest = self._clock.for_callables_at_rest()
        terms = LoadBuilder(self._unknowns, at_rest, self._name, self._weight).terms(data)
        if is_python_callable(g):
            return [term._replace(functions=(g, *term.functions)) for term in terms]
        require_time_factor(g, self._name)
        return [term._replace(g=g * term.g) for term in terms]

    def _expression(self, f: Any) -> list[DataTerm]:
        integrand = ufl.inner(f, self._test)
        p = self._degree
        # UFL takes a conditional for a constant, and overrates long smooth formulas.
        degree = min(
            max(estimated_degree(integrand), rough_degree(self._V) if is_rough(f) else 0),
            2 * p + 12,
        )
        return self._form(integrand * ufl.dx(self._V.mesh, degree=max(degree, self._least_degree)))

    def _callable(self, function: Callable[[Array], Any]) -> list[DataTerm]:
        mesh = self._V.mesh
        degree = max(2 * self._degree + 4, self._least_degree)
        element = basix.ufl.quadrature_element(mesh.basix_cell(), self._shape, degree=degree)
        f = fem.Function(fem.functionspace(mesh, element))
        form = ufl.inner(f, self._test) * ufl.dx(mesh, degree=degree)
        return self._form(form, (f, interpolator(self._name, function, f)))

    def _form(
        self, form: ufl.Form, sampled: tuple[Any, Callable[[], None]] | None = None
    ) -> list[DataTerm]:
        """The terms g(t) · load of a linear form.

        `sampled` is a coefficient of the form and the call that fills it from a callable.
        """

        def term(g: Any, part: ufl.Form) -> DataTerm:
            compiled = compile_form(part, self._name)

            def assemble() -> Array:
                if sampled:
                    sampled[1]()
                return self._unknowns.assemble_vector(part, compiled)

            inputs = inputs_of(part, sampled[0] if sampled else None)
            return self._term(g, part, inputs, assemble, sampled is not None)

        parts = separate_form(form, self._clock)
        return [term(g, part) for g, part in parts if not expand_derivatives(part).empty()]

    def _term(
        self,
        g: Any,
        rest: Any,
        inputs: Sequence[Input],
        assemble: Callable[[], Array],
        is_callable: bool,
    ) -> DataTerm:
        """The term g · load, cached and checked. `is_callable`: a Python callable takes part."""
        clock = self._clock
        comm = self._unknowns.comm
        name = self._name
        moving = clock.appears_in(rest) or (is_callable and clock.moves_callables)

        def checked() -> Array:
            load = assemble()
            require_finite(comm, f"{name} at t = {float(clock.time):g}" if moving else name, load)
            return load

        hidden = clock.callable_inputs if is_callable else []
        return DataTerm(g, Cached(comm, [*inputs, *hidden], checked), moving, rest)

    def _measure_term(self, summand: MeasureTerm) -> list[DataTerm]:
        mesh = self._V.mesh
        support = summand.support
        function = summand.density if is_python_callable(summand.density) else None
        density = as_expression(mesh, f"the factor of a measure in {self._name}", summand.scale, ())
        if function is None and summand.density is not None:
            density *= as_expression(
                mesh, f"the density in {self._name}", summand.density, self._shape
            )
        elif function is None and self._shape and not support[1].ndim:
            raise ValueError(f"weights must have shape {self._shape} on this space, got a number")
        if not isinstance(support, Facets):
            return self._off_mesh(support, density * self._weight, function)
        integral = FacetIntegral(mesh, support)
        if function is None:
            return self._form(integral(ufl.inner(density, self._test)))
        f = fem.Function(fem.functionspace(mesh, ("DG", self._degree + 2, self._shape or None)))
        fill = interpolator("density", function, f, integral.cells)
        return self._form(integral(ufl.inner(density * f, self._test)), (f, fill))

    def _off_mesh(self, support: Points | Simplices, density: Any, function: Any) -> list[DataTerm]:
        degree = density_degree(density) + (6 if function else 0)
        measure = UnfittedMeasure(self._unknowns, Quadrature(self._V, support, degree), function)

        def term(g: Any, part: Any) -> DataTerm:
            sample = measure.rule.sampler(part, density_degree(part))
            whole = self._term(
                g, part, inputs_of(part), lambda: measure.load(sample()), function is not None
            )
            return whole._replace(measure=measure)

        parts = separate(density, self._clock)
        return [term(g, part) for g, part in ([(ONE, density)] if parts is None else parts)]


class Dependency(NamedTuple):
    """A UFL form or expression, or a Python function, on which a problem depends."""

    value: Any
    variable: str | None = None
    """For a Python function, whether it takes "x", "t" or "z"."""


def dependencies(data: Any, variable: str = "x") -> Iterator[Dependency]:
    """The UFL forms, expressions and Python functions within anything that `source` takes.

    A `PiecewiseLinear` as a time factor hides nothing, and so is no Python function.
    """
    if isinstance(data, tuple) and len(data) == 2 and callable(data[0]):
        if not isinstance(data[0], PiecewiseLinear):
            yield from dependencies(data[0], "t")
        yield from dependencies(data[1])
    elif isinstance(data, list):
        for part in data:
            yield from dependencies(part)
    elif isinstance(data, Measure):
        for summand in data.terms:
            yield from dependencies([summand.density, summand.scale])
    elif isinstance(data, ufl.core.expr.Expr | ufl.Form):
        yield Dependency(data)
    elif is_python_callable(data):
        yield Dependency(data, variable)
