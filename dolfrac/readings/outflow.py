"""The rate at which something leaves through a part of the boundary.

With v = 1 the equation is a balance. What it lacks at the Dirichlet unknowns is what leaves there,
and its own integrals over the boundary are what leaves elsewhere. A term b · ∇u that is not
integrated by parts carries the flux b u, by the divergence theorem, and so does the div σ of a
mixed method.
"""

import functools
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags
from scipy.special import rgamma
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_type

from dolfrac.algebra.system import TimeLevel
from dolfrac.checks import Array
from dolfrac.geometry.cells import facet_neighbours, sum_over_ranks
from dolfrac.methods.base import Trajectory
from dolfrac.model.data.loads import LoadBuilder
from dolfrac.model.data.measures import FacetDelta, Facets, tagged_facets
from dolfrac.model.data.projection import mass_solve
from dolfrac.model.data.quadrature import marked_facets
from dolfrac.model.discretisation import AssembledSystem, Discretisation
from dolfrac.model.space.fields import field_of_component, fields_of, flat_components
from dolfrac.model.space.unknowns import Unknowns
from dolfrac.model.symbolic.clock import Clock
from dolfrac.model.symbolic.compiling import compile_form
from dolfrac.model.symbolic.forms import refresh_ghosts, with_fixed_degrees
from dolfrac.model.symbolic.numeric import scalar_tree
from dolfrac.model.symbolic.rewriting import substituted
from dolfrac.model.transfer.transfer import Transfer
from dolfrac.parallel import anywhere, largest, reduce
from dolfrac.scalar.kernels import InitialData, Powers

# A mass solve leaves no more than this fraction of its load.
_CANCELLED = 1e-12
# A projection has changed only the Dirichlet rows if the others hold less than this fraction.
_AT_WALLS = 1e-6
# This many whole states are held at once.
_BATCH = 16


class Outflow:
    """A sensor for the rate at which u leaves through tagged boundary facets. Not collective.

    It is the flux that the discrete equation implies, so the outflows through all parts of the
    boundary, the sources and the change of the mass add up to zero. Integrals over `ds` in the
    operator and in the source count as flux. So do terms such as b · ∇u and div σ that are not
    integrated by parts. An inflow is negative.

    Args:
        facet_tags: Mesh tags on facets.
        tag: The value, or values, that mark the part.
        component: The place in the flat value of u, on a vector-valued or mixed space.
    """

    def __init__(self, facet_tags: MeshTags, tag: int | npt.ArrayLike, component: int = 0) -> None:
        self._facets = tagged_facets(facet_tags, tag)
        self._component = component

    def __repr__(self) -> str:
        which = f" of component {self._component}" if self._component else ""
        return (
            f"<Outflow{which} through the facets tagged {', '.join(map(str, self._facets.values))}>"
        )


def moved_outflow(outflow: Outflow, transfer: Transfer) -> Outflow:
    """An `Outflow` moved to the mesh of a problem that was stated again. Collective."""
    tags, values = transfer.from_any_space(outflow._facets)
    return Outflow(tags, values, outflow._component)


class OutflowMeter:
    """A compiled `Outflow`. All calls are collective."""

    def __init__(self, discretisation: Discretisation, name: str, outflow: Outflow) -> None:
        if discretisation.powers:
            raise ValueError(f"{name} is an Outflow, and the nonlocal Power has no flux at a wall")
        self._name = name
        self._outflow = outflow
        self._unknowns = discretisation.unknowns
        self._whole = discretisation.unconstrained
        self._part = BoundaryPart(self._unknowns, name, outflow._facets, outflow._component)
        operator, u, _ = discretisation.equation.operator
        self._u = fem.Function(self._unknowns.V)
        applied = substituted(operator, {operator.arguments()[1] if u is None else u: self._u})
        self._of_operator = self._part.total(applied, self._u)
        for derivative in discretisation.derivatives:
            action = substituted(derivative.form, {derivative.form.arguments()[1]: self._u})
            if self._part.divergence_fluxes(action, self._u):
                raise ValueError(
                    f"{name} cannot read the flux of a gradient or divergence under Dt; integrate "
                    "that term by parts, or write the flux as a form"
                )
        self.dirichlet_fractions = self._part.dirichlet_fractions
        self.of_sources = [
            (factor, self._part.total(term.rest))
            for factor, term in self._whole.sources
            if isinstance(term.rest, ufl.Form)
        ]
        """For each term of the source, its time factor and what enters through this part."""

    @functools.cached_property
    def flux_forms(self) -> list[ufl.Form]:
        """The flux of a linear operator through this part, as forms in a test function."""
        test = ufl.TestFunction(self._unknowns.V)
        return [substituted(form, {self._u: test}) for form in self._of_operator.forms]

    @functools.cached_property
    def _compiled_fluxes(self) -> list[tuple[ufl.Form, fem.Form]]:
        return [(form, compile_form(form)) for form in self.flux_forms]

    def flux_load(self) -> Array:
        """The sum of the `flux_forms`, on all unknowns."""
        unknowns = self._whole.unknowns
        loads = (unknowns.assemble_vector(*pair) for pair in self._compiled_fluxes)
        return sum(loads, np.zeros(len(unknowns.order)))

    def read(self, system: AssembledSystem, trajectory: Trajectory, times: Array) -> Array:
        """The outflow at some times, or at some frequencies of a `Spectrum`."""
        values = []
        with system.parameters.applied():
            whole = self._whole.assemble(system.requested_frequencies)
            test = self.dirichlet_fractions
            needs_derivatives = anywhere(self._unknowns.comm, test.any())
            if needs_derivatives and not trajectory.has_derivatives:
                orthogonal = self._orthogonal_test(system)
                if self._cancels_derivatives(system, whole, orthogonal, times):
                    test, needs_derivatives = orthogonal, False
            if needs_derivatives:
                in_states = test[self._unknowns.order]
                stored = trajectory.derivatives(
                    times, lambda t: self._rows(whole.at(t), test), in_states
                )
            for start in range(0, len(times), _BATCH):
                batch = times[start : start + _BATCH].tolist()
                for t, state in zip(batch, trajectory.observe(np.array(batch)), strict=True):
                    values.append(self._at(t, whole.at(t), state, test))
            outflows = np.array(values) - (stored if needs_derivatives else 0.0)
            if system.discretisation.definition.transfer and np.isrealobj(outflows):
                outflows -= self._lost_at_start(system, whole, times)
        return outflows

    def _lost_at_start(
        self, system: AssembledSystem, whole: AssembledSystem, times: Array
    ) -> Array:
        """The rate that goes with what u_h(0) holds beyond the data, where those jump at a wall.

        The balance of the discrete solution leaves it out, and so is only of first order there.
        After `Refine`, the balance that counts is that of the equation itself.
        """
        unknowns = self._unknowns
        comm = unknowns.comm
        test = self.dirichlet_fractions
        pairs = list(zip(system.kernels, whole.matrices, strict=True))[: system.linear_terms]
        if system.other_orders:
            pairs = [(kernel, whole.mass) for kernel in system.other_orders]
        starts = [(system.initial, whole.initial), (system.velocity, whole.velocity)]
        rates = np.zeros(len(times))
        later = times > 0
        for power, (held, unconstrained) in enumerate(starts):
            if held is None or unconstrained is None:
                continue
            excess = -unconstrained
            excess[unknowns.order] += held
            for kernel, A in pairs:
                rows = A.free @ excess
                at_walls = largest(comm, rows[unknowns.free]) <= _AT_WALLS * largest(comm, rows)
                if at_walls and isinstance(kernel, Powers) and kernel.start > power:
                    amount = float(reduce(comm, test @ rows))
                    for order, weight in kernel.terms_at(times[later]):
                        memory = times[later] ** (power - order) * rgamma(1 + power - order)
                        rates[later] += amount * weight * memory
        return rates

    def turnover(self, system: AssembledSystem, state: Array) -> float:
        """The sum of the moduli of all that the operator moves, beside which it is rounded."""
        self._unknowns.fill(self._u, state)
        with system.parameters.applied():
            operator = self._whole.assemble(system.requested_frequencies).at(0.0).operator
            moved = np.abs(operator.residual(self._u.x.array[: len(state)].copy()))
        fields = self._whole.unknowns.layout.fields
        return float(reduce(self._unknowns.comm, moved @ fields[self._part.field_number]))

    def sensitivity(self, state: Array) -> tuple[Array, Array]:
        """Roughly how it depends on u, as the data of a dual problem.

        These are a load for the relative change where the boundary is open, and the Dirichlet
        values for the absolute change where it is held.
        """
        unknowns = self._unknowns
        V = unknowns.V
        unit = np.eye(int(np.prod(V.value_shape)))[self._outflow._component].reshape(V.value_shape)
        integral = FacetDelta(*self._outflow._facets, unit)
        [term] = LoadBuilder(unknowns, Clock(None), self._name).terms(integral)
        size = float(reduce(unknowns.comm, term.load() @ state[: len(unknowns.free)]))
        return term.load() / (abs(size) or np.inf), self.dirichlet_fractions[unknowns.fixed]

    def _orthogonal_test(self, system: AssembledSystem) -> Array:
        """The test function that is M-orthogonal to the free functions.

        Its values at the free unknowns are arbitrary, since the residual vanishes there.
        """
        unknowns, mass = self._unknowns, system.mass
        test = self.dirichlet_fractions.copy()
        test[unknowns.free] = -mass_solve(unknowns, mass.free, mass.fixed @ test[unknowns.fixed])
        return test

    def _at(self, t: float, now: TimeLevel, state: Array, test: Array) -> complex:
        """The outflow of a state, without the terms that have a time derivative."""
        if np.iscomplexobj(state):
            # The equation is affine, and its data belong to the real part.
            real, imaginary, of_data = (
                self._at(t, now, x, test) for x in (state.real, state.imag, 0 * state.real)
            )
            return real + 1j * (imaginary - of_data)
        self._unknowns.fill(self._u, state)
        residual = now.operator.residual(self._u.x.array[: len(state)].copy())
        residual -= 0 if now.load is None else now.load
        inflow = sum(factor(t) * total() for factor, total in self.of_sources)
        return self._of_operator() - inflow - float(reduce(self._unknowns.comm, test @ residual))

    def _rows(self, now: TimeLevel, test: Array) -> list[Array]:
        """The test function times each Aⱼ, in the order of a state."""
        return [A.free.transposed_product(test)[self._unknowns.order] for A in now.matrices]

    def _cancels_derivatives(
        self, system: AssembledSystem, whole: AssembledSystem, test: Array, times: Array
    ) -> bool:
        """Whether a test function leaves no term with a time derivative, at any of some times."""
        comm = self._unknowns.comm
        free = len(self._unknowns.free)
        starts_held = anywhere(comm, system.initial[free:].any())
        for t in times.tolist() if system.reason_for_stepping else [times.max()]:
            now = whole.at(t)
            for kernel, A, row in zip(
                system.kernels, now.matrices, self._rows(now, test), strict=False
            ):
                jumps = starts_held and kernel.start == InitialData.NOTHING
                left = row[:free] if system.constant_boundary and not jumps else row
                if largest(comm, left) > _CANCELLED * largest(comm, A.free.diagonal * test):
                    return False
        return not system.storages


class Flux:
    """A sum of integrals over the boundary, which were taken from a `source` form. Collective."""

    def __init__(self, comm: MPI.Intracomm, forms: list[ufl.Form], source: ufl.Form) -> None:
        self.forms = forms
        self._comm = comm
        self._source = source
        self._compiled = [compile_form(form) for form in forms]

    def __call__(self) -> float:
        """The sum, for the present coefficients."""
        refresh_ghosts(self._source)
        return float(self._comm.allreduce(sum(map(fem.assemble_scalar, self._compiled))))


class BoundaryPart:
    """For one component of u. All calls are collective."""

    def __init__(self, unknowns: Unknowns, name: str, support: Facets, component: int) -> None:
        self._unknowns = unknowns
        self._mesh = unknowns.V.mesh
        self._name = name
        self._component = component
        self._field = field_of_component(unknowns.V, name, component)
        self.field_number = [each.path for each in fields_of(unknowns.V)].index(self._field.path)
        self._facets, neighbours = facet_neighbours(self._mesh)
        self._marked = marked_facets(self._mesh, name, support)
        if anywhere(unknowns.comm, (neighbours[self._marked] != 1).any()):
            raise ValueError(f"{name} has facets inside the mesh; tag only those on the boundary")
        self.dirichlet_fractions = self._fractions(np.argwhere(neighbours[self._facets] == 1))
        """For each owned unknown, the fraction of its Dirichlet facets that belong to this part."""

    def _fractions(self, sides: Array) -> Array:
        unknowns = self._unknowns
        field = self._field
        (cells, places) = sides.T
        index_map = unknowns.V.dofmap.index_map
        block = field.space.ufl_element().block_size
        place = flat_components(field.space).ravel()[self._component - field.components.start]
        closures = np.array(
            field.element.entity_closure_dofs[self._mesh.topology.dim - 1], dtype=int
        )
        nodes = np.take_along_axis(field.dofs(cells)[:, place::block], closures[places], axis=1)
        fixed = np.zeros((index_map.size_local + index_map.num_ghosts) * unknowns.block)
        fixed[unknowns.fixed] = 1
        held = sum_over_ranks(index_map, fixed, unknowns.block)[nodes].all(axis=1)
        mine, everyone = (
            sum_over_ranks(
                index_map, np.bincount(nodes[which].ravel(), minlength=len(fixed)), unknowns.block
            )
            for which in (held & self._marked[self._facets[cells, places]], held)
        )
        return (mine / np.maximum(everyone, 1))[: len(unknowns.order)]

    def total(self, form: ufl.Form, u: fem.Function | None = None) -> "Flux":
        """The flux of a linear form through this part, with v = 1.

        That is its integrals over the boundary, and with `u` its `divergence_fluxes` too.
        """
        fluxes = [
            self._over_sides(
                self._with_unit_test(form, integral), self._sides_of(integral), integral
            )
            for integral in with_fixed_degrees(form).integrals_by_type("exterior_facet")
        ]
        if u is not None:
            fluxes += self.divergence_fluxes(form, u)
        return Flux(self._unknowns.comm, [flux for flux in fluxes if not flux.empty()], form)

    def divergence_fluxes(self, form: ufl.Form, u: fem.Function) -> list[ufl.Form]:
        """For the terms s ∂ⱼuₖ v in the cells, the integrals of s nⱼ uₖ over this part."""
        fluxes = []
        for integral in with_fixed_degrees(form).integrals_by_type("cell"):
            flux = self._normal_flux(self._with_unit_test(form, integral), u)
            if not isinstance(flux, ufl.classes.Zero):
                sides = np.argwhere(self._marked[self._facets]).astype(np.int32)
                sides = sides[self._covers(integral, sides[:, 0])]
                fluxes.append(self._over_sides(flux, sides, integral, more_degree=1))
        return fluxes

    def _normal_flux(self, integrand: Any, u: fem.Function) -> Any:
        flux = ufl.zero()
        gradients = extract_type(integrand, ufl.classes.Grad)
        if ufl.grad(u) not in gradients:
            return flux
        refusal = ValueError(
            f"{self._name} cannot tell the flux of a term that is nonlinear in the gradient of u, "
            "or has its second derivatives; integrate that term by parts, or write the flux as a "
            "form"
        )
        if ufl.grad(ufl.grad(u)) in gradients:
            raise refusal
        gradient = ufl.variable(ufl.grad(u))
        slopes = expand_derivatives(
            ufl.diff(substituted(integrand, {ufl.grad(u): gradient}), gradient)
        )
        normal = ufl.FacetNormal(self._mesh)
        for number, place in enumerate(np.ndindex(u.ufl_shape)):
            for axis in range(self._mesh.geometry.dim):
                slope = scalar_tree(slopes[(*place, axis)])
                if u not in extract_coefficients(slope):
                    flux += slope * (u[place] if place else u) * normal[axis]
                elif number == self._component:
                    raise refusal
                # A nonlinear term in the gradient of another field is a source, as Joule heating
                # is.
        return flux

    def _with_unit_test(self, form: ufl.Form, integral: ufl.Integral) -> Any:
        test = form.arguments()[0]
        unit = np.eye(int(np.prod(test.ufl_shape)))[self._component].reshape(test.ufl_shape)
        one = ufl.as_tensor(unit.tolist()) if test.ufl_shape else ufl.as_ufl(1.0)
        return expand_derivatives(
            substituted(expand_derivatives(integral.integrand()), {test: one})
        )

    def _over_sides(
        self, integrand: Any, sides: Array, like: ufl.Integral, more_degree: int = 0
    ) -> ufl.Form:
        degree = like.metadata()["quadrature_degree"] + more_degree
        measure = ufl.Measure(
            "ds",
            domain=self._mesh,
            subdomain_data=[(1, sides.ravel())],
            metadata=like.metadata() | {"quadrature_degree": degree},
        )
        return expand_derivatives(integrand * measure(1))

    @staticmethod
    def _covers(integral: ufl.Integral, cells: Array) -> Array:
        """True at those of some cells that an integral runs over."""
        ids = integral.subdomain_id()
        ids = ids if isinstance(ids, tuple) else (ids,)
        tags = integral.subdomain_data()
        if "everywhere" in ids:
            return np.ones(len(cells), dtype=bool)
        if hasattr(tags, "indices"):
            return np.isin(cells, tags.indices[np.isin(tags.values, ids)])
        return np.isin(cells, np.concatenate([listed for label, listed in tags if label in ids]))

    def _sides_of(self, integral: ufl.Integral) -> Array:
        """The pairs of a cell and one of its sides that the integral and the part share."""
        ids, tags = integral.subdomain_id(), integral.subdomain_data()
        ids = ids if isinstance(ids, tuple) else (ids,)
        inside = self._marked[self._facets]
        if "everywhere" not in ids:
            listed = np.zeros_like(inside)
            if hasattr(tags, "indices"):
                listed = np.isin(self._facets, tags.indices[np.isin(tags.values, ids)])
            else:
                for pairs in (np.reshape(pairs, (-1, 2)) for label, pairs in tags if label in ids):
                    listed[tuple(pairs[pairs[:, 0] < len(listed)].T)] = True
            inside = inside & listed
        return np.argwhere(inside).astype(np.int32)
