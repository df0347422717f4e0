"""Seeded random equations with a storage under Dt, as families for `random_dynamics.Draw`."""

import math

import numpy as np
import ufl
from dolfinx import mesh
from scipy.integrate import solve_ivp
from ufl import dx

import dolfrac
from dolfrac import Dt, Problem

from support.problems import laplacian
from support.references import ml


def inverted(function, values, low, high):
    """The inverse of an increasing function, by bisection in the fifth root."""
    low, high = (np.full_like(values, np.sign(end) * abs(end) ** 0.2) for end in (low, high))
    for _ in range(60):
        middle = (low + high) / 2
        above = function(middle**5) > values
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return high**5


def column(storage, conductivity, cells, start, top, gravity=0.0):
    """Lumped P1 elements by SciPy, with the stored amounts as unknowns. It gives u at a time."""
    masses = np.append(np.ones(cells - 1), 0.5) / cells
    points = 0.5 + np.array([-1, 1]) / 12**0.5

    def nodal(stored):
        return np.append(top, inverted(storage, stored, 2 * min(start, -1), 2))

    def slopes(_, stored):
        u = nodal(stored)
        mean = conductivity(u[:-1, None] + np.diff(u)[:, None] * points).mean(axis=1)
        flux = np.append(mean * (gravity - cells * np.diff(u)), 0)
        return -np.diff(flux) / masses

    def at(t):
        first = storage(np.full(cells, float(start)))
        found = solve_ivp(slopes, (0, t), first, "LSODA", rtol=1e-11, atol=1e-14)
        return nodal(found.y[:, -1])

    return at


def infiltration(V, storage, conductivity, start, top, gravity=0.0, order=1, **data):
    """The same column for dolfrac."""

    def equation(u, v):
        flux = conductivity(u) * (u.dx(0) - gravity)
        return (Dt(storage(u), order) * v + flux * v.dx(0)) * dx(degree=3)

    inlet = mesh.locate_entities_boundary(V.mesh, 0, lambda x: x[0] < 1e-9)
    data = {"mass": "lumped", "projection": "interpolate"} | data
    bcs = [dolfrac.dirichlet(V, top, inlet)]
    return Problem(V, equation=equation, bcs=bcs, initial=start, **data)


def _front(draw, laws, parameters, start, top, gravity):
    cells = int(draw.rng.integers(4, 12))
    V, c = draw.space(cells), draw.constant
    draw.rtol = max(draw.rtol, 1e-6)
    problem = infiltration(V, *laws(ufl, *map(c, parameters)), c(start), c(top), c(gravity))
    exact = column(*laws(np, *parameters), cells, start, top, gravity)
    return problem, lambda t: exact(t)[None]


def freundlich(draw):
    """A front runs into a clean column, where the slope of the isotherm is infinite."""

    def laws(library, capacity, exponent, diffusivity):
        def storage(u):
            power = u**exponent if library is ufl else np.sign(u) * abs(u) ** exponent
            return u + capacity * power

        return storage, lambda u: diffusivity + 0 * u

    parameters = draw.decades(-1, 1), draw.rng.uniform(0.4, 0.95), draw.decades(-1.5, 0)
    return _front(draw, laws, parameters, 0.0, 1.0, 0.0)


def dry_soil(draw):
    """Gardner's soil, whose slope and conductivity fall by up to e⁶."""

    def laws(library, rate, saturated):
        return lambda u: 0.05 + library.exp(rate * u), lambda u: saturated * library.exp(rate * u)

    rate = draw.rng.uniform(1, 3)
    return _front(draw, laws, (rate, draw.decades(-1, 0)), -draw.rng.uniform(1, 2), -0.1, 0.3)


def melting(draw):
    """An enthalpy with a steep rise."""

    def laws(library, heat, width, diffusivity):
        return lambda u: u + heat * library.tanh((u - 0.3) / width), lambda u: diffusivity + 0 * u

    parameters = draw.decades(-1, 0.5), draw.decades(-2, -1), draw.decades(-1.5, 0)
    return _front(draw, laws, parameters, 0.1, 1.0, 0.0)


def changing_porosity(draw):
    """What is stored decays by Mittag-Leffler's law, while the porosity swings and jumps."""
    rng, V, c = draw.rng, draw.space(2), draw.constant
    alpha, rate = draw.either(1.0, rng.uniform(0.2, 1)), draw.decades(-1, 0.7)
    pace, when, jump = rng.uniform(1, 15), rng.random(), draw.either(0, rng.uniform(-0.4, 2))
    units, exponent = draw.decades(-6, 6), draw.either(1.0, rng.uniform(0.3, 3))
    step = ufl.conditional(draw.t > c(when), c(jump), 0)
    porosity = 1 + ufl.sin(c(pace) * draw.t) / 2 + step

    def equation(u, v):
        stored = porosity * (u / c(units)) ** c(exponent)
        return (Dt(stored, alpha) + c(rate) * stored) * v * dx

    def exact(t):
        now = 1 + np.sin(pace * t) / 2 + jump * (t > when)
        return draw.flat(units * (ml(-rate * t**alpha, alpha).real / now) ** (1 / exponent))

    return Problem(V, equation=equation, bcs=[], initial=c(units), time=draw.t), exact


def filling(draw):
    """A source fills a power of u from zero."""
    rng, V, c = draw.rng, draw.space(2), draw.constant
    alpha, exponent = (
        draw.either(1.0, rng.uniform(0.3, 1), rng.uniform(0.3, 1)),
        rng.uniform(0.25, 1),
    )
    rate, power = draw.decades(-2, 0.5), draw.either(0, rng.uniform(-0.25, 1))

    def equation(u, v):
        return Dt(u ** c(exponent), {alpha: 1, alpha / 2: rate}) * v * dx

    def exact(t):
        relaxed = ml(-rate * t ** (alpha / 2), alpha / 2, alpha + power + 1).real
        response = t ** (alpha + power) * relaxed
        return draw.flat((math.gamma(power + 1) * response) ** (1 / exponent))

    return Problem(V, equation=equation, bcs=[], source=draw.t ** c(power), time=draw.t), exact


def manufactured(draw):
    """u = 1 + tᵖx under a storage u + u², beside a linear term of another order."""
    rng, V, c = draw.rng, draw.space(draw.either(3, 30)), draw.constant
    alpha, beta = rng.uniform(0.1, 1), draw.either(1.0, rng.uniform(0.1, 1))
    power, weight = rng.uniform(0.5, 3), draw.either(0, draw.decades(-2, 1))
    diffusivity = draw.decades(-2, 2)

    def rate(exponent, order):
        factor = math.gamma(exponent + 1) / math.gamma(exponent + 1 - order)
        return c(factor) * draw.t ** c(exponent - order)

    def equation(u, v):
        rates = Dt(u + u**2, alpha) + (c(weight) * Dt(u, beta) if weight else 0)
        return rates * v * dx + c(diffusivity) * laplacian(u, v)

    source = draw.x * (3 * rate(power, alpha) + c(weight) * rate(power, beta))
    source += draw.x**2 * rate(2 * power, alpha)
    bcs = [dolfrac.dirichlet(V, 1 + draw.t ** c(power) * draw.x)]
    problem = Problem(V, equation=equation, bcs=bcs, initial=1, source=source, time=draw.t)
    return problem, lambda t: 1 + t**power * draw.nodes[None]


FAMILIES = [freundlich, dry_soil, melting, changing_porosity, manufactured, filling]
