"""Mixed spaces, and fields in H(div) and H(curl)."""

import itertools
import math

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dx, inner

import dolfrac
from dolfrac import BDF, L1, CurveDelta, Dt, FacetDelta, Krylov, PointDelta, Problem, Stepper, solve

from support import COMM
from support.laplace import Reference, inverse
from support.problems import box, element, laplacian, mixed, tag_facets
from support.readers import read
from support.references import gathered, integral, rate
from support.systems import SYSTEMS, damped_waves, darcy, eddy_currents, stokes, two_species


@pytest.mark.parametrize("make", SYSTEMS)
@pytest.mark.parallel_if(make=["stokes", "darcy"])
@pytest.mark.slow
def test_each_field_converges(make):
    problem, parts = make(box(n=4))
    reference, solution = Reference(*parts), solve(problem, [0.01, 0.1])
    for t in (0.01, 0.1):
        exact = reference.at(t, gathered(solution(0)))
        assert reference.error(solution(t), exact) < 1e-10
    for method, order in [(lambda n: BDF(3, n), 3), (L1, 1)]:
        errors = [reference.error(solve(problem, 0.1, method(n))(0.1), exact) for n in (50, 100)]
        assert rate(errors) == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize("unit", [1e-30, 1e15])
@pytest.mark.slow
def test_the_unit_of_a_field_does_not_matter(unit):
    domain = box(n=8)
    (plain, _), (other, _) = two_species(domain), two_species(domain, unit)
    for method in (Krylov(), BDF(2, 20), L1(20, 2)):
        a, b = (solve(p, 0.1, method, estimate_error=True) for p in (plain, other))
        np.testing.assert_allclose(
            b.sample([[0.6, 0.5]]) / [1, unit], a.sample([[0.6, 0.5]]), rtol=1e-10
        )
        assert b.error_estimate == pytest.approx(a.error_estimate, rel=1e-6, abs=1e-10)


@pytest.mark.slow
def test_two_species_take_few_solves():
    problem = two_species(box(n=46))[0]
    for rtol, fewest in [(1e-6, 17), (1e-10, 44)]:
        assert solve(problem, [0.01, 0.1], Krylov(rtol)).solves <= 1.5 * fewest


@pytest.mark.slow
def test_a_pressure_follows_the_derivative_of_a_moving_wall():
    problem, parts = stokes(box(n=3), lid=1.0)
    reference, solution = Reference(*parts), solve(problem, [0.1, 1])
    wall = np.where(reference.free, 0, gathered(solution(1)))
    for t in (0.1, 1):
        exact = reference.at(t, gathered(solution(0)), boundary=lambda z: wall / z**2)
        assert reference.error(solution(t), exact) < 1e-10


def test_a_stress_follows_the_rate_of_a_measured_strain():
    domain = box("interval", 4)
    V = mixed(domain, element(domain), element(domain, "DG", 0))
    strain = dolfrac.Measured([0, 1], [0, 2])

    def kelvin_voigt(w, r):
        (u, stress), (v, tau) = ufl.split(w), ufl.split(r)
        return (stress * v.dx(0) + (stress - (u + 3 * Dt(u, 0.9)).dx(0)) * tau) * dx

    bcs = [dolfrac.dirichlet(V.sub(0), (strain, lambda x: x[0]))]
    times = np.array([0.3, 1 + 1e-6, 4])
    ramp = lambda t: t + 3 * t**0.1 / math.gamma(1.1)  # noqa: E731
    exact = 2 * ramp(times) - 2 * ramp(np.maximum(times - 1, 0))
    found = solve(Problem(V, equation=kelvin_voigt, bcs=bcs), times).sample([[0.6]])[:, 0, 1]
    np.testing.assert_allclose(found, exact, rtol=1e-10)


@pytest.mark.parametrize("unit", [1.0, 1e-12])
@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.slow
def test_a_nonlinear_field_without_a_derivative_needs_no_initial_value(order, unit):
    """The derivative of w = u² + u is w + g, so that u = 1 + t³."""
    domain = box("interval", 2)
    V, t = mixed(domain, element(domain), element(domain)), fem.Constant(domain, 0.0)
    exact, scale = 1 + t**3, fem.Constant(domain, unit)

    def equation(w, r):
        u, cube = w[0], w[1] / scale
        return ((Dt(u, 0.5) + cube) * r[0] + (cube + cube**3 / 10 - u**3 - u**9 / 10) * r[1]) * dx

    source = ufl.as_vector([6 * t**2.5 / math.gamma(3.5) + exact**3, 0])
    problem = Problem(V, equation=equation, bcs=[], initial=[1, 0], source=source, time=t)
    runs = [solve(problem, [1 / n, 1], BDF(order, n)).sample([[0.3]])[:, 0] for n in (80, 160)]
    assert rate([abs(run[1, 1] / unit - 8) for run in runs]) == pytest.approx(order, abs=0.25)
    assert runs[1][0, 1] / unit == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
@pytest.mark.parallel
@pytest.mark.slow
def test_measures_and_sensors_reach_every_kind_of_field(cell):
    domain = box(cell, 2)
    dim = domain.geometry.dim
    inner_pair = basix.ufl.mixed_element([element(domain, "N1curl", 2), element(domain, "DG", 1)])
    V = mixed(domain, element(domain, degree=2, shape=(dim,)), element(domain, "RT", 2), inner_pair)
    slopes = np.random.default_rng(0).normal(size=(3 * dim + 1, 3))
    linear = lambda x: slopes @ x + 1  # noqa: E731
    weights, ends = (
        np.arange(1.0, 3 * dim + 2),
        np.array([[0.1, 0.3, 0.2], [0.8, 0.6, 0.45]])[:, :dim],
    )
    middle = np.pad(ends.mean(axis=0), (0, 3 - dim))[:, None]

    def start(initial, projection="l2"):
        equation = lambda u, v: inner(Dt(u) + u, v) * dx  # noqa: E731
        return solve(
            Problem(V, equation=equation, bcs=[], initial=initial, projection=projection), 0
        )

    for projection in ("l2", "interpolate"):
        field = start(linear, projection)
        np.testing.assert_allclose(field.sample(middle.T)[0, 0], linear(middle)[:, 0], atol=1e-11)
    chi = field(0)
    np.testing.assert_allclose(dolfrac.evaluate(chi, middle.T)[0], linear(middle)[:, 0], atol=1e-12)
    side = np.array([[0, 0.5, 0.5 * (dim == 3)]]).T
    for measure, expected in [
        (PointDelta(middle.T, weights), linear(middle)),
        (CurveDelta(ends, density=weights), linear(middle) * np.linalg.norm(ends[1] - ends[0])),
        (FacetDelta(tag_facets(domain, lambda x: x[0] < 1e-9), 1, weights), linear(side)),
    ]:
        found = integral(inner(start(measure)(0), chi), domain)
        assert found == pytest.approx(weights @ expected[:, 0], rel=1e-11)


def test_lumping_leaves_other_terms_alone():
    domain = box("interval", 8)
    V = mixed(domain, element(domain), element(domain, degree=2))

    def equation(u, v):
        return Dt(u[0], 0.5) * v[0] * dx + laplacian(u + Dt(u, 0.2), v)

    x = ufl.SpatialCoordinate(domain)[0]
    initial, bcs = ufl.as_vector([ufl.sin(np.pi * x), 0]), [dolfrac.zero_dirichlet(V)]
    problem = Problem(
        V, equation=equation, bcs=bcs, initial=initial, mass="lumped", projection="interpolate"
    )
    value = (16 * np.sin(np.pi / 16)) ** 2
    exact = inverse(lambda z: (z**0.5 + value * z**0.2) / z / (z**0.5 + value * (1 + z**0.2)), 0.3)
    assert solve(problem, 0.3).sample([[0.5]])[0, 0] == pytest.approx([exact, 0], rel=1e-10)


@pytest.mark.parallel
@pytest.mark.slow_in_parallel
def test_a_field_split_finds_its_fields():
    problem = two_species(box(n=6))[0]
    options = {"pc_type": "fieldsplit", "fieldsplit_1_pc_type": "jacobi"}
    a, b = (solve(problem, 0.1, petsc_options=o).sample([[0.5, 0.5]]) for o in (options, None))
    np.testing.assert_allclose(a, b, rtol=2e-10)


def assert_stored(path, name, solution, component):
    series = read(path, name)
    assert [t for t, _, _ in series] == solution.times.tolist()
    for t, points, values in series:
        expected = solution.sample(points, t)[0, :, component]
        np.testing.assert_allclose(np.ravel(values), expected, atol=1e-12)


@pytest.mark.parametrize("make", [two_species, stokes, darcy, eddy_currents])
@pytest.mark.slow
def test_each_field_is_written_and_drawn(folder, make):
    solution = solve(make(box(n=3))[0], [0.01, 0.1], Krylov(1e-6))
    dolfrac.write(solution, folder / "u.bp")
    dolfrac.write_sensors(solution, folder / "u.csv", [[0.4, 0.45]])
    figure = dolfrac.plot(solution, folder / "u.png")
    if make in (two_species, stokes):
        assert_stored(folder / "u.bp", "u_1", solution, -1)
    else:
        # A discontinuous copy has three nodes for each cell. The field is linear between them.
        _, points, values = read(folder / "u.bp", "u_0" if make is darcy else "u")[1]
        centres, means = (np.reshape(a, (-1, 3, 3)).mean(axis=1) for a in (points, values))
        np.testing.assert_allclose(
            means[:, :2], solution.sample(centres, 0.1)[0, :, :2], atol=1e-12
        )
    if COMM.rank == 0:
        panels = [axes for axes in figure.axes if axes.get_title()]
        assert len(panels) == (2 if make is eddy_currents else 4)
    table = np.loadtxt(folder / "u.csv", delimiter=",", skiprows=1)
    np.testing.assert_array_equal(table[:, 1:], solution.sample([[0.4, 0.45]])[:, 0])


def test_a_mixed_xdmf_series_is_carried_on(folder):
    solution = solve(two_species(box(n=3))[0], [0.01, 0.1])
    for t in (0.01, 0.1):
        with dolfrac.Writer(folder / "u.xdmf", solution.V, append=True) as writer:
            writer.write(solution(t), t)
    for field in range(2):
        assert_stored(folder / "u.xdmf", f"u_{field}", solution, field)


def left_part(comm):
    domain = box(n=4, comm=comm)
    return mesh.create_submesh(domain, 2, mesh.locate_entities(domain, 2, lambda x: x[0] < 0.8))[0]


@pytest.mark.parametrize("stop", [1, 70])
@pytest.mark.parametrize(
    ("make", "domain"),
    [(damped_waves, None), (stokes, None), (darcy, None), (two_species, left_part)],
)
@pytest.mark.parallel_if(stop=1)
@pytest.mark.slow_in_parallel
@pytest.mark.slow_unless(stop=1)
def test_a_checkpoint_resumes_on_other_ranks(folder, make, domain, stop):
    def stepper(comm):
        return Stepper(
            make(domain(comm) if domain else box(n=3, comm=comm))[0],
            BDF(3, 100) if make is not damped_waves else BDF(2, 100),
            0.5,
        )

    def finished(run):
        for _ in run:
            pass
        return dolfrac.evaluate(run.u, [[0.4, 0.45]])

    whole = stepper(COMM)
    for _ in itertools.islice(whole, stop):
        pass
    whole.save(folder / "run")
    exact = finished(whole)
    for comm in (COMM, MPI.COMM_SELF):
        resumed = stepper(comm)
        try:
            resumed.load(folder / "run")
        except ValueError as error:
            assert make is darcy and comm.size < COMM.size and "number of ranks" in str(error)
        else:
            np.testing.assert_allclose(finished(resumed), exact, rtol=1e-10)
