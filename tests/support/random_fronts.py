"""Seeded random problems with a sharp front, as families for `random_dynamics.Draw`.

The references integrate the same lumped P1 elements by SciPy's method of lines.
"""

import contextlib
import itertools

import numpy as np
import ufl
from scipy.integrate import solve_ivp

from support.random_storage import infiltration

# Van Genuchten's n, his α in 1/m, and the saturated conductivity in m/day: the class means of
# Carsel and Parrish, Water Resources Research 24 (1988).
SOILS = {
    "sand": (2.68, 14.5, 7.13),
    "sandy loam": (1.89, 7.5, 1.06),
    "loam": (1.56, 3.6, 0.25),
    "silt": (1.37, 1.6, 0.06),
    "clay": (1.09, 0.8, 0.048),
}
PORE_SPACE = 0.35
# LSODA can stall where a soil saturates. Then it gets a looser tolerance, still far below ours.
MOST_CALLS = 100_000
RTOLS = (1e-10, 1e-9, 1e-8, 1e-7)


def saturation(h, n, alpha):
    """Van Genuchten's curve, in UFL or in NumPy."""
    larger = ufl.max_value if isinstance(h, ufl.core.expr.Expr) else np.maximum
    return (1 + larger(-alpha * h, 0) ** n) ** (1 / n - 1)


def mualem(h, n, alpha):
    """The relative conductivity. For n < 2 its slope is infinite at saturation."""
    S, m = saturation(h, n, alpha), 1 - 1 / n
    return S**0.5 * (1 - (1 - S ** (1 / m)) ** m) ** 2


def limited(slopes):
    """The same right side, which raises `TimeoutError` after `MOST_CALLS`."""
    calls = itertools.count()

    def counted(t, y):
        if next(calls) > MOST_CALLS:
            raise TimeoutError
        return slopes(t, y)

    return counted


def lines(unknown, capacity, conductivity, cells, first, top, gravity, times, rtols=RTOLS):
    """Nodal values by time, for capacity(y) y' = div(flux) with u = unknown(y)."""
    masses = np.append(np.ones(cells - 1), 0.5) / cells
    points = 0.5 + np.array([-1, 1]) / 12**0.5

    def slopes(_, y):
        u = np.append(top, unknown(y))
        rises = u[1:] - u[:-1]
        mean = conductivity(u[:-1, None] + rises[:, None] * points).sum(axis=1) / 2
        flux = np.append(mean * (gravity - cells * rises), 0)
        return (flux[:-1] - flux[1:]) / masses / capacity(y)

    start = np.full(cells, float(first))
    for rtol in rtols:
        options = {"rtol": rtol, "atol": rtol / 100, "lband": 1, "uband": 1}
        with contextlib.suppress(TimeoutError):
            found = solve_ivp(limited(slopes), (0, times[-1]), start, "LSODA", times, **options)
            break
    else:
        raise TimeoutError(f"LSODA stalls at each of the tolerances {rtols}")
    assert found.success
    return {t: np.append(top, unknown(y))[None] for t, y in zip(times, found.y.T, strict=True)}


def _cells_and_tolerance(draw, most):
    draw.rtol = draw.decades(-5, -2.5)
    return int(draw.rng.integers(6, most))


def stefan(draw):
    """Melting, with the latent heat spread over a narrow ramp."""
    cells, c = _cells_and_tolerance(draw, 50), draw.constant
    heat, width, start = draw.decades(-0.5, 1), draw.decades(-2.5, -1), -draw.rng.uniform(0, 0.5)
    diffusivity = draw.decades(-1.3, -0.3) * (1 + heat) / 2

    def enthalpy(u):
        return u + c(heat) * ufl.min_value(ufl.max_value(u / c(width), 0), 1)

    def temperature(H):
        return H - heat * np.clip(H / (heat + width), 0, 1)

    problem = infiltration(draw.space(cells), enthalpy, lambda u: c(diffusivity), c(start), c(1))
    laws = temperature, np.ones_like, lambda u: diffusivity + 0 * u
    return problem, lines(*laws, cells, start, 1, 0, draw.times).get


def porous_medium(draw):
    """∂ₜ u^(1/m) = D Δu from zero, whose front has a finite speed."""
    cells, c = _cells_and_tolerance(draw, 30), draw.constant
    m, diffusivity = draw.rng.uniform(1.5, 4), draw.decades(-1.5, -0.3)
    problem = infiltration(
        draw.space(cells), lambda u: u ** c(1 / m), lambda u: c(diffusivity), c(0), c(1)
    )
    laws = lambda y: np.abs(y) ** m, np.ones_like, lambda u: diffusivity + 0 * u
    return problem, lines(*laws, cells, 0, 1, 0, draw.times).get


def richards(draw):
    """Water enters a soil with some specific storage, under suction or from a pond."""
    cells, c = _cells_and_tolerance(draw, 16), draw.constant
    n, alpha, _ = SOILS[draw.either(*SOILS)]
    # The column is one to four capillary lengths deep, and partly fills in unit time.
    alpha, start, elastic = draw.rng.uniform(1, 4), -draw.rng.uniform(0.5, 2), 1e-3
    top = draw.either(-draw.rng.uniform(0.01, 0.2), draw.rng.uniform(0.02, 0.3))
    speed = PORE_SPACE * (1 - saturation(start, n, alpha)) * draw.rng.uniform(0.05, 0.3)
    # As is usual, a fine soil keeps its conductivity up to an air-entry head.
    entry = -0.02 if n < 1.5 else 0.0

    def water(h):
        return PORE_SPACE * saturation(h, c(n), c(alpha)) + elastic * h

    def capacity(h):
        b = np.maximum(-alpha * h, 0)
        return PORE_SPACE * (n - 1) * alpha * b ** (n - 1) * (1 + b**n) ** (1 / n - 2) + elastic

    def in_ufl(h):
        return c(speed) * mualem(ufl.min_value(h, c(entry)), c(n), c(alpha))

    def in_numpy(h):
        return speed * mualem(np.minimum(h, entry), n, alpha)

    problem = infiltration(draw.space(cells), water, in_ufl, c(start), c(top), c(1))
    return problem, lines(lambda h: h, capacity, in_numpy, cells, start, top, 1, draw.times).get


FAMILIES = [stefan, porous_medium, richards]
