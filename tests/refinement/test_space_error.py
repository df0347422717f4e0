"""`space_error` against closed forms."""

from contextlib import nullcontext

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfrac
from dolfrac import BDF, L1, Adaptive, Eigen, Krylov, solve
from dolfrac.compat import highest_degree
from dolfrac.verification import BoxSolution, l2_error

from support import COMM
from support.meshes import prisms, pyramids
from support.problems import box, clamped, delta_problem, space
from support.references import ml


def sine_problem(V, alpha=0.5, **more):
    shape = np.prod([ufl.sin(np.pi * x) for x in ufl.SpatialCoordinate(V.mesh)])
    return clamped(V, alpha, initial=shape, **more), shape


def true_error(solution, shape, alpha=0.5):
    exact = ml(-solution.V.mesh.topology.dim * np.pi**2 * 0.1**alpha, alpha).real * shape
    return l2_error(solution(0.1), exact) / l2_error(solution(0.1))


@pytest.mark.parallel_if(method=Krylov())
@pytest.mark.parametrize(
    "method", [Krylov(), Krylov(0.1), Eigen(), Adaptive(1e-2), L1(20), BDF(2, 10)]
)
def test_every_method_gives_the_error_in_space_alone(method):
    problem, shape = sine_problem(space("interval", 20))
    expected = true_error(solve(problem, 0.1), shape)
    solution = solve(problem, 0.1, method)
    assert solution.space_error() == pytest.approx(expected, rel=0.1)
    assert "error in time" in repr(solution) and solution.problem is problem


MESHES = {
    "quadrilaterals": lambda: box("quadrilateral", 6),
    "tetrahedra": lambda: box("tetrahedron", 4),
    "hexahedra": lambda: box("hexahedron", 4),
    "prisms": lambda: prisms(COMM),
    "pyramids": lambda: pyramids(COMM, 3),
}


@pytest.mark.slow
@pytest.mark.parallel_if(name="prisms")
@pytest.mark.parametrize("name", MESHES)
def test_every_kind_of_cell(name):
    domain = MESHES[name]()
    problem, shape = sine_problem(fem.functionspace(domain, ("Lagrange", 1)))
    solution = solve(problem, 0.1)
    if highest_degree(domain) < 2:
        with pytest.raises(ValueError, match="needs a finer space"):
            solution.space_error()
        return
    # Pyramids have no third degree to confirm the second, and cannot be split.
    with pytest.warns(match="may be too small") if name == "pyramids" else nullcontext():
        assert solution.space_error() == pytest.approx(true_error(solution, shape), rel=0.3)


@pytest.mark.parametrize("degree", [1, 3])
@pytest.mark.slow_unless(degree=1)
def test_a_point_delta(degree):
    solution = solve(delta_problem(space(n=8, degree=degree)), [0, 0.1])
    u = solution(0.1)
    error = l2_error(u, BoxSolution(0.5, 0.1, [[0.3, 0.4]]), degree=20) / l2_error(u)
    assert 0.5 < solution.space_error() / error < 2


@pytest.mark.parallel
def test_it_belongs_to_the_values_and_the_order_of_its_own_solve():
    V = space("interval", 20)
    alpha = fem.Constant(V.mesh, 0.5)
    problem, shape = sine_problem(V, alpha, mass="lumped")
    solution = solve(problem, 0.1)
    alpha.value = 0.9
    assert solution.space_error() == pytest.approx(true_error(solution, shape), rel=0.05)
    other = solution.with_alpha(1)
    assert other.space_error() == pytest.approx(true_error(other, shape, 1), rel=0.05)
    assert alpha.value == 0.9
    V.mesh.geometry.x[:] *= 2
    with pytest.raises(ValueError, match="mesh has been moved"):
        solution.space_error()


def test_a_solution_that_the_space_holds_has_no_error():
    V = space("interval", 4)
    assert solve(clamped(V), 1).space_error() == 0
    assert solve(dolfrac.Problem(V, 0.5, bcs=[], source=1), 1).space_error([[0.3]]) < 1e-12
