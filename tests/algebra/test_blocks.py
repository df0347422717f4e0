"""Block preconditioners, against factorisations of the same matrices.

As a script, `test_blocks.py FIRST LAST` runs those seeds of the random problems.
"""

import sys

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfrac
from dolfrac import BDF, Adaptive, Dt, Krylov
from dolfrac.algebra import ksp as ksp_module
from dolfrac.algebra import matrix as matrix_module
from dolfrac.algebra import options as choice
from dolfrac.algebra.linear import LinearSolver
from dolfrac.algebra.reuse import ReusingSolver
from dolfrac.methods.stepfree.galerkin.transform import LaplaceSystem
from dolfrac.model.problem import discretisation_of
from dolfrac.parallel import largest
from dolfrac.scalar.kernels import FrequencyRange

from support.mixed_3d import biot, cavity, rubber, solid, species, stokes
from support.problems import box, element, mixed, tag_facets

SPLIT = {"pc_type": "fieldsplit"}
KINDS = {
    "stokes": (stokes, 1),
    "cavity": (cavity, 1),
    "biot": (biot, 1e-2),
    "rubber": (rubber, 1e-6),
    "solid": (solid, 1),
    "species": (species, 1e4),
}


def cube(n=3):
    return box("tetrahedron", n)


def system_of(problem):
    return discretisation_of(problem).assemble(FrequencyRange(1e-6, 1e12))


def iterations(problem, shift):
    """The iterations that ten digits take with the matrix of a step of about 1/shift."""
    system = system_of(problem)
    matrix = LaplaceSystem(system, []).matrix(shift)
    solver = LinearSolver(system.layout, SPLIT, 1e-10, 1)
    solver.solve(matrix, matrix @ np.random.default_rng(0).normal(size=matrix.rows))
    assert solver.factorisations == 1
    count = solver.ksp.iterations
    solver.release()
    return count


def difference(first, second, t):
    """The largest relative difference in any field."""
    a, b = first(t), second(t)
    V = b.function_space
    parts = [V.sub(i).collapse()[1] for i in range(V.num_sub_spaces)]
    parts = [np.ravel(part) for part in parts] if V.ufl_element().is_mixed else [slice(None)]
    comm, errors = V.mesh.comm, a.x.array - b.x.array
    return max(largest(comm, errors[part]) / largest(comm, b.x.array[part]) for part in parts)


@pytest.fixture
def used(monkeypatch):
    """The options of the solvers that are set up for the problem's own matrices."""
    record, original = [], ksp_module.Ksp.__init__

    def recording(self, layout, matrix, options, rtol, given=None):
        if given is not None:
            record.append(options)
        original(self, layout, matrix, options, rtol, given)

    monkeypatch.setattr(ksp_module.Ksp, "__init__", recording)
    return record


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(choice, "_UNKNOWNS_PER_SOLVE_BY_BLOCKS", 0)
    monkeypatch.setattr(choice, "_UNKNOWNS_PER_SOLVE_3D_HIGH_DEGREE", 0)
    monkeypatch.setattr(matrix_module, "_LARGE", 0)


def all_by_blocks(used):
    return used and all(choice.BY_BLOCKS in options for options in used)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("method", "tolerance"), [(BDF(2, 4), 1e-10), (Krylov(1e-6), 2e-6), (Adaptive(1e-2), 2e-2)]
)
@pytest.mark.slow_unless(tolerance=1e-10, kind=["cavity", "species"])
@pytest.mark.parallel_if(tolerance=1e-10)
def test_large_problems_take_blocks_by_themselves(as_if_large, used, kind, method, tolerance):
    make, coefficient = KINDS[kind]
    problem = make(cube(), coefficient)
    solution = dolfrac.solve(problem, 0.5, method)
    assert all_by_blocks(used)
    direct = dolfrac.solve(problem, 0.5, method, petsc_options={"pc_type": "lu"})
    assert difference(solution, direct, 0.5) < tolerance


@pytest.mark.parametrize(("method", "tolerance"), [(BDF(2, 4), 1e-7), (Krylov(1e-7), 1e-5)])
@pytest.mark.slow
@pytest.mark.parallel
def test_adjoints_take_blocks(as_if_large, used, method, tolerance):
    domain = cube(2)
    permeability = fem.Constant(domain, 0.1)
    problem = biot(domain, permeability)

    def gradient(options):
        solution = dolfrac.solve(problem, 0.5, method, petsc_options=options)
        weights = np.ones((1, 1, 4))
        return solution.gradient([permeability], [[0.4, 0.3, 0.8]], [0.5], weights)[0]

    by_blocks = gradient(None)
    assert all_by_blocks(used)
    assert by_blocks == pytest.approx(gradient({"pc_type": "lu"}), rel=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "cases"),
    [
        (biot, [(10.0**k, 1) for k in range(-8, 5, 3)]),
        (biot, [(1, 10.0**k) for k in range(-4, 9, 3)]),
        (stokes, [(1, 10.0**k) for k in range(-2, 11, 3)]),
        (cavity, [(1, 10.0**k) for k in range(-2, 11, 3)]),
        (species, [(10.0**k, 1) for k in range(-6, 7, 3)]),
    ],
)
def test_iterations_hardly_depend_on_coefficients_and_steps(make, cases):
    domain = cube(6)
    assert max(iterations(make(domain, value), shift) for value, shift in cases) <= 36


@pytest.mark.slow
@pytest.mark.parametrize("make", [stokes, rubber, solid])
def test_iterations_hardly_grow_with_the_mesh(make):
    coarse, fine = (iterations(make(cube(n), 1), 1) for n in (5, 10))
    assert fine <= 1.3 * coarse + 1


@pytest.mark.parametrize(
    ("size", "solves", "user", "by_blocks"),
    [
        (10**4, 1, {}, False),
        (10**5, 1, {}, True),
        (10**5, 100, {}, False),
        (10**6, 10**4, {}, True),
        (10**6, 1, {"ksp_rtol": 1e-8}, True),
        (10**6, 1, {"ksp_type": "preonly"}, False),
        (10**6, 1, {"pc_type": "lu"}, False),
        (10**6, 1, {"mat_mumps_icntl_14": 80}, False),
        (10**2, 1, SPLIT, True),
        (10**2, 1, SPLIT | {"fieldsplit_0_pc_type": "lu"}, False),
    ],
)
def test_the_choice(monkeypatch, size, solves, user, by_blocks):
    monkeypatch.setattr(choice, "has_memory", lambda comm, size: True)
    system = system_of(stokes(cube(2), 1))
    layout = system.layout._replace(size=size)
    first = choice.candidates(layout, system.stiffness.free, solves, user)[0]
    assert (choice.BY_BLOCKS in first) == by_blocks


def test_factors_that_would_not_fit_are_not_tried_first(monkeypatch):
    monkeypatch.setattr("dolfrac.parallel.available_memory", lambda: 10**9)
    system = system_of(stokes(cube(2), 1))
    layout = system.layout._replace(size=10**5)
    assert choice.BY_BLOCKS in choice.candidates(layout, system.stiffness.free, 10**4, {})[0]


@pytest.mark.parametrize("options", [SPLIT, {}])
def test_the_check_for_a_singular_matrix_costs_no_set_up(options):
    system = system_of(biot(cube(2), 1e-8))
    matrix = LaplaceSystem(system, []).matrix(1.0)
    solver = ReusingSolver(system.layout, options, 1e-8, 1)
    solver.require_regular(matrix)
    solver.solve(matrix, np.ones(matrix.rows))
    assert solver.factorisations == 1


@pytest.mark.parallel
def test_a_failure_falls_back_on_factors(as_if_large, used, monkeypatch):
    problem = cavity(cube(), 1)
    direct = dolfrac.solve(problem, 0.5, BDF(2, 3), petsc_options={"pc_type": "lu"})
    dolfrac.free_factors()
    used.clear()
    monkeypatch.setattr(choice, "_MOST_BLOCK_ITERATIONS", 2)
    solution = dolfrac.solve(problem, 0.5, BDF(2, 3))
    assert [options["pc_type"] for options in used] == ["mg", "lu"]
    assert difference(solution, direct, 0.5) < 1e-10


@pytest.mark.parallel
@pytest.mark.slow
def test_a_failure_without_room_for_factors_says_what_to_do(as_if_large, monkeypatch):
    monkeypatch.setattr(choice, "_MOST_BLOCK_ITERATIONS", 2)
    monkeypatch.setattr(choice, "memory_per_rank", lambda comm: 10**6)
    with pytest.raises(MemoryError, match=r"factors do not fit.*more memory"):
        dolfrac.solve(stokes(cube(5), 1), 0.5, BDF(2, 3))


@pytest.mark.parallel
@pytest.mark.parametrize("method", [BDF(2, 3), Krylov(1e-6)])
@pytest.mark.slow
def test_a_body_that_nothing_holds_is_still_refused(as_if_large, method):
    with pytest.raises(ValueError, match="singular"):
        dolfrac.solve(rubber(cube(), 1e-3, held=False), 0.5, method)


@pytest.mark.slow
@pytest.mark.parallel
def test_a_small_field_gets_its_own_digits():
    """Biot's equations with the total pressure for a third field, nearly incompressible.

    On several ranks, its delayed pivots also outgrow the first workspace of MUMPS.
    """
    domain = box("triangle", 6)
    W = mixed(domain, element(domain), element(domain, degree=2, shape=(2,)), element(domain))

    def equation(w, r):
        (p, u, z), (q, v, y) = ufl.split(w), ufl.split(r)
        solid = 2 * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) - z * ufl.div(v) + v[0]
        fluid = Dt(p - z, 0.8) / 1e8 * q + 1e4 * ufl.inner(ufl.grad(p), ufl.grad(q))
        return (solid - (ufl.div(u) + (z - p) / 1e8) * y + fluid) * ufl.dx

    left = tag_facets(domain, lambda x: np.isclose(x[0], 0)).indices
    bcs = [dolfrac.dirichlet(W.sub(1), 0, left), dolfrac.dirichlet(W.sub(0), 0, left)]
    problem = dolfrac.Problem(W, equation=equation, bcs=bcs)
    solutions = (dolfrac.solve(problem, 0.5, BDF(2, 5), petsc_options=o) for o in (SPLIT, None))
    assert difference(*solutions, 0.5) < 1e-8


@pytest.mark.slow
def test_a_wholly_fixed_pressure_and_complex_shifts():
    domain = box("triangle", 6)
    W = mixed(domain, element(domain, degree=2, shape=(2,)), element(domain))
    x = ufl.SpatialCoordinate(domain)

    def equation(w, r):
        (u, p), (v, q) = ufl.split(w), ufl.split(r)
        viscous = (1 + x[0]) * ufl.inner(ufl.grad(u), ufl.grad(v))
        return (ufl.inner(Dt(u, 0.7), v) + viscous - p * ufl.div(v) + q * ufl.div(u)) * ufl.dx

    walls = dolfrac.dirichlet(W.sub(0), 0)
    everywhere = fem.dirichletbc(0.0, np.ravel(W.sub(1).collapse()[1]).astype(np.int32), W.sub(1))
    for bcs in [walls], [walls, everywhere]:
        source = ufl.as_vector([x[1] ** 2, 0, 0])
        problem = dolfrac.Problem(W, equation=equation, bcs=bcs, source=source)
        by_blocks, direct = (
            dolfrac.frequency_response(problem, [[0.3, 0.4]], [1.0], petsc_options=options)
            for options in (SPLIT, None)
        )
        np.testing.assert_allclose(by_blocks, direct, atol=1e-8 * np.abs(direct).max())


def random_porous_solid(seed):
    """Biot's or Brinkman's equations in any units, with rough coefficients and either sign."""
    rng = np.random.default_rng(seed)
    cell = rng.choice(["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
    length = 10.0 ** rng.uniform(-3, 3)
    domain = box(cell, 8 if cell in ("triangle", "quadrilateral") else 3, length)
    dim = domain.geometry.dim
    domain.geometry.x[:, 0] *= 10.0 ** rng.uniform(-0.7, 0.7)
    W = mixed(domain, element(domain, degree=2, shape=(dim,)), element(domain))

    def rough(size, decades):
        field, waves = fem.Function(fem.functionspace(domain, ("DG", 0))), rng.normal(size=3)
        field.interpolate(lambda x: size * 10.0 ** (decades * np.sin(9 * waves @ x / length) / 2))
        return field

    unit = 10.0 ** rng.uniform(-3, 9)
    shear = rough(unit, rng.uniform(0, 3))
    permeability = rough(length**2 / unit * 10.0 ** rng.uniform(-8, 2), rng.uniform(0, 6))
    density = rng.choice([0, 1]) * unit / length**2 * 10.0 ** rng.uniform(-2, 6)
    storage = rng.choice([0, 1]) * 10.0 ** rng.uniform(-6, 0) / unit
    numbers = density, storage, rng.choice([-1, 1]), rng.uniform(0, 2), unit / length
    density, storage, sign, viscosity, weight = (fem.Constant(domain, float(n)) for n in numbers)

    def equation(w, r):
        (u, p), (v, q) = ufl.split(w), ufl.split(r)
        strain = ufl.sym(ufl.grad(u))
        stress = shear * (strain + viscosity * Dt(strain, 0.5)) - p * ufl.Identity(dim)
        momentum = ufl.inner(stress, ufl.grad(v)) + density * ufl.inner(Dt(u), v) - weight * v[1]
        flow = permeability * ufl.inner(ufl.grad(p), ufl.grad(q))
        return (momentum + sign * (Dt(ufl.div(u) + storage * p) * q + flow)) * ufl.dx

    floor = tag_facets(domain, lambda x: x[1] < 1e-9 * length).indices
    bcs = [dolfrac.dirichlet(W.sub(0), np.zeros(dim), floor), dolfrac.dirichlet(W.sub(1), 0, floor)]
    return dolfrac.Problem(W, equation=equation, bcs=bcs), 10.0 ** rng.uniform(-3, 3)


def random_difference(seed):
    problem, end = random_porous_solid(seed)
    by_blocks, direct = (
        dolfrac.solve(problem, end, BDF(2, 3), petsc_options=options) for options in (SPLIT, None)
    )
    return difference(by_blocks, direct, end)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parallel_if(seed=0)
def test_random_porous_solids(seed):
    assert random_difference(seed) < 1e-7


if __name__ == "__main__":
    for number in range(*map(int, sys.argv[1:])):
        try:
            print(number, f"{random_difference(number):.1e}", flush=True)
        except dolfrac.ConvergenceError as error:
            print(number, error, flush=True)
