"""Gradients by adjoints, against Taylor's formula and closed forms."""

import mpmath
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import dolfrac
from dolfrac import (
    BDF,
    CurveDelta,
    Dt,
    Eigen,
    FacetDelta,
    Krylov,
    Measured,
    Outflow,
    PointDelta,
    Problem,
    RiemannLiouville,
    Symbol,
    solve,
)

from support import COMM
from support.measurements import LEFT, RIGHT, sides
from support.problems import Mode, box, clamped, element, laplacian, mixed, space
from support.references import invert

POINTS, TIMES = [[0.6, 0.55], [0.05, 0.3]], [0.3, 0, 0.01, 0.08]


def entries(control):
    return control.x.array if isinstance(control, fem.Function) else control.value


def direction(control, rng):
    if isinstance(control, fem.Constant):
        return rng.uniform(0.5, 1, control.value.shape)
    change = fem.Function(control.function_space)
    change.x.array[:] = np.random.default_rng([rng.integers(99), COMM.rank]).uniform(
        -0.5, 1, len(change.x.array)
    )
    change.x.scatter_forward()
    return change.x.array.copy()


def along(slope, change):
    if not isinstance(slope, fem.Function):
        return float(np.sum(slope * change))
    owned = slope.x.index_map.size_local * slope.function_space.dofmap.index_map_bs
    return COMM.allreduce(slope.x.array[:owned] @ change[:owned])


def taylor(problem, controls, sensors=POINTS, times=TIMES, method=None, step=1e-3):
    """For each control, the remainder falls with order 2, and the slope has seven digits."""
    rng, solution = np.random.default_rng(0), solve(problem, times, method)
    weights = rng.uniform(0.5, 1.5, solution.sample(sensors, times).shape)
    value = np.sum(weights * solution.sample(sensors, times))
    slopes = solution.gradient(controls, sensors, times, weights)
    for control, gradient in zip(controls, slopes, strict=True):
        start, change, moved = entries(control).copy(), direction(control, rng), {}
        for k in (1, -1, 2, -2):
            entries(control)[...] = start + k * step * change
            readings = solve(problem, times, Krylov(1e-11)).sample(sensors, times)
            moved[k] = np.sum(weights * readings) - value
        entries(control)[...] = start
        slope = along(gradient, change) * step
        remainders = [moved[k] - k * slope for k in (2, 1)]
        if abs(remainders[1]) > 1e-8 * (abs(value) + abs(slope)):
            assert np.log2(remainders[0] / remainders[1]) == pytest.approx(2, abs=0.1)
        exact = (8 * (moved[1] - moved[-1]) - moved[2] + moved[-2]) / 12
        assert exact != 0
        assert slope == pytest.approx(exact, rel=1e-7, abs=1e-11 * abs(value))


class Parts:
    """A mesh, and controls on it."""

    def __init__(self, V=None):
        self.V = V or space(n=5)
        self.mesh = self.V.mesh
        self.x, self.t = ufl.SpatialCoordinate(self.mesh), fem.Constant(self.mesh, 0.0)
        self.tags, self.v = sides(self.mesh), ufl.TestFunction(self.V)
        self.delta, self.controls = PointDelta([[0.3, 0.45]]), []

    def constant(self, value):
        self.controls.append(fem.Constant(self.mesh, np.array(value, dtype=float)))
        return self.controls[-1]

    def field(self, mean=1.0, kind=("Lagrange", 1), spread=0.3):
        f = fem.Function(fem.functionspace(self.mesh, kind))
        size = int(np.prod(f.ufl_shape))
        f.interpolate(lambda x: np.tile(mean * (1 + spread * (x[0] - x[1] ** 2)), (size, 1)))
        self.controls.append(f)
        return f

    def wall(self, value):
        return dolfrac.dirichlet(self.V, value, self.tags.find(LEFT))


def orders_and_weights(p):
    alpha = {p.constant(0.7): p.constant(1.2) ** 2, 0.5 * p.constant(0.6): 0.4, 1: p.constant(0.2)}
    return Problem(p.V, alpha, bcs=[p.wall(1)], initial=p.delta, source=1)


def order_one(p):
    return clamped(p.V, p.constant(1.0), initial=p.delta)


def operator(p):
    kappa, drift, robin = p.field(kind=("DG", 0)), p.constant([2, -1]), p.constant(0.0)

    def form(u, v):
        flux = ufl.exp(kappa - 1) * grad(u) - drift * u
        return inner(flux, grad(v)) * dx + (1 + robin) * u * v * ufl.ds - robin * v * ufl.ds

    return Problem(p.V, 0.6, bcs=[p.wall(2)], operator=form, initial=p.delta)


def storage(p, **options):
    rho = p.field() * p.constant(1.5)
    initial = [p.delta, p.x[0], lambda x: x[1] ** 2]
    return Problem(p.V, 0.5, bcs=[p.wall(0.5)], storage=rho, initial=initial, source=1, **options)


def lumped(p):
    return storage(p, mass="lumped")


def lumped_start(p):
    return storage(p, projection="lumped")


def initial_values(p):
    curve = CurveDelta([[0.1, 0.2], [0.8, 0.7]], density=p.field(kind=("Lagrange", 2)) ** 2)
    points = PointDelta([[0.3, 0.4], [0.5, 0.8]], [p.constant(2), 1])
    shaded = p.field() * PointDelta([[0.7, 0.2]], lambda x: 1 + x[0])
    return clamped(p.V, initial=[p.field(), curve, points, shaded, (p.constant(0.5) ** 2, p.x[0])])


def interpolated(p):
    initial = p.field(kind=("DG", 0)) * ufl.sin(p.constant(2) * p.x[0])
    return Problem(p.V, 0.5, bcs=[p.wall(p.constant(1))], initial=initial, projection="interpolate")


def ritz(p):
    kappa, bubble = p.field(), p.x[0] * p.field() * p.constant(1.5) ** 2
    form = lambda u, v: kappa * inner(grad(u), grad(v)) * dx + u.dx(0) * v * dx  # noqa: E731
    return Problem(p.V, 0.5, bcs=[p.wall(0)], operator=form, initial=bubble, projection="ritz")


def sources(p):
    source = [
        p.field(kind=("DG", 0)) * ufl.exp(-p.constant(3) * p.t),
        (Measured([0, 0.05, 0.07], [1, 3, 0]), p.constant(2) ** 2 * p.delta),
        (np.cos, FacetDelta(p.tags, RIGHT, p.field())),
        p.t ** p.constant(0.4) * p.x[1],
    ]
    return Problem(p.V, 0.7, bcs=[p.wall(0)], source=source, time=p.t)


def from_nothing(p):
    return clamped(p.V, initial=p.field(0.0), source=p.constant(0))


def plain_conditions(p):
    g = fem.Function(p.V)
    g.x.array[:], p.controls = 2, [g]
    left, right = (fem.locate_dofs_topological(p.V, 1, p.tags.find(i)) for i in (LEFT, RIGHT))
    bcs = [fem.dirichletbc(g, left), fem.dirichletbc(p.constant(1), right, p.V)]
    return Problem(p.V, 0.5, bcs=bcs, initial=p.delta)


def moving_conditions(p):
    value = p.field(kind=("Lagrange", 2)) * ufl.cos(p.constant(4) * p.t) + p.constant(1) * p.x[1]
    bcs = [dolfrac.dirichlet(p.V, (np.exp, p.constant(0.5) ** 2)), p.wall(value)]
    return Problem(p.V, 0.8, bcs=bcs, initial=1, time=p.t)


def wave(p):
    return Problem(
        p.V,
        p.constant(1.6),
        bcs=[p.wall(p.constant(1) + p.t)],
        storage=p.field(),
        initial=p.x[0],
        velocity=p.field(),
        time=p.t,
    )


def other_derivatives(p):
    a, b, c, kappa = p.constant(0.4), p.constant(0.7), p.constant(1.0), p.field()

    def equation(u, v):
        tempered = Dt(u, {Symbol(lambda z: (z + 3) ** 0.6 - 3**0.6): b}) * v * dx
        viscous = 0.1 * kappa * inner(grad(Dt(u, RiemannLiouville(a))), grad(v)) * dx
        jumps = 0.01 * c * ufl.jump(Dt(u, 0.2).dx(0)) * ufl.jump(v.dx(0)) * ufl.dS
        return tempered + viscous + jumps + laplacian(u, v)

    return Problem(p.V, equation=equation, bcs=[p.wall(1)], initial=p.delta)


def uniform_order_field(p):
    return clamped(p.V, p.field(0.5, spread=0), initial=p.delta)


def varying_order(p):
    slope = p.constant(0.3)
    return clamped(p.V, p.field(0.4) + slope * p.x[0], storage=1 + slope, initial=p.delta)


CASES = [
    orders_and_weights,
    order_one,
    operator,
    storage,
    lumped,
    lumped_start,
    initial_values,
    interpolated,
    ritz,
    sources,
    from_nothing,
    plain_conditions,
    moving_conditions,
    wave,
    other_derivatives,
    uniform_order_field,
    varying_order,
]


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow_unless(case="order_one")
@pytest.mark.parallel_if(case=["order_one", "initial_values"])
def test_a_control_may_stand_anywhere(case):
    parts = Parts()
    taylor(case(parts), parts.controls)


@pytest.mark.slow
def test_a_mixed_system():
    domain = box(n=2)
    p = Parts(mixed(domain, element(domain, degree=2, shape=(2,)), element(domain)))
    alpha, viscosity, push = p.constant(0.6), p.field(), p.field(kind=("Lagrange", 1, (2,)))
    inflow = p.field(kind=("Lagrange", 2, (2,)))

    def equation(w, test):
        (u, pressure), (v, q) = ufl.split(w), ufl.split(test)
        inertia = inner(Dt(u, alpha), v) + viscosity * inner(grad(u), grad(v))
        return (inertia - pressure * ufl.div(v) - q * ufl.div(u) - inner(push, v)) * dx

    bcs = [dolfrac.dirichlet(p.V.sub(0), inflow, p.tags.find(LEFT))]
    taylor(Problem(p.V, equation=equation, bcs=bcs), p.controls, times=[0.3])


@pytest.mark.parametrize("times", [[0.1], [0, 0.01, 0.1, 1]], ids=["by time", "by sensor"])
@pytest.mark.parallel
@pytest.mark.slow
def test_sensors_may_hold_controls_too(times):
    p = Parts(space("quadrilateral", 3, 2))
    porosity, gain = p.field(), p.constant(2)
    problem = Problem(p.V, 0.5, bcs=[p.wall(1)], storage=porosity, initial=p.delta)
    sensors = [porosity * p.v * dx, gain**2 * PointDelta([[0.5, 0.6]]), FacetDelta(p.tags, LEFT)]
    taylor(problem, p.controls, sensors, times, Eigen())


@pytest.mark.parametrize("alpha", [0.3, 1.0, 1.7])
@pytest.mark.parallel
@pytest.mark.slow_in_parallel
def test_ten_digits_for_a_mode(alpha):
    mode, t = Mode(), 0.2
    order, kappa = fem.Constant(mode.V.mesh, alpha), fem.Constant(mode.V.mesh, 1.0)
    problem = mode.problem(order, operator=lambda u, v: laplacian(kappa * u, v), initial=mode.phi)
    solution, lam = solve(problem, t), mode.value
    order.value, kappa.value = 0.5, 3
    found = solution.gradient([order, kappa], [[0.5]], [t], [[1]])
    shared = lambda z: lam * z ** (alpha - 1) / (z**alpha + lam) ** 2  # noqa: E731
    exact = [invert(lambda z: mpmath.log(z) * shared(z), t), -invert(shared, t)]
    assert found == pytest.approx(exact, rel=1e-10)
    assert (order.value, kappa.value) == (0.5, 3)


@pytest.mark.parallel
@pytest.mark.slow_in_parallel
def test_what_has_no_gradient():
    p = Parts()
    c, stray, pulse, hidden = (p.constant(0.5) for _ in range(4))
    source = [ufl.conditional(p.t < pulse, 1, 0), (lambda t: t * float(hidden), hidden * p.x[0])]
    problem = clamped(p.V, c, source=source, time=p.t)
    solution, ones = solve(problem, 1), np.ones((1, 2))
    for arguments, error, text in [
        (([stray], POINTS, 1, ones), ValueError, r"controls\[0\] is not in the problem"),
        ((c, POINTS, 1, ones), TypeError, "must be a list"),
        (([c, 0.5], POINTS, 1, ones), TypeError, r"controls\[1\] must be a fem.Constant"),
        (([c, c], POINTS, 1, ones), ValueError, "twice"),
        (([p.t], POINTS, 1, ones), ValueError, "the problem's time"),
        (([c], POINTS, 1, np.ones(2)), ValueError, r"weights must have the shape \(1, 2\)"),
        (([c], POINTS, 1, ones * np.nan), ValueError, "finite"),
        (([pulse], POINTS, 1, ones), ValueError, "time of a switch"),
        (([hidden], POINTS, 1, ones), ValueError, "through a Python function"),
        (([c], [Outflow(p.tags, LEFT)], 1, [[1]]), ValueError, "Outflow has none yet"),
    ]:
        with pytest.raises(error, match=text):
            solution.gradient(*arguments)
    assert [float(control) for control in p.controls] == [0.5] * 4
    cubic = clamped(p.V, c, operator=lambda u, v: laplacian(u, v) + u**3 * v * dx)
    for other, text in [
        (solve(problem, 1, BDF(2, 4)), "after a stepping method"),
        (solution.with_alpha(0.3), "with_alpha"),
        (solve(cubic, 1), "nonlinear"),
    ]:
        with pytest.raises(ValueError, match=f"adjoint.*{text}"):
            other.gradient([c], POINTS, 1, ones)


def test_a_part_of_a_control_is_noticed():
    domain = box(n=3)
    V = fem.functionspace(domain, ("Lagrange", 1))
    both = fem.Function(mixed(domain, element(domain), element(domain)))
    solution = solve(clamped(V, initial=both[0], source=both.sub(1)), 1)
    with pytest.raises(ValueError, match="shares its values"):
        solution.gradient([both], POINTS, 1, np.ones((1, 2)))
