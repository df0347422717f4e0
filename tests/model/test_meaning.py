"""A problem keeps its meaning on a finer space, or is refused by name."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.special import erfcx
from ufl import avg, dS, dx, grad, inner, jump

import dolfrac
from dolfrac import Dt, Problem, Refine, solve
from dolfrac.geometry.splitting import split
from dolfrac.model.problem import discretisation_of
from dolfrac.model.restating import restated

from support import COMM
from support.problems import box, element, laplacian, mixed, space

pytestmark = [pytest.mark.slow, pytest.mark.parallel]


def on_split_cells(problem):
    definition = discretisation_of(problem).definition
    return restated(definition, split(problem.V.mesh), problem.V.ufl_element().degree)


def middle_facets(domain):
    """A measure with the tag 1 at x = 0.5, and the tag 0 on all other facets."""
    dim = domain.topology.dim - 1
    middle = mesh.locate_entities(domain, dim, lambda x: np.isclose(x[0], 0.5))
    index_map = domain.topology.index_map(dim)
    facets = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    tags = mesh.meshtags(domain, dim, facets, np.isin(facets, middle).astype(np.int32))
    return dS(domain, subdomain_data=tags)


def two_point_flux(u, v):
    return jump(u) * jump(v) / avg(ufl.CellDiameter(ufl.domain.extract_unique_domain(v)))


def test_a_contact_between_tagged_volumes():
    """A unit flux enters at x = 0, and leaves by a reaction beyond a contact at x = 0.5."""
    V = fem.functionspace(box("interval", 4), ("DG", 0))
    S, x = middle_facets(V.mesh), ufl.SpatialCoordinate(V.mesh)[0]

    def problem(usual_flux):
        def operator(u, v):
            sink = ufl.conditional(x > 0.5, 1, 0) * u * v * dx
            return usual_flux(two_point_flux(u, v)) + 2 * jump(u) * jump(v) * S(1) + sink

        return Problem(V, 1, bcs=[], operator=operator, source=dolfrac.PointDelta([[0.0]]))

    refine = Refine(3e-2, sensors=[[0.25]])
    with pytest.raises(ValueError, match="new facet within a cell has no tag"):
        solve(problem(lambda flux: flux * S(0)), 200, refine=refine)
    solution = solve(problem(lambda flux: flux * S - flux * S(1)), 200, refine=refine)
    assert solution.sample([[0.25]]) == pytest.approx(0.25 + 0.5 + 1 / np.tanh(0.5), rel=3e-2)


@pytest.mark.parametrize("kind", ["one side", "every facet"])
def test_a_load_that_depends_on_the_mesh_is_refused(kind):
    V = space(n=6)
    v, k = ufl.TestFunction(V), fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    k.interpolate(lambda x: 1 + x[0])
    S = middle_facets(V.mesh)
    load = (k * v)("+") * (S(0) + S(1)) if kind == "one side" else avg(v) * dS
    with pytest.raises(ValueError, match="changes its meaning on a finer mesh"):
        on_split_cells(Problem(V, 0.5, bcs=[], source=load))


def test_upwinding_and_a_continuous_side_are_moved():
    V = fem.functionspace(box(n=2), ("DG", 1))
    speed = ufl.dot(ufl.as_vector([1, 0.3]), ufl.FacetNormal(V.mesh))

    def operator(u, v):
        upwind = ufl.conditional(speed("+") > 0, u("+"), u("-"))
        return laplacian(u, v) + (speed("+") * upwind * jump(v) + two_point_flux(u, v)) * dS

    assert on_split_cells(Problem(V, 0.5, bcs=[], operator=operator)).V.mesh is not V.mesh
    W = space(n=2)
    load = ufl.TestFunction(W)("+") * middle_facets(W.mesh)(1)
    assert on_split_cells(Problem(W, 0.5, bcs=[], source=load)).V.mesh is not W.mesh


def test_finite_volumes_under_a_derivative_keep_their_degree():
    V = fem.functionspace(box("interval", 16), ("DG", 0))
    order, x = dolfrac.RiemannLiouville(0.5), ufl.SpatialCoordinate(V.mesh)[0]
    problem = Problem(
        V,
        equation=lambda u, v: Dt(u) * v * dx + two_point_flux(Dt(u, order), v) * dS,
        bcs=[],
        initial=ufl.cos(np.pi * x),
    )
    found = solve(problem, 0.1, refine=Refine(1e-2)).sample([[0.03]])
    assert found == pytest.approx(erfcx(np.pi**2 * 0.1**0.5) * np.cos(0.03 * np.pi), rel=0.03)


def test_finite_volumes_in_a_mixed_space_keep_their_degree():
    domain = box("interval", 16)
    V = mixed(domain, element(domain), element(domain, "DG", 0))

    def equation(u, v):
        return inner(Dt(u), v) * dx + laplacian(u[0], v[0]) + two_point_flux(u[1], v[1]) * dS

    initial = ufl.cos(np.pi * ufl.SpatialCoordinate(domain)[0]) * ufl.as_vector([1, 1])
    solution = solve(
        Problem(V, equation=equation, bcs=[], initial=initial), 0.1, refine=Refine(1e-2)
    )
    exact = np.exp(-(np.pi**2) * 0.1) * np.cos(0.03 * np.pi)
    np.testing.assert_allclose(solution.sample([[0.03]]), exact, rtol=0.03)


def wall_dofs(V):
    V.mesh.topology.create_connectivity(1, 2)
    return fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(V.mesh.topology))


def test_the_trace_of_a_crouzeix_raviart_condition():
    V = fem.functionspace(box(n=2), ("CR", 1))
    g = fem.Function(V)
    g.interpolate(lambda x: x[0])
    problem = Problem(
        V,
        0.5,
        operator=lambda u, v: inner(grad(u), grad(v)) * dx,
        bcs=[fem.dirichletbc(g, wall_dofs(V))],
        initial=ufl.SpatialCoordinate(V.mesh)[0],
    )
    solution = solve(problem, 1, refine=Refine(1e-2, sensors=[[0.9, 0.15]]))
    assert solution.sample([[0.9, 0.15]]) == pytest.approx(0.9, rel=1e-4)


def test_a_condition_on_a_mixed_space_that_holds_one_field():
    domain = box(n=2)
    V = mixed(domain, element(domain), element(domain))
    conditions = (
        dolfrac.dirichlet(V.sub(0), 0),
        fem.dirichletbc(fem.Function(V), wall_dofs(V.sub(0))),
    )
    ours, plain = (
        solve(Problem(V, 0.5, bcs=[bc], initial=[1, 1]), 1).space_error() for bc in conditions
    )
    assert plain == pytest.approx(ours, rel=1e-6)


def test_a_cell_with_two_tags_keeps_both():
    domain = box("interval", 4)
    cells = np.arange(len(_midpoints(domain)), dtype=np.int32)
    left = cells[_midpoints(domain) < 0.5]
    entities, values = np.append(cells, left), np.repeat([1, 3], [len(cells), len(left)])
    order = np.argsort(entities, kind="stable")
    subdivision = split(domain)
    moved = subdivision.tags(mesh.meshtags(domain, 1, entities[order], values[order]))
    owned = subdivision.fine.topology.index_map(1).size_local
    counts = [COMM.allreduce(int((moved.find(tag) < owned).sum())) for tag in (1, 2, 3)]
    assert counts == [8, 0, 4]


def _midpoints(domain):
    index_map = domain.topology.index_map(1)
    cells = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    return mesh.compute_midpoints(domain, 1, cells)[:, 0]


def test_a_macro_function_is_refused_by_name():
    V = space(n=2)
    rain = fem.Function(fem.functionspace(V.mesh, element(V.mesh, "iso")), name="rain")
    with pytest.raises(ValueError, match="'rain' cannot be moved"):
        on_split_cells(Problem(V, 1, bcs=[], source=rain))
