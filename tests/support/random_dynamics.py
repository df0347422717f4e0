"""Seeded random equations that are hard on an error estimate, with independent references.

All lie on a uniform P1 interval, where cos(kπx) and sin(kπx) are exact eigenvectors. Each family
returns a problem, and the function that gives its exact nodal values at a time, by field.
"""

import math

import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem
from scipy.integrate import solve_ivp
from ufl import conditional, ds, dx

import dolfrac
from dolfrac import Dt, Problem, RiemannLiouville, Symbol

from support.laplace import caputo, inverse, riemann_liouville, symbol
from support.problems import box, element, laplacian, mixed
from support.references import ml


class Draw:
    """Times are up to 1."""

    def __init__(self, seed, families=None):
        families = families or FAMILIES
        self.rng = np.random.default_rng(seed)
        self.family = families[seed % len(families)]
        self.rtol = self.decades(-8, -3)
        self.times = np.sort(np.append(10 ** self.rng.uniform(-2, 0, self.rng.integers(3)), 1))
        self.problem, self.exact = self.family(self)

    def decades(self, low, high):
        return float(10 ** self.rng.uniform(low, high))

    def either(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def space(self, cells, fields=1):
        self.domain, self.nodes = box("interval", cells), np.linspace(0, 1, cells + 1)
        self.x, self.t = ufl.SpatialCoordinate(self.domain)[0], self.constant(0)
        if fields > 1:
            return mixed(self.domain, *[element(self.domain)] * fields)
        return fem.functionspace(self.domain, ("Lagrange", 1))

    def constant(self, value):
        return fem.Constant(self.domain, np.asarray(value, dtype=float))

    def eigenvalue(self, k):
        h = self.nodes[1]
        return 12 * (np.sin(k * np.pi * h / 2) / h) ** 2 / (2 + np.cos(k * np.pi * h))

    def matrices(self, weights=1):
        """The dense mass matrix with a weight in each cell, and the stiffness matrix."""
        cells, h = len(self.nodes) - 1, self.nodes[1]
        left, right = np.eye(cells, cells + 1), np.eye(cells, cells + 1, 1)
        sums, differences = left + right, left - right
        mass = 3 * (weights * sums.T) @ sums + (weights * differences.T) @ differences
        return mass * h / 12, differences.T @ differences / h

    def flat(self, *values):
        return np.outer(values, np.ones(len(self.nodes)))

    def scrambled(self, V, rows, initial, source):
        """The equations `rows(u)` for flat fields, in any order, and all in units of their own."""
        count, rng = len(initial), self.rng
        self.units = 10 ** rng.uniform(-6, 6, count)
        order = np.roll(np.arange(count), rng.integers(count))
        mixing = self.constant(np.eye(count)[order] * 10 ** rng.uniform(-6, 6, count))
        scales = self.constant(1 / self.units)

        def equation(u, v):
            residuals = ufl.as_vector(rows([scales[i] * u[i] for i in range(count)])) - source
            return ufl.inner(mixing * residuals, v) * dx

        start = self.constant(self.units * initial)
        return Problem(V, equation=equation, bcs=[], initial=start, time=self.t)


def impulse_response(t, alpha, rate):
    return (t ** (alpha - 1) * ml(-rate * t**alpha, alpha, alpha)).real


def step_response(t, alpha, rate):
    return (t**alpha * ml(-rate * t**alpha, alpha, alpha + 1)).real


def several_kernels(draw):
    """The cable and Rayleigh-Stokes equations and their kin, on up to 2,000 cells."""
    rng, V, c = draw.rng, draw.space(round(draw.decades(0.7, 3.3))), draw.constant
    alpha = draw.either(1.0, rng.uniform(0.1, 1), rng.uniform(1, 2))

    def memory():
        beta, rate = rng.uniform(0.1, min(alpha, 0.85)), draw.decades(-1, 1)
        tempered = lambda z: (z + rate) ** beta - rate**beta  # noqa: E731
        return draw.either(
            (RiemannLiouville(beta), riemann_liouville(beta)),
            (beta, caputo(beta)),
            (Symbol(tempered), symbol(tempered)),
        )

    (leak, of_leak), (axial, of_axial) = memory(), memory()
    leakage, viscosity, kappa = (draw.decades(-2, 0.3) for _ in range(3))
    k, height = rng.integers(1, 4), draw.either(0, 1) * rng.normal()
    power, strength = rng.uniform(-0.6, 2), draw.either(0, 1) * draw.decades(-1, 1)

    def equation(u, v):
        flux = c(viscosity) * Dt(u, axial) + c(kappa) * u
        return (Dt(u, alpha) + c(leakage) * Dt(u, leak)) * v * dx + laplacian(flux, v)

    def amplitude(t, value, source):
        def transform(z):
            terms = zip([1, leakage, viscosity * value], [caputo(alpha), of_leak, of_axial])  # noqa: B905
            P, of_start, _ = sum(weight * np.array(kernel(z)) for weight, kernel in terms)
            forcing = source * math.gamma(power + 1) / z ** (power + 1)
            return (of_start + forcing) / (P + kappa * value)

        return inverse(transform, t, height=300.0 * (alpha > 1))

    def exact(t):
        wave = height * amplitude(t, draw.eigenvalue(k), 0) * np.cos(k * np.pi * draw.nodes)
        return draw.flat(amplitude(t, 0, strength)) + wave

    initial = 1 + c(height) * ufl.cos(c(k * np.pi) * draw.x)
    source = c(strength) * draw.t ** c(power)
    data = {"initial": initial, "source": source, "projection": "interpolate", "time": draw.t}
    return Problem(V, equation=equation, bcs=[], **data), exact


def coupled_fields(draw):
    """A field with a singular source drives a constraint and an oscillator."""
    rng, V, c = draw.rng, draw.space(3, fields=3), draw.constant
    alpha, beta = draw.either(1.0, rng.uniform(0.1, 1)), draw.either(2.0, rng.uniform(0.2, 2))
    rate, stiffness, coupling = (
        draw.decades(-1, 1),
        draw.decades(0, 1.2) ** beta,
        draw.decades(-6, 1),
    )
    power, start = rng.uniform(-0.7, 1), draw.either(0.0, 1.0)

    def rows(u):
        driven = Dt(u[2], beta) + c(stiffness) * u[2] - c(coupling) * u[0]
        return [Dt(u[0], alpha) + c(rate) * u[0], u[1] - 2 * u[0], driven]

    source = draw.t ** c(power) * ufl.as_vector([1, 0, 0])
    problem = draw.scrambled(V, rows, [start, draw.either(0, 2 * start), 1], source)

    def transform(z):
        forcing = math.gamma(power + 1) / z ** (power + 1)
        first = (start * z ** (alpha - 1) + forcing) / (z**alpha + rate)
        last = (z ** (beta - 1) + coupling * first) / (z**beta + stiffness)
        return np.array([first, 2 * first, last])

    return problem, lambda t: draw.flat(*draw.units * inverse(transform, t, height=20.0))


def penalty_walls(draw):
    V, c = draw.space(round(draw.decades(0.7, 2))), draw.constant
    alpha, kappa = draw.either(2.0, 1.0, draw.rng.uniform(0.1, 2)), draw.decades(-1, 1)
    penalty = c(draw.decades(12, 15))
    problem = Problem(
        V,
        alpha,
        bcs=[],
        operator=lambda u, v: c(kappa) * laplacian(u, v) + penalty * (u - 2) * v * ds,
        initial=2 + ufl.sin(np.pi * draw.x),
        projection="interpolate",
    )
    rate, shape = kappa * draw.eigenvalue(1), np.sin(np.pi * draw.nodes)
    return problem, lambda t: draw.flat(2) + ml(-rate * t**alpha, alpha).real * shape


def jump_at_walls(draw):
    """The order differs from cell to cell."""
    rng, V, c = draw.rng, draw.space(draw.either(4, 12, 20)), draw.constant
    low = draw.either(rng.uniform(0.2, 0.8), rng.uniform(1.05, 1.6), rng.uniform(1.05, 1.6))
    slope = draw.either(0, rng.uniform(0, 0.25))
    order = fem.Function(fem.functionspace(draw.domain, ("DG", 0)))
    order.interpolate(lambda x: low + slope * x[0])
    orders = low + slope * (draw.nodes[1:] + draw.nodes[:-1]) / 2
    when, kappa = draw.either(0.3, 0.9) * rng.random() * draw.times[0], draw.decades(-2, -0.5)
    draw.rtol = max(draw.rtol, 1e-6)
    bcs = [dolfrac.dirichlet(V, conditional(draw.t > c(when), 1, 0))]
    operator = lambda u, v: c(kappa) * laplacian(u, v)  # noqa: E731

    def transform(z):
        mass, stiffness = draw.matrices(z**orders)
        matrix = (mass + kappa * stiffness)[1:-1]
        inner = np.linalg.solve(matrix[:, 1:-1], -matrix[:, 0] - matrix[:, -1])
        return np.r_[1, inner, 1] / z

    height = 1.5 * (12 * kappa * len(orders) ** 2) ** (1 / low) if low > 1 else 0.0
    problem = Problem(V, order, bcs=bcs, operator=operator, time=draw.t)
    return problem, lambda t: inverse(transform, t - when, height=height)[None]


def pulse_train(draw):
    rng, V, c = draw.rng, draw.space(2), draw.constant
    alpha, rate = draw.either(1.0, rng.uniform(0.2, 1), rng.uniform(1, 2)), draw.decades(-1, 0.5)
    pace, phase, width = rng.uniform(4, 20), rng.uniform(0.3, 2.8), draw.decades(-4.5, -1.7)
    centres = (np.pi * np.arange(1, 8) - phase) / pace
    draw.times = (centres + rng.uniform(0.3, 0.7) * np.pi / pace)[centres < 1][::2]
    mass, start = draw.decades(-3, 1), draw.either(0.0, 1.0, 1.0)
    level = ufl.sin(c(pace) * draw.t + c(phase)) / c(width)
    points, weights = np.polynomial.legendre.leggauss(60)
    if rng.random() < 0.5:
        shape, half = ufl.exp(-(level**2)), 7 * width / pace
        weights = weights * np.exp(-((np.sin(pace * half * points) / width) ** 2))
    else:
        shape, half = conditional(level**2 < 1, 1, 0), np.arcsin(width) / pace

    def exact(t):
        ages = t - centres[centres < t, None] - half * points
        pulses = (impulse_response(ages, alpha, rate) @ weights).sum() * half * mass / width
        return draw.flat(start * ml(-rate * t**alpha, alpha).real + pulses)

    operator = lambda u, v: c(rate) * u * v * dx  # noqa: E731
    data = {"initial": c(start), "source": c(mass / width) * shape, "time": draw.t}
    return Problem(V, alpha, bcs=[], operator=operator, **data), exact


def moving_source(draw):
    """A beam with a smooth or a sharp edge crosses the interval well before the first time."""
    rng, c, sharp = draw.rng, draw.constant, draw.rng.random() < 0.3
    V = draw.space(1 if sharp else draw.either(2, 20))
    alpha, kappa = draw.either(1.0, rng.uniform(0.3, 1)), draw.decades(-3, -1)
    speed, width, when = draw.decades(1.5, 4), draw.decades(-1.3, -0.5), rng.uniform(0.1, 0.5)
    draw.times = np.array([rng.uniform(0.7, 0.9), 1])
    distance = (draw.x - c(speed) * (draw.t - c(when))) / c(width)
    beam = conditional(abs(distance) < 1, 1, 0) if sharp else ufl.exp(-(distance**2))
    source = c(speed) * beam * ufl.TestFunction(V) * dx(degree=3)
    mass, stiffness = draw.matrices()
    rates, modes = scipy.linalg.eigh(kappa * stiffness, mass)
    h = draw.nodes[1]
    places = (draw.nodes[:-1, None] + h * (0.5 + np.array([-1, 1]) / 12**0.5)).ravel()
    loads = h / 2 * np.array([np.interp(places, draw.nodes, mode) for mode in modes.T])
    points, weights = np.polynomial.hermite.hermgauss(12)
    if sharp:
        points, weights = np.polynomial.legendre.leggauss(12)

    def exact(t):
        ages = t - when - (places[:, None] + width * points) / speed
        doses = [width * impulse_response(ages, alpha, rate) @ weights for rate in rates]
        return draw.flat(1) + modes @ (loads * doses).sum(axis=1)

    operator = lambda u, v: c(kappa) * laplacian(u, v)  # noqa: E731
    data = {"initial": 1, "source": source, "time": draw.t}
    return Problem(V, alpha, bcs=[], operator=operator, **data), exact


def contact(draw):
    """An oscillator about 2 that is stiffer below that."""
    V, c = draw.space(2), draw.constant
    soft = draw.rng.uniform(2, 15)
    hard = soft * draw.decades(0.1, 1.5)

    def operator(u, v):
        return (c(soft**2) * (u - 2) + c(hard**2 - soft**2) * ufl.min_value(u - 2, 0)) * v * dx

    def exact(t):
        phase = (t + np.pi / (2 * soft)) % (np.pi / soft + np.pi / hard)
        if phase < np.pi / soft:
            return draw.flat(2 + np.sin(soft * phase))
        return draw.flat(2 - soft / hard * np.sin(hard * (phase - np.pi / soft)))

    return Problem(V, 2, bcs=[], operator=operator, initial=3), exact


def threshold(draw):
    """A source that grows once u has passed a level."""
    rng, V, c = draw.rng, draw.space(2), draw.constant
    alpha, rate = draw.either(1.0, rng.uniform(0.3, 1), rng.uniform(1, 2)), draw.decades(-1, 0)
    when, gain = rng.uniform(0.02, 0.9), draw.decades(-3, 1)
    level = c(step_response(when, alpha, rate))
    operator = lambda u, v: (c(rate) * u - conditional(u < level, 1, c(1 + gain))) * v * dx  # noqa: E731

    def exact(t):
        later = step_response(t - when, alpha, rate) if t > when else 0
        return draw.flat(step_response(t, alpha, rate) + gain * later)

    return Problem(V, alpha, bcs=[], operator=operator), exact


def by_scipy(draw, slopes, start, method):
    def exact(t):
        found = solve_ivp(lambda _, u: slopes(u), (0, t), start, method, rtol=3e-13, atol=1e-30)
        return draw.flat(*draw.units * found.y[:, -1])

    return exact


def kinetics(draw):
    """Robertson's, with other rates."""
    V = draw.space(2, fields=3)
    rates = draw.decades(0, 3) * np.array([0.04, draw.decades(3, 7.5), draw.decades(1, 4)])

    def slopes(u, k=rates):
        first, second, third = k[0] * u[0], k[1] * u[1] ** 2, k[2] * u[1] * u[2]
        return [third - first, first - second - third, second]

    def rows(u):
        return [Dt(a) - b for a, b in zip(u, slopes(u, draw.constant(rates)), strict=True)]

    start = np.array([1.0, 0, 0])
    problem = draw.scrambled(V, rows, start, ufl.zero(3))
    return problem, by_scipy(draw, slopes, start, "LSODA")


def lorenz(draw):
    """Its fields are shifted, so that none passes through zero."""
    V, duration = draw.space(1, fields=3), draw.rng.uniform(1, 5)

    def slopes(u, pace=duration):
        x, y, z = u[0] - 40, u[1] - 40, u[2]
        return [pace * 10 * (y - x), pace * (x * (28 - z) - y), pace * (x * y - 8 / 3 * z)]

    def rows(u):
        return [Dt(a) - b for a, b in zip(u, slopes(u, draw.constant(duration)), strict=True)]

    start = np.array([40, 40, 25]) + draw.rng.uniform(-8, 8, 3)
    draw.rtol = max(draw.rtol, 1e-6)
    problem = draw.scrambled(V, rows, start, ufl.zero(3))
    return problem, by_scipy(draw, slopes, start, "DOP853")


def unstable(draw):
    """u = 1 + tᵖ, while its errors grow by up to e¹¹."""
    rng, V, c = draw.rng, draw.space(2), draw.constant
    alpha = draw.either(1.0, rng.uniform(0.3, 1), rng.uniform(1, 2))
    power, growth = alpha + rng.uniform(0, 2), c(rng.uniform(2, 11) ** alpha)
    draw.rtol = max(draw.rtol, 1e-7)
    solution = 1 + draw.t ** c(power)
    derivative = c(math.gamma(power + 1) / math.gamma(power + 1 - alpha)) * draw.t ** c(
        power - alpha
    )
    reaction = lambda u: -growth * (u + ufl.sin(u) / 10)  # noqa: E731
    data = {"initial": 1, "source": derivative + reaction(solution), "time": draw.t}
    problem = Problem(V, alpha, bcs=[], operator=lambda u, v: reaction(u) * v * dx, **data)
    return problem, lambda t: draw.flat(1 + t**power)


FAMILIES = [
    several_kernels,
    coupled_fields,
    penalty_walls,
    jump_at_walls,
    pulse_train,
    moving_source,
    contact,
    threshold,
    kinetics,
    lorenz,
    unstable,
]
