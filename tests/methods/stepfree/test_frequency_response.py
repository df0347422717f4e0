"""`frequency_response`, against closed forms and dense solves.

With tests/ on PYTHONPATH, `python test_frequency_response.py FIRST LAST` runs any random seeds.
"""

import sys

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import dolfrac
from dolfrac import Dt, Outflow, Problem, Refine, RiemannLiouville, Symbol, frequency_response

from support import COMM
from support.problems import Mode, box, clamped, element, laplacian, mixed, space, tag_facets


def end(V, x):
    return tag_facets(V.mesh, lambda points: np.isclose(points[0], x))


def held(V, value, x):
    return dolfrac.dirichlet(V, value, end(V, x).indices)


def warburg(V, alpha):
    """A layer that is driven on the left, and absorbs on the right."""
    return Problem(V, alpha, bcs=[held(V, 1, 0), held(V, 0, 1)], initial=7)


@pytest.mark.parametrize("alpha", [1, 0.7])
@pytest.mark.parallel_if(alpha=1)
def test_a_finite_warburg_element(alpha):
    V = space("interval", 16, degree=6)
    frequencies = np.geomspace(1e-3, 1e3, 31)[::-1]
    k = (1j * frequencies) ** (alpha / 2)
    sensors = [Outflow(end(V, 0), 1), Outflow(end(V, 1), 1), ufl.TestFunction(V) * dx]
    exact = np.transpose([-k / np.tanh(k), k / np.sinh(k), np.tanh(k / 2) / k])
    found = frequency_response(warburg(V, alpha), sensors, frequencies)
    np.testing.assert_allclose(found, exact, rtol=1e-8, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("cell", ["interval", "triangle"])
@pytest.mark.exhaustive_if(cell="triangle")
def test_refine_resolves_the_layer_of_each_frequency(cell):
    V = space(cell, 2)
    frequencies = np.append(0, np.geomspace(1e-2, 1e6 if cell == "interval" else 1e3, 9))
    k = np.sqrt(1j * frequencies + 1e-30)
    sensors = [Outflow(end(V, 0), 1), ufl.TestFunction(V) * dx]
    found = frequency_response(warburg(V, 1), sensors, frequencies, refine=Refine(1e-6))
    np.testing.assert_allclose(found.T, [-k / np.tanh(k), np.tanh(k / 2) / k], rtol=2e-6)


@pytest.mark.parallel
def test_the_modulus_of_a_zener_solid():
    """The stress is a field of its own, with σ + τ ∂ᵅσ = ε + 5τ ∂ᵅε."""
    domain = box("interval", 4)
    W = mixed(domain, element(domain), element(domain, "DG", 0))

    def equation(w, r):
        (u, stress), (v, q) = ufl.split(w), ufl.split(r)
        law = stress - u.dx(0) + 1e-2 * Dt(stress - 5 * u.dx(0), 0.6)
        return (stress * v.dx(0) + law * q) * dx

    bcs = [dolfrac.dirichlet(W.sub(0), x, end(W, x).indices) for x in (0, 1)]
    frequencies = np.geomspace(1e-2, 1e8, 21)
    found = frequency_response(Problem(W, equation=equation, bcs=bcs), [[0.3]], frequencies)
    memory = 1e-2 * (1j * frequencies) ** 0.6
    np.testing.assert_allclose(found[:, 0, 0], 0.3, rtol=1e-10)
    np.testing.assert_allclose(found[:, 0, 1], (1 + 5 * memory) / (1 + memory), rtol=1e-10)


def bar(V, damping):
    def equation(u, v):
        return Dt(u, 2) * v * dx + laplacian(u + damping * Dt(u, 0.5), v)

    return Problem(V, equation=equation, bcs=[held(V, 1, 0)])


@pytest.mark.parametrize("highest", [30, 400])
@pytest.mark.slow_unless(highest=30)
@pytest.mark.parallel
def test_a_damped_bar_through_its_resonances(highest):
    """The higher range has 127 of them, and needs imaginary shifts."""
    frequencies = np.linspace(0.1, highest, 150)
    k = frequencies / np.sqrt(1 + 1e-3 * np.sqrt(1j * frequencies))
    V = space("interval", highest, degree=7)
    # At the first resonances, rounding comes to 1e-9 on some processors.
    found = frequency_response(bar(V, 1e-3), [[1]], frequencies, rtol=5e-9)
    np.testing.assert_allclose(found[:, 0], 1 / np.cos(k), rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parallel
def test_stokes_flow_in_a_channel():
    domain = box(n=4)
    W = mixed(domain, element(domain, degree=5, shape=(2,)), element(domain, degree=4))
    walls = tag_facets(domain, lambda x: np.isclose(x[1] * (1 - x[1]), 0)).indices

    def stokes(w, r):
        (u, p), (v, q) = ufl.split(w), ufl.split(r)
        return (inner(Dt(u, 0.8), v) - p * ufl.div(v) - q * ufl.div(u)) * dx + laplacian(u, v)

    # The gradient in the force goes into the pressure.
    x = ufl.SpatialCoordinate(domain)[0]
    bcs = [dolfrac.dirichlet(W.sub(0), 0, walls)]
    problem = Problem(W, equation=stokes, bcs=bcs, source=ufl.as_vector([2 - 2 * x, 0, 0]))
    frequencies = np.geomspace(0.1, 100, 7)
    k = (1j * frequencies) ** 0.4
    found = frequency_response(problem, [[0.5, 0.5]], frequencies)[:, 0]
    np.testing.assert_allclose(found[:, 0], (1 - 1 / np.cosh(k / 2)) / k**2, rtol=1e-5)
    np.testing.assert_allclose(found[:, 2], 0.25, rtol=1e-5)


def random_error(seed):
    """That of a drift with three derivatives and a varying order, in units of rtol."""
    rng = np.random.default_rng(seed)
    cells = int(10 ** rng.uniform(0.5, 2.5))
    V = space("interval", cells)
    h = 1 / cells

    def c(value):
        return fem.Constant(V.mesh, float(value))

    def perhaps(low, high):
        return rng.integers(2) * 10 ** rng.uniform(low, high)

    orders = np.where(np.arange(cells) < cells // 2, *rng.uniform(0.1, 2, 2))
    orders[:] = [orders, 1, 2, orders[0]][rng.integers(4)]
    order = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    order.interpolate(lambda x: orders[(x[0] * cells).astype(int)])
    drift, viscosity, leak, rate = perhaps(-1, 2), perhaps(-4, 0), perhaps(-2, 2), rng.uniform(0, 9)
    beta, wall, place = rng.uniform(0.1, 0.9), perhaps(-2, 2), rng.integers(1, cells + 1)
    tempered = lambda z: (z + rate) ** beta - rate**beta  # noqa: E731

    def equation(u, v):
        rates = Dt(u, order) + c(leak) * Dt(u, Symbol(tempered)) + c(drift) * u.dx(0)
        flux = u + c(viscosity) * Dt(u, RiemannLiouville(beta))
        return rates * v * dx + inner(grad(flux), grad(v)) * dx

    source = dolfrac.PointDelta([[place * h]])
    problem = Problem(V, equation=equation, bcs=[held(V, wall, 0)], source=source)
    low = rng.uniform(-3, 2)
    frequencies = 10 ** rng.uniform(low, low + rng.uniform(0, 6), rng.integers(1, 30))
    rtol = 10 ** rng.uniform(-10, -3)
    nodes = np.linspace(0, 1, cells + 1)[:, None]
    found = frequency_response(problem, nodes, frequencies, rtol=rtol)

    left, right = np.eye(cells, cells + 1), np.eye(cells, cells + 1, 1)
    sums, differences = left + right, right - left
    errors = []
    for z, values in zip(1j * frequencies, found, strict=True):
        weights = z**orders + leak * tempered(z)
        T = (3 * (weights * sums.T) @ sums + (weights * differences.T) @ differences) * h / 12
        T += ((1 + viscosity * z**beta) * differences.T / h + drift * sums.T / 2) @ differences
        load = np.eye(cells + 1)[place] - wall * T[:, 0]
        exact = np.linalg.solve(T[1:, 1:], load[1:])
        errors.append(np.linalg.norm(values[1:] - exact) / np.linalg.norm(exact))
    return max(errors) / rtol


# The last is a wave in a strong drift, whose reflection is first lost and then amplified.
@pytest.mark.parametrize("seed", [*range(12), 181])
@pytest.mark.slow_unless(seed=[0, 1])
@pytest.mark.parallel_if(seed=1, directly=False)
@pytest.mark.parametrize("directly", [False, True], indirect=True)
def test_rtol_is_met_on_random_equations(seed):
    assert random_error(seed) < 2


def test_an_order_that_varies_smoothly():
    V = fem.functionspace(box("interval", 4), ("DG", 0))
    order = 0.4 + 0.2 * ufl.SpatialCoordinate(V.mesh)[0]
    problem = Problem(
        V, equation=lambda u, v: (Dt(u, order) + u) * v * dx(degree=1), bcs=[], source=1
    )
    frequencies = np.geomspace(1e-2, 1e3, 4)
    exact = 1 / (1 + (1j * frequencies) ** 0.475)
    np.testing.assert_allclose(
        frequency_response(problem, [[0.3]], frequencies)[:, 0], exact, 1e-10
    )


def test_no_data_give_no_response():
    assert not frequency_response(clamped(space(n=2), initial=1), [[0.5, 0.5]], [0, 1]).any()


@pytest.mark.parallel
@pytest.mark.parametrize("directly", [False, True], indirect=True)
def test_a_pole_is_refused_and_its_neighbours_are_not():
    mode = Mode()
    problem = mode.problem(2, source=mode.phi)
    pole = np.sqrt(mode.value)
    with pytest.raises(ValueError, match="at a pole"):
        frequency_response(problem, [[0.5]], [1, pole])
    with pytest.warns(UserWarning, match="rounding exceeds"):
        frequency_response(problem, [[0.5]], pole * (1 + 1e-8))
    [[near]] = frequency_response(problem, [[0.5]], 1.001 * pole)
    assert near == pytest.approx(1 / (mode.value * (1 - 1.001**2)), rel=1e-10)
    with pytest.raises(ValueError, match="frequency 0 is at a pole"):
        frequency_response(Problem(mode.V, 0.5, bcs=[], source=1), [[0.5]], [0, 1])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (lambda V, t: {"operator": lambda u, v: u**3 * v * dx}, "the operator is nonlinear"),
        (lambda V, t: {"storage": 1 + t}, "storage depends on time"),
        (lambda V, t: {"source": ufl.sin(t)}, "the source depends on time"),
        (lambda V, t: {"source": (np.sin, 1)}, "the source depends on time"),
        (lambda V, t: {"bcs": [dolfrac.dirichlet(V, t)]}, "Dirichlet values depend on time"),
    ],
)
@pytest.mark.parallel
def test_what_has_no_frequency_response(data, message):
    V = space("interval", 4)
    t = fem.Constant(V.mesh, 0.0)
    with pytest.raises(ValueError, match=message):
        frequency_response(Problem(V, 0.5, time=t, **{"bcs": []} | data(V, t)), [[0.5]], 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"frequencies": -1}, "must not be negative"), ({"frequencies": 1, "rtol": 0}, "rtol must")],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        frequency_response(clamped(space("interval", 4)), [[0.5]], **arguments)


if __name__ == "__main__":
    for seed in range(*map(int, sys.argv[1:])):
        try:
            text = f"error {random_error(seed):.2g}"
        except (dolfrac.ConvergenceError, ValueError) as refusal:
            text = f"refused: {refusal}"
        if COMM.rank == 0:
            print(seed, text, flush=True)
