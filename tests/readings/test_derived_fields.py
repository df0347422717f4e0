"""Stresses: `field`, sensors that hold `Dt`, and forces.

`python tests/readings/test_derived_fields.py FIRST LAST` runs any range of random seeds.
"""

import sys

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.special import gamma
from ufl import dx, grad, inner

import dolfrac
from dolfrac import BDF, L1, Adaptive, Dt, Eigen, Krylov, Problem, Refine, Stepper, fit, solve

from support.campaign import report
from support.problems import box, clamped, element, laplacian, mixed, space, tag_facets
from support.readers import read
from support.references import integral, invert, ml, relative

TIMES = np.array([0.13, 0.5, 1.0])


def strain(u):
    return ufl.sym(grad(u))


class Bar:
    """A fractional Kelvin-Voigt bar of length 1, whose end is pulled by t², or loaded by 1."""

    def __init__(self, cell="triangle", degree=1, is_pulled=True, alpha=0.4):
        domain = box(cell, 2)
        self.dim = domain.geometry.dim
        self.V = V = fem.functionspace(domain, ("Lagrange", degree, (self.dim,)))
        self.mu, self.eta, self.alpha, t = (fem.Constant(domain, c) for c in (1.5, 2.0, alpha, 0.0))
        self.end = tag_facets(domain, lambda x: np.isclose(x[0], 1))
        start = tag_facets(domain, lambda x: np.isclose(x[0], 0))
        along = ufl.unit_vector(0, self.dim)
        bcs = [dolfrac.dirichlet(V, 0, start.indices)]
        bcs += [dolfrac.dirichlet(V, t**2 * along, self.end.indices)] * is_pulled
        load = ufl.TestFunction(V)[0] * ufl.Measure("ds", subdomain_data=self.end)(1)
        self.problem = Problem(
            V,
            equation=lambda u, v: inner(self.stress(u), strain(v)) * dx,
            bcs=bcs,
            source=None if is_pulled else load,
            time=t,
        )

    def stress(self, u):
        return self.mu * strain(u) + self.eta * Dt(strain(u), self.alpha)

    def mean_stress(self, u):
        return self.stress(u)[0, 0] * dx

    @staticmethod
    def force(t, mu=1.5, eta=2.0, alpha=0.4):
        return mu * t**2 + eta * 2 * t ** (2 - alpha) / gamma(3 - alpha)


METHODS = {
    "Krylov": (Krylov(), 1e-9),
    "Adaptive": (Adaptive(1e-6), 1e-6),
    "BDF": (BDF(3, 200), 1e-4),
    "L1": (L1(200), 3e-3),
}


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parallel
@pytest.mark.slow_in_parallel
def test_the_stress_and_the_force_of_a_pulled_bar(name):
    method, error = METHODS[name]
    bar = Bar()
    solution = solve(bar.problem, TIMES, method)
    bar.mu.value = bar.eta.value = 7
    force = Bar.force(TIMES)
    readings = solution.sample([bar.mean_stress, dolfrac.Outflow(bar.end, 1, component=0)])
    assert readings == pytest.approx(np.column_stack([force, -force]), rel=error)
    stress = solution.field(bar.stress, 0.5)
    assert stress.ufl_element().degree == 0
    assert stress.name == "stress"
    assert relative(stress, ufl.as_matrix([[force[1], 0], [0, 0]])) < error


@pytest.mark.parametrize("cell", ["interval", "quadrilateral", "tetrahedron", "hexahedron"])
@pytest.mark.slow_unless(cell="interval")
def test_a_creeping_bar_carries_its_load_as_its_viscous_share_fades(cell):
    bar = Bar(cell, is_pulled=False)
    solution = solve(bar.problem, TIMES)
    viscous = solution.field(lambda u: bar.eta * strain(Dt(u, bar.alpha))[0, 0], 0.5)
    assert viscous.x.array == pytest.approx(ml(-0.75 * 0.5**0.4, 0.4), rel=1e-9)
    assert solution.sample([bar.mean_stress]) == pytest.approx(1, rel=1e-9)


def mode_errors(seed):
    """The error of a derivative after `Adaptive`, over what rtol allows, for one forced mode."""
    rng = np.random.default_rng(seed)
    V = space("interval", 2)
    alpha = rng.uniform(0.1, 1.9)
    stiffness, start, rate, rtol = 10 ** rng.uniform([-1, -2, -1, -8], [2, 0, 1, -3])
    order, k, u0, r, t = (fem.Constant(V.mesh, c) for c in (alpha, stiffness, start, rate, 0.0))
    problem = Problem(
        V,
        equation=lambda u, v: (Dt(u, order) + k * u) * v * dx,
        bcs=[],
        initial=u0,
        source=ufl.exp(-r * t),
        time=t,
    )
    times = np.sort(10 ** rng.uniform(-2, 0, 4))

    def transform(z):
        return (1 / (z + rate) + start * z ** (alpha - 1)) / (z**alpha + stiffness)

    u = np.array([invert(transform, each) for each in times])
    derivative = np.exp(-rate * times) - stiffness * u
    sensors = [lambda u: u * dx, lambda u: Dt(u, order) * dx]
    readings = solve(problem, times, Adaptive(rtol)).sample(sensors)
    scale = np.abs(derivative) + np.abs(u) / times**alpha
    return (np.abs(readings[:, 1] - derivative) / scale).max() / rtol


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow_unless(seed=0)
def test_random_derivatives_after_adaptive(seed):
    assert mode_errors(seed) < 1


@pytest.mark.parametrize("method", [Krylov(), Eigen(1)], ids=["Krylov", "Eigen"])
def test_the_derivative_of_a_mode_after_lanczos(method):
    V = space("interval", 200)
    x = ufl.SpatialCoordinate(V.mesh)[0]
    solution = solve(clamped(V, 0.5, initial=ufl.sin(np.pi * x)), TIMES, method)
    exact = -(np.pi**2) * ml(-(np.pi**2) * 0.5**0.5, 0.5) * ufl.sin(np.pi * x)
    assert relative(solution.field(lambda u: Dt(u, 0.5), 0.5), exact) < 1e-4


@pytest.mark.parametrize("kind", ["materials", "smooth"])
@pytest.mark.parallel_if(kind="materials")
@pytest.mark.slow
def test_an_order_that_varies_in_space(kind):
    V = space("interval", 16)
    x = ufl.SpatialCoordinate(V.mesh)[0]
    order = ufl.conditional(x < 0.5, 0.3, 0.7) if kind == "materials" else 0.3 + 0.4 * x

    def stress(u):
        return u.dx(0) + Dt(u.dx(0), order)

    problem = Problem(
        V,
        equation=lambda u, v: stress(u) * v.dx(0) * dx,
        bcs=[dolfrac.dirichlet(V, 0, tag_facets(V.mesh, lambda x: x[0] < 0.01).indices)],
        source=ufl.TestFunction(V) * ufl.ds,
    )
    solution = solve(problem, TIMES)
    assert solution.sample([lambda u: stress(u) * dx]) == pytest.approx(1, rel=1e-7)
    assert relative(solution.field(stress, 1), 1 + 0 * x) < (1e-9 if kind == "materials" else 1e-2)


@pytest.mark.parallel
def test_a_polynomial_is_exact_and_anything_else_is_read_inside_the_cells():
    V = space("triangle", 4, 2)
    x, t = ufl.SpatialCoordinate(V.mesh), fem.Constant(V.mesh, 0.0)
    shape = x[0] * (1 + x[1])
    problem = Problem(V, equation=lambda u, v: Dt(u) * v * dx, bcs=[], initial=shape, time=t)
    solution = solve(problem, 2)
    side = ufl.conditional(x[0] <= 0.5, 1, 3)
    for function, exact in [
        (lambda u: t * u**3, 2 * shape**3),
        (lambda u: side * grad(u), side * grad(shape)),
        (lambda u: u / x[0], 1 + x[1]),
    ]:
        assert relative(solution.field(function, 2), exact) < 1e-9
    assert solution.field(lambda u: ufl.exp(u) ** 0.3, 0).ufl_element().degree == 3


@pytest.mark.parametrize("name", ["Adaptive", "BDF"])
@pytest.mark.parallel_if(name="BDF")
@pytest.mark.slow_in_parallel
def test_a_stepper_has_fields(name, folder):
    method, error = METHODS[name]
    bar = Bar()
    stepper = Stepper(bar.problem, method, 1)

    def force(*t):
        return integral(stepper.field(bar.stress, *t)[0, 0], bar.V.mesh)

    with pytest.raises(ValueError, match="call advance first"):
        force()
    with dolfrac.Writer(folder / "strain.bp", stepper.field(strain).function_space) as writer:
        while stepper.t < 0.5:
            before = stepper.t
            stepper.advance()
            force()
        writer.write(stepper.field(strain), stepper.t)
    between = (before + stepper.t) / 2
    stepper.save(folder / "bar.h5")
    stepper.extend(2)
    assert [force(), force(between)] == pytest.approx(
        Bar.force(np.array([stepper.t, between])), rel=error
    )
    stepper.load(folder / "bar.h5")
    with pytest.raises(ValueError, match="call advance first"):
        force()
    stepper.advance()
    assert force() == pytest.approx(Bar.force(stepper.t), rel=error)


@pytest.mark.slow
@pytest.mark.parallel
def test_refine_meets_a_tolerance_on_a_derivative():
    V = space("interval", 2)
    x, order = ufl.SpatialCoordinate(V.mesh)[0], fem.Constant(V.mesh, 0.5)
    weight = fem.Constant(V.mesh, 2.0)
    sensors = [lambda u: dolfrac.PointDelta([[0.3]]) * Dt(weight * u, order)]
    problem = clamped(V, order, initial=ufl.sin(3 * np.pi * x))
    solution = solve(problem, TIMES, refine=Refine(1e-7, sensors=sensors))
    rate = -9 * np.pi**2 * np.array([ml(-9 * np.pi**2 * t**0.5, 0.5) for t in TIMES])
    exact = 2 * rate * np.sin(0.9 * np.pi)
    assert solution.sample(sensors)[:, 0] == pytest.approx(exact, abs=1e-7 * abs(exact).max())
    [found] = dolfrac.evaluate(solution.field(lambda u: x * Dt(u, order), 1), [[0.3]])
    assert found == pytest.approx(0.15 * exact[-1], rel=1e-6)


@pytest.mark.parametrize("method", [None, BDF(3, 100)], ids=["Krylov", "BDF"])
@pytest.mark.slow
def test_a_fit_to_a_stress(method):
    bar = Bar(alpha=0.7)
    times = np.linspace(0.2, 1, 9)
    data = Bar.force(times, eta=3.0, alpha=0.3)
    fit(bar.problem, [bar.eta, bar.alpha], [bar.mean_stress], times, data, method=method)
    assert [bar.eta.value, bar.alpha.value] == pytest.approx([3, 0.3], rel=1e-3)


@pytest.mark.parallel
@pytest.mark.slow
def test_write_adds_fields(folder):
    bar = Bar()
    solution = solve(bar.problem, TIMES)
    path = folder / "bar.bp"
    dolfrac.write(solution, path, fields={"stress": bar.stress, "energy": lambda u: inner(u, u)})
    for error, message, arguments in [
        (ValueError, "no value at t = 0", {"times": [0, 1], "fields": {"s": bar.stress}}),
        (ValueError, "which the solution has", {"fields": {"u": bar.stress}}),
        (TypeError, "dict from names", {"fields": [bar.stress]}),
        (ValueError, "finite", {"fields": {"s": lambda u: ufl.ln(0.5 - u[0])}}),
    ]:
        with pytest.raises(error, match=message):
            dolfrac.write(solution, path, **arguments)
    with pytest.raises(ValueError, match=r"write a \.bp file"):
        dolfrac.write(solution, folder / "bar.xdmf", fields={"stress": bar.stress})
    for (t, _, stress), expected in zip(read(path, "stress"), TIMES, strict=True):
        assert t == pytest.approx(expected)
        assert np.array(stress)[:, 0] == pytest.approx(Bar.force(t))
    _, x, energy = read(path, "energy")[-1]
    assert np.ravel(energy) == pytest.approx(np.array(x)[:, 0] ** 2)


@pytest.mark.parallel
@pytest.mark.slow
def test_what_has_no_derivative_in_time_is_refused():
    domain = box("interval", 4)
    V = mixed(domain, element(domain), element(domain))
    gain = fem.Constant(domain, 1.0)

    def equation(u, v):
        return ((Dt(u[0], 0.5) + u[0] - gain) * v[0] + (u[1] - u[0]) * v[1]) * dx + laplacian(u, v)

    solution = solve(Problem(V, equation=equation, bcs=[]), 1)
    for function, error, message in [
        (lambda u: Dt(u[0], 0.4), ValueError, r"order 0.4.*now: 0.5"),
        (lambda u: Dt(u[0] ** 2, 0.5), ValueError, "nonlinear in u"),
        (lambda u: Dt(u.sub(1), 0.5), ValueError, "Dt of field 1"),
        (lambda u: u[0] * dx, TypeError, "without a measure"),
        (gain, TypeError, "function of u"),
    ]:
        with pytest.raises(error, match=message):
            solution.field(function, 1)
    with pytest.raises(ValueError, match=r"Dt in sensors\[0\] has none"):
        solution.gradient([gain], [lambda u: Dt(u[0], 0.5) * dx], [1], [[1]])
    with pytest.raises(ValueError, match="through a Python function"):
        solution.gradient([gain], [lambda u: 2 * float(gain) * u[0] * dx], [1], [[1]])
    other = solve(clamped(space("interval"), 0.5, initial=1), 1).with_alpha(0.3)
    with pytest.raises(ValueError, match="with_alpha"):
        other.field(lambda u: Dt(u, 0.5), 1)


def pulled_bar(displacement, **data):
    """A Kelvin-Voigt bar whose right end is displaced by a function of the time."""
    V = space("interval", 4)
    t, [x] = fem.Constant(V.mesh, 0.0), ufl.SpatialCoordinate(V.mesh)
    bcs = [dolfrac.dirichlet(V, displacement(t) * x)]

    def equation(u, v):
        return kelvin_voigt(u) * v.dx(0) * dx

    return Problem(V, equation=equation, bcs=bcs, time=t, **data)


def kelvin_voigt(u):
    return u.dx(0) + Dt(u.dx(0), 0.5)


@pytest.mark.parallel
@pytest.mark.slow
@pytest.mark.parametrize("method", [dolfrac.Krylov(), Adaptive()])
def test_a_sudden_displacement_must_be_written_as_one(method):
    with pytest.warns(UserWarning, match=r"conditional\(t > 0"):
        solve(pulled_bar(lambda t: 1.0), 1, method)
    with pytest.warns(UserWarning, match="strain at the wall"):
        dolfrac.Stepper(pulled_bar(lambda t: 1.0), Adaptive(), end=1)
    held = solve(pulled_bar(lambda t: 1.0, initial=lambda x: x[0]), 1, method)
    assert held.sample([lambda u: kelvin_voigt(u) * dx])[0] == pytest.approx(1)
    sizes = []

    def sudden(t):
        sizes.append(fem.Constant(t.ufl_domain(), 2.0))
        return sizes[0] * ufl.conditional(t > 0, 1, 0)

    solution = solve(pulled_bar(sudden), 1, method)
    assert solution.sample([lambda u: kelvin_voigt(u) * dx])[0] == pytest.approx(2 + 2 / np.pi**0.5)
    assert solution.gradient(sizes, [[0.5]], [1], [[1]]) == pytest.approx([0.5], rel=1e-5)


@pytest.mark.slow
def test_a_stepper_holds_derivatives_to_its_tolerance_once_asked():
    stepper = dolfrac.Stepper(pulled_bar(lambda t: t), Adaptive(1e-6), end=1)
    for t in stepper:
        [stress] = dolfrac.evaluate(stepper.field(kelvin_voigt), [[0.3]])
        assert t < 1e-4 or stress == pytest.approx(t + 2 * (t / np.pi) ** 0.5, rel=2e-6)
    late = dolfrac.Stepper(pulled_bar(lambda t: t), Adaptive(1e-6), end=1)
    list(late)
    with pytest.warns(UserWarning, match="once after the first step"):
        late.field(kelvin_voigt)


if __name__ == "__main__":
    report(mode_errors, lambda seed: "", *sys.argv[1:3])
