"""Random problems in 2D and 3D with features that the cells of a coarse mesh do not follow.

At the orders 1 and ½, the solution for any data in an insulated box is a weighted integral of the
heat flow, which is a sum over mirror images. Media with inclusions have manufactured solutions.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from scipy.special import chndtr, erf, erfc
from ufl import dx, grad, inner

import dolfrac
from dolfrac import PointDelta, Problem

from support.problems import box

# The narrowest features of Python functions that the manual promises to see.
NARROWEST = {2: 1 / 128, 3: 1 / 16}


class Case(NamedTuple):
    problem: Problem
    time: float
    rtol: float
    sensors: Any
    error: Any
    """The true error of a solution, as the manual defines it."""
    text: str


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def constant(domain, value):
    return fem.Constant(domain, np.array(value, dtype=float))


def coarse_space(rng, dim):
    domain = box(["triangle", "tetrahedron"][dim - 2], int(rng.integers(2, 7 if dim == 2 else 4)))
    return fem.functionspace(domain, ("Lagrange", 1))


def tolerance(rng, dim):
    return log_uniform(rng, *((1e-5, 1e-2) if dim == 2 else (3e-3, 3e-2)))


class Shape(NamedTuple):
    """A ball, a cube or a Gaussian, of height 1."""

    kind: str
    centre: np.ndarray
    radius: float

    @classmethod
    def random(cls, rng, dim, kinds, least, most):
        radius = log_uniform(rng, least, most)
        return cls(str(rng.choice(kinds)), rng.uniform(0.3, 0.7, dim), radius)

    def formula(self, domain):
        offset = ufl.SpatialCoordinate(domain) - constant(domain, self.centre)
        scaled = offset / constant(domain, self.radius)
        if self.kind == "gaussian":
            return ufl.exp(-inner(scaled, scaled))
        if self.kind == "ball":
            return ufl.conditional(inner(scaled, scaled) < 1, 1.0, 0.0)
        return math.prod(ufl.conditional(abs(each) < 1, 1.0, 0.0) for each in scaled)

    def __call__(self, x):
        scaled = (x[: len(self.centre)] - self.centre[:, None]) / self.radius
        if self.kind == "gaussian":
            return np.exp(-np.sum(scaled**2, axis=0))
        return 1.0 * (np.linalg.norm(scaled, {"ball": 2, "cube": np.inf}[self.kind], axis=0) < 1)

    def heat_flow(self, point, tau):
        """What the heat equation in the insulated unit box makes of it after a time."""
        dim, reach = len(point), math.ceil(0.5 + 6 * math.sqrt(tau))
        shifts = 2.0 * np.arange(-reach, reach + 1)
        images = [np.concatenate([shifts + x, shifts - x]) for x in point]
        offsets = [each - centre for each, centre in zip(images, self.centre, strict=True)]
        if self.kind == "gaussian":
            spread = self.radius**2 + 4 * tau
            share, width = self.radius**2 / spread, self.radius * math.sqrt(4 * tau / spread)
            sums = []
            for d, centre in zip(offsets, self.centre, strict=True):
                # Times the heat kernel it is a Gaussian again, of which the box holds a part.
                middle = centre + share * d
                inside = (erf((1 - middle) / width) + erf(middle / width)) / 2
                sums.append(inside @ np.exp(-(d**2) / spread))
            return math.prod(sums) * share ** (dim / 2)
        if self.kind == "cube":
            width = 2 * math.sqrt(tau)
            edges = [
                erf((d + self.radius) / width) - erf((d - self.radius) / width) for d in offsets
            ]
            return math.prod(each.sum() / 2 for each in edges)
        squares = np.sum(np.meshgrid(*(d**2 for d in offsets)), axis=0)
        near = squares[np.sqrt(squares) < self.radius + 12 * math.sqrt(tau)]
        return chndtr(self.radius**2 / (2 * tau), dim, near / (2 * tau)).sum()


def subordinated(heat_flow, alpha, t, is_source):
    """The solution at the time t, from that of the heat equation at all times."""
    if alpha == 1 and not is_source:
        return heat_flow(t)
    edges = (t if alpha == 1 else 12 * math.sqrt(t)) * 2.0 ** np.arange(-22, 1)
    nodes, weights = np.polynomial.legendre.leggauss(10)
    halves = np.diff(edges, prepend=0)[:, None] / 2
    taus, weights = (edges[:, None] + halves * (nodes - 1)).ravel(), (halves * weights).ravel()
    if alpha != 1 and is_source:
        weights = weights * erfc(taus / (2 * math.sqrt(t)))
    elif alpha != 1:
        weights = weights * np.exp(-(taus**2) / (4 * t)) / math.sqrt(np.pi * t)
    return weights @ [heat_flow(tau) for tau in taus]


def _in_box(rng, V, data, sensors, heat_flows, text):
    alpha, is_source = float(rng.choice([0.5, 1])), bool(rng.integers(2))
    t = log_uniform(rng, 0.01, 0.1) ** (1 / alpha)
    order = constant(V.mesh, alpha)
    problem = Problem(V, order, bcs=[], **{"source" if is_source else "initial": data})

    def error(solution):
        exact = [subordinated(flow, alpha, t, is_source) for flow in heat_flows]
        return np.abs(solution.sample(sensors)[0] / exact - 1).max()

    text = f"{text} {alpha=} {is_source=}"
    return Case(problem, t, tolerance(rng, V.mesh.topology.dim), sensors, error, text)


def narrow_data(rng, dim, in_python=False):
    """A small release or source on a faint background, read at points."""
    V = coarse_space(rng, dim)
    least = NARROWEST[dim] / 2 if in_python else 1e-3
    shape = Shape.random(rng, dim, ["ball", "cube", "gaussian"], least, 0.15)
    ground = float(rng.choice([0, 1])) * shape.radius**dim
    if in_python:
        data = lambda x: ground + shape(x)  # noqa: E731
    else:
        data = constant(V.mesh, ground) + shape.formula(V.mesh)
    points = shape.centre + rng.uniform(-0.25, 0.25, (2, dim))
    flows = [lambda tau, x=x: ground + shape.heat_flow(x, tau) for x in points]
    return _in_box(rng, V, data, points, flows, f"{shape} {ground=:.1g}")


def narrow_python_data(rng, dim):
    return narrow_data(rng, dim, in_python=True)


def region_sensor(rng, dim):
    """The integral over a region after a δ. By reciprocity it is the flow from that region."""
    V = coarse_space(rng, dim)
    shape = Shape.random(rng, dim, ["ball", "cube", "gaussian"], 3e-3, 0.25)
    point = shape.centre + rng.uniform(-0.25, 0.25, dim)
    sensors = [shape.formula(V.mesh) * ufl.TestFunction(V) * dx]
    flows = [lambda tau: shape.heat_flow(point, tau)]
    return _in_box(rng, V, PointDelta([point]), sensors, flows, str(shape))


def _medium(rng, dim, is_round, start, width):
    """The conductivity k differs where a distance s lies in an interval. Then u = t ∫ s/k ds."""
    V = coarse_space(rng, dim)
    domain = V.mesh
    alpha, contrast = rng.uniform(0.3, 1), log_uniform(rng, 1e-2, 1e2)
    normal = rng.normal(size=dim)
    normal /= np.linalg.norm(normal)
    centre = rng.uniform(0.4, 0.6, dim) - (0 if is_round else normal)
    ends = np.array([start, start + width]) + (0 if is_round else 0.8)
    offset = ufl.SpatialCoordinate(domain) - constant(domain, centre)
    square = inner(offset, offset) if is_round else inner(offset, constant(domain, normal)) ** 2
    low, high = (constant(domain, end**2) for end in ends)
    k = constant(domain, contrast)
    conductivity = ufl.conditional(ufl.And(square > low, square < high), k, 1.0)
    profile = 0.1 + square + (1 / k - 1) * (ufl.min_value(ufl.max_value(square, low), high) - low)
    t = constant(domain, 0)
    source = [
        (lambda t: t ** (1 - alpha) / math.gamma(2 - alpha), profile),
        (lambda t: t, -2.0 * (dim if is_round else 1)),
    ]
    problem = Problem(
        V,
        constant(domain, alpha),
        operator=lambda u, v: conductivity * inner(grad(u), grad(v)) * dx,
        bcs=[dolfrac.dirichlet(V, t * profile)],
        source=source,
        time=t,
    )

    def exact(points):
        offsets = points - centre
        squares = np.sum(offsets**2, axis=1) if is_round else (offsets @ normal) ** 2
        return 0.1 + squares + (1 / contrast - 1) * (squares.clip(*ends**2) - ends[0] ** 2)

    sensors = rng.uniform(0.2, 0.8, (2, dim)) if rng.integers(2) else None
    samples = rng.random((20_000, dim))

    def error(solution):
        if sensors is not None:
            return np.abs(solution.sample(sensors)[0] / exact(sensors) - 1).max()
        wrong = dolfrac.evaluate(solution(1.0), samples) - exact(samples)
        return np.linalg.norm(wrong) / np.linalg.norm(exact(samples))

    text = f"{is_round=} {start=:.3g} {width=:.3g} {contrast=:.3g} {sensors is None=}"
    return Case(problem, 1.0, tolerance(rng, dim), sensors, error, text)


def inclusion(rng, dim):
    """A disk or a ball of another material."""
    return _medium(rng, dim, True, 0.0, log_uniform(rng, 0.02, 0.35))


def layer(rng, dim):
    """An oblique sheet of another material, or in 2D also a ring."""
    is_round = dim == 2 and rng.random() < 0.4
    width = log_uniform(rng, 0.01 if is_round else 1e-3, 0.1)
    return _medium(rng, dim, is_round, rng.uniform(0.1, 0.25), width)


FAMILIES = list(
    itertools.product(
        [narrow_data, narrow_python_data, region_sensor, inclusion, layer], [2, 2, 2, 2, 3]
    )
)


def draw(seed):
    family, dim = FAMILIES[seed % len(FAMILIES)]
    case = family(np.random.default_rng(seed), dim)
    return case._replace(text=f"{family.__name__} {dim}D rtol={case.rtol:.1g} {case.text}")
