"""A pressure that is known only up to a constant, against flows that the space holds exactly."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.special import gamma
from ufl import div, dx, grad, inner

import dolfrac
from dolfrac import BDF, L1, Adaptive, Dt, Krylov, Problem, Refine, Stepper, solve

from support.problems import box, element, laplacian, mixed
from support.references import integral, relative

ALPHA = 0.6


class Cavity:
    """u = t (y², x²) and p = t (x + y - 1), with walls that let `leak` · t flow out in all."""

    def __init__(self, n=3, convects=False, degree=1, family="Lagrange"):
        self.domain = domain = box(n=n)
        velocity = element(domain, degree=2 + 2 * (family == "DG"), shape=(2,))
        self.W = W = mixed(domain, velocity, element(domain, family, degree))
        self.t, self.leak, self.nu = t, leak, nu = [
            fem.Constant(domain, c) for c in (0.0, 0.0, 1.0)
        ]
        x = ufl.SpatialCoordinate(domain)
        self.flow, self.pressure = ufl.as_vector([x[1] ** 2, x[0] ** 2]), x[0] + x[1] - 1
        force = t ** (1 - ALPHA) / gamma(2 - ALPHA) * self.flow + t * grad(self.pressure)
        force += -t * div(grad(self.flow)) + convects * t**2 * grad(self.flow) * self.flow

        def equation(w, r):
            (u, p), (v, q) = ufl.split(w), ufl.split(r)
            inertia = Dt(u, ALPHA) + convects * grad(u) * u
            return (inner(inertia - force, v) - p * div(v) - q * div(u)) * dx + nu * laplacian(u, v)

        walls = t * self.flow + leak * t * ufl.as_vector([x[0], 0])
        bcs = [dolfrac.dirichlet(W.sub(0), walls)]
        self.problem = Problem(W, equation=equation, bcs=bcs, time=t, initial=[0, 0, 5])

    def errors(self, w, t):
        u, p = (part.collapse() for part in w.split())
        return relative(u, t * self.flow), relative(p, t * self.pressure)


METHODS = {"Krylov": (Krylov(), 1e-9), "Adaptive": (Adaptive(1e-5), 1e-5), "L1": (L1(4), 1e-11)}


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parallel
@pytest.mark.slow_unless(name="L1")
@pytest.mark.slow_in_parallel
def test_the_pressure_has_the_mean_zero_and_a_leak_is_an_error(name):
    method, error = METHODS[name]
    cavity = Cavity()
    solution = solve(cavity.problem, [0.5, 1], method)
    assert max(cavity.errors(solution(1), 1)) < error
    assert solution.sample([lambda w: w[2] * dx], [0, 0.5]) == pytest.approx(0, abs=1e-12)
    cavity.leak.value = 0.05
    with pytest.raises(ValueError, match=r"not compatible .* field 1"):
        solve(cavity.problem, 1, method)


@pytest.mark.parametrize(
    "options", [None, {"ksp_type": "gmres", "pc_type": "lu"}], ids=["direct", "named"]
)
@pytest.mark.slow
def test_a_nonlinear_flow_with_a_discontinuous_pressure(options):
    cavity = Cavity(2, convects=True, family="DG")
    solution = solve(cavity.problem, 1, L1(4), petsc_options=options)
    assert max(cavity.errors(solution(1), 1)) < 1e-10


@pytest.mark.slow
@pytest.mark.parallel
def test_a_stepper_stays_where_it_was_and_resumes(folder):
    cavity = Cavity()
    stepper = Stepper(cavity.problem, L1(4), 1)
    stepper.advance()
    cavity.leak.value = 1
    with pytest.raises(ValueError, match=r"not compatible at t = 0\.5"):
        stepper.advance()
    cavity.leak.value = 0
    stepper.save(folder / "cavity.h5")
    other = Stepper(cavity.problem, L1(4), 1)
    other.load(folder / "cavity.h5")
    assert list(other)[-1] == 1
    assert max(cavity.errors(other.u, 1)) < 1e-11


@pytest.mark.parametrize("method", [Krylov(), BDF(2, 8), Adaptive(1e-6)], ids=str)
@pytest.mark.parallel_if(method=BDF(2, 8))
@pytest.mark.slow
def test_the_gradient_of_a_pressure(method):
    cavity = Cavity()
    sensors = [dolfrac.PointDelta([[0.2, 0.1]], [0, 0, 1])]
    [slope] = solve(cavity.problem, 1, method).gradient([cavity.nu], sensors, [1], [[1]])
    # More viscosity adds a force 2t (1, 1), which the pressure takes up.
    assert slope == pytest.approx(2 * (0.2 + 0.1 - 1), rel=1e-5 if method != BDF(2, 8) else 1e-3)


def stokes(w, r):
    (u, p), (v, q) = ufl.split(w), ufl.split(r)
    return (inner(Dt(u, ALPHA), v) - p * div(v) - q * div(u)) * dx + laplacian(u, v)


@pytest.mark.slow
def test_refine():
    W = Cavity(2).W
    x = ufl.SpatialCoordinate(W.mesh)
    walls = [dolfrac.dirichlet(W.sub(0), [0, 0])]
    source = inner(grad(ufl.exp(x[0])), ufl.split(ufl.TestFunction(W))[0]) * dx
    sensors = [dolfrac.PointDelta([[0.2, 0.3]], [0, 0, 1])]
    problem = Problem(W, equation=stokes, bcs=walls, source=source)
    solution = solve(problem, 1, refine=Refine(1e-5, sensors=sensors))
    assert solution.sample(sensors) == pytest.approx(np.exp(0.2) - np.e + 1, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parallel
def test_a_spectrum():
    W = Cavity().W
    x = ufl.SpatialCoordinate(W.mesh)

    def spectrum(walls):
        problem = Problem(W, equation=stokes, bcs=[dolfrac.dirichlet(W.sub(0), walls)])
        return dolfrac.frequency_response(problem, [[0.2, 0.3]], [0.5, 300])[:, 0, 2]

    # The fluid moves with its box.
    assert spectrum([1, 0]) == pytest.approx(0.3 * (1j * np.array([0.5, 300])) ** ALPHA)
    with pytest.raises(ValueError, match="not compatible"):
        spectrum(x)


def relaxing_with_a_potential(rest):
    """u = E(-tᵅ) beside a potential p with no flux through the ends, and -p″ + rest = 0."""
    domain = box("interval", 4)
    V, t = mixed(domain, element(domain), element(domain)), fem.Constant(domain, 0.0)

    def equation(w, r):
        of_potential = rest(t, w[0], w[1]) * r[1] * dx + laplacian(w[1], r[1])
        return (Dt(w[0], ALPHA) + w[0]) * r[0] * dx + of_potential

    return Problem(V, equation=equation, bcs=[], initial=[1, 0], time=t)


def test_a_level_that_is_fixed_only_after_the_start_needs_no_gauge():
    solution = solve(relaxing_with_a_potential(lambda t, u, p: t * (p - 3)), 1, L1(4))
    assert solution.sample([[0.5]])[0, 0, 1] == pytest.approx(3)


def test_a_source_that_another_field_cannot_balance_stays_singular():
    with pytest.raises(ValueError, match="singular"):
        solve(relaxing_with_a_potential(lambda t, u, p: u), 1, L1(4))


@pytest.mark.slow
def test_interpolated_walls_may_miss_their_balance_a_little():
    W = Cavity(4).W
    x = ufl.SpatialCoordinate(W.mesh)
    stream = ufl.exp(2 * x[0]) * ufl.sin(3 * x[1])
    flow = ufl.as_vector([stream.dx(1), -stream.dx(0)])

    problem = Problem(W, equation=stokes, bcs=[dolfrac.dirichlet(W.sub(0), flow)])
    # The start is not divergence-free, so the first pressures are huge. They must leave no mean.
    exact, stepped = (solve(problem, 1, method)(1) for method in (Krylov(), Adaptive(1e-8)))
    assert 1e-6 < abs(integral(div(ufl.split(exact)[0]), W.mesh)) < 1e-2
    assert relative(stepped, exact) < 1e-8


def test_a_brief_leak_is_an_error_without_steps():
    domain = box("triangle", 4)
    W = mixed(domain, element(domain, degree=2, shape=(2,)), element(domain))
    t, x = fem.Constant(domain, 0.0), ufl.SpatialCoordinate(domain)
    pulse = ufl.conditional(ufl.And(t > 0.51, t < 0.5101), 1, 0)
    problem = dolfrac.Problem(
        W, equation=stokes, bcs=[dolfrac.dirichlet(W.sub(0), pulse * x)], time=t
    )
    with pytest.raises(ValueError, match=r"not compatible at t = 0\.51"):
        dolfrac.solve(problem, [0.1, 1])
