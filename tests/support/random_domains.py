"""Seeded random problems on coarse meshes, whose solutions are known without any mesh.

Lengths, times and coefficients have random units. Each family returns a problem, and the function
that gives its exact values at points in its own units, with a row for each time.
"""

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.interpolate import CubicSpline

import dolfrac
from dolfrac import PointDelta, Problem

from support import COMM, green
from support.problems import box, from_arrays
from support.references import ml

# No solution is felt beyond this many diffusion lengths.
FAR = 24.0


class Draw:
    """Without units, the diffusivity is 1. `sensors` is None if the L2 error is to be met."""

    def __init__(self, seed, cells=1):
        """The mesh has `cells` times as many cells along each side as it would have."""
        self.rng = rng = np.random.default_rng(seed)
        self.family = FAMILIES[seed % len(FAMILIES)]
        self.finer = cells
        self.alpha = self.either(1.0, *rng.uniform(0.15, 1, 3))
        self.length, self.duration = self.decades(-3, 3), self.decades(-3, 3)
        self.degree = self.either(1, 1, 2, 3)
        self.steady = rng.random() < 0.4
        self.points = None
        self.problem, self.exact = self.family(self)
        self.times = self.duration * self.plain_times
        self.sensors = None if self.points is None else self.length * self.points

    def decades(self, low, high):
        return float(10 ** self.rng.uniform(low, high))

    def either(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def until(self, spread):
        """Choose times, up to that at which the diffusion length is `spread`."""
        earlier = 10 ** self.rng.uniform(-2, 0, self.rng.integers(4))
        self.plain_times = spread ** (2 / self.alpha) * np.sort(np.append(earlier, 1))

    def space(self, domain):
        domain.geometry.x[:] *= self.length
        self.dim = domain.topology.dim
        self.V = fem.functionspace(domain, ("Lagrange", self.degree))
        self.x = ufl.SpatialCoordinate(domain) / self.constant(self.length)
        self.kappa = self.constant(self.length**2 / self.duration**self.alpha)
        return self.V

    def constant(self, value):
        return fem.Constant(self.V.mesh, np.asarray(value, dtype=float))

    def release(self, point, bcs, material=1, **more):
        """A unit δ as the initial value or as a steady source."""
        weight = self.length**self.dim / self.duration ** (self.alpha * self.steady)
        data = {"source" if self.steady else "initial": PointDelta([self.length * point], weight)}

        def operator(u, v):
            return self.kappa * material * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx

        return Problem(self.V, self.alpha, bcs=bcs, operator=operator, **data, **more)

    def inverted(self, transform):
        return green.in_time(transform, self.alpha, self.plain_times, self.steady)

    def error(self, solution):
        """The true one, as `Refine` defines it."""
        if self.points is not None:
            exact = self.exact(self.points)
            errors = np.abs(solution.sample(self.sensors) - exact)
            return float((errors.max(axis=0) / np.abs(exact).max(axis=0)).max())
        domain = solution.V.mesh
        degree = 2 * solution.V.ufl_element().degree + 8
        points, weights = basix.make_quadrature(domain.basix_cell(), degree)
        cells = np.arange(domain.topology.index_map(self.dim).size_local, dtype=np.int32)
        x, sizes = (
            fem.Expression(e, points, comm=COMM).eval(domain, cells)
            for e in (ufl.SpatialCoordinate(domain), abs(ufl.JacobianDeterminant(domain)))
        )
        weights = (sizes.reshape(len(cells), len(points)) * weights).ravel()
        table = solution.V.element.basix_element.tabulate(0, points)[0, ..., 0]
        errors = []
        for t, exact in zip(
            self.times, self.exact(x.reshape(-1, self.dim) / self.length), strict=True
        ):
            found = (solution(t).x.array[solution.V.dofmap.list[cells]] @ table.T).ravel()
            error, size = COMM.allreduce(np.array([found - exact, exact]) ** 2 @ weights)
            errors.append(np.sqrt(error / size))
        return max(errors)


def stretched_box(draw, cell, lengths, cells):
    domain = box(cell, cells * draw.finer, ghosts=draw.rng.random() < 0.5 or cell == "interval")
    domain.geometry.x[:, : len(lengths)] *= lengths
    return domain


def point_in_a_box(draw):
    rng = draw.rng
    cell = draw.either("interval", "triangle", "triangle", "quadrilateral", "tetrahedron")
    dim = {"interval": 1, "tetrahedron": 3}.get(cell, 2)
    lengths = rng.uniform(0.7, 1.5, dim)
    V = draw.space(stretched_box(draw, cell, lengths, rng.integers(2, 4 if dim == 3 else 9)))
    draw.until(rng.uniform(0.15, 0.5))
    draw.rtol = draw.decades(-3.3, -2) if dim == 3 else draw.decades(-8, -2)
    source, *points = lengths * rng.uniform(0.1, 0.9, (40, dim))
    draw.points = np.array(
        [x for x in points if np.abs(x - source).max() > 0.15][: rng.integers(1, 4)]
    )
    problem = draw.release(source, [dolfrac.zero_dirichlet(V)])
    return problem, lambda x: draw.inverted(lambda s: green.box(s, x, source, lengths))


def modes_in_a_box(draw):
    """Smooth data, for orders up to 2."""
    rng = draw.rng
    cell = draw.either("interval", "triangle", "quadrilateral")
    dim = 1 if cell == "interval" else 2
    draw.alpha = draw.either(draw.alpha, rng.uniform(1, 2))
    lengths = rng.uniform(0.7, 1.5, dim)
    V = draw.space(stretched_box(draw, cell, lengths, rng.integers(2, 7)))
    draw.until(rng.uniform(0.1, 0.3))
    draw.rtol = draw.decades(-7, -2)
    waves = np.pi * np.vstack([np.ones(dim), rng.integers(1, 7, dim)]) / lengths
    k, height = draw.constant(waves), rng.normal()
    shapes = [np.prod([ufl.sin(k[i, j] * draw.x[j]) for j in range(dim)]) for i in range(2)]
    if rng.random() < 0.5:
        draw.points = lengths * rng.uniform(0.1, 0.9, (rng.integers(1, 4), dim))
    problem = Problem(
        V,
        draw.alpha,
        bcs=[dolfrac.zero_dirichlet(V)],
        operator=lambda u, v: draw.kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        initial=shapes[0] + draw.constant(height) * shapes[1],
    )
    amplitudes = ml(
        -np.outer(draw.plain_times**draw.alpha, (waves**2).sum(axis=1)), draw.alpha
    ).real
    return problem, lambda x: amplitudes * [1, height] @ np.sin(waves[:, None] * x).prod(axis=2)


def polar(radii, angles):
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles)])


def fan(draw, angle, sectors):
    """A polygon around the origin, in rings that widen outwards. At 2π it is closed."""
    rings = draw.either(1, 3, 5) if draw.finer == 1 else 5
    radii = FAR * 2.5 ** np.arange(1.0 - rings, 1)
    spokes = sectors + (angle < 2 * np.pi)
    angles = angle * np.arange(spokes) / sectors
    x = np.vstack([[0, 0], *(polar(radius, angles) for radius in radii)])
    here, there = 1 + np.arange(sectors), 1 + np.arange(1, sectors + 1) % spokes
    cells = [np.column_stack([0 * here, here, there])]
    for inner in spokes * np.arange(rings - 1):
        outer = inner + spokes
        cells.append(np.column_stack([inner + here, outer + here, outer + there]))
        cells.append(np.column_stack([inner + here, outer + there, inner + there]))
    domain = from_arrays("triangle", np.vstack(cells), x)
    for _ in range(int(np.log2(draw.finer))):
        domain.topology.create_entities(1)
        domain = mesh.refine(domain)[0]
    return domain


def around_the_origin(draw, angle):
    """Choose sensors. Return their radii and angles, and those of a source."""
    rng, count = draw.rng, draw.rng.integers(1, 4)
    draw.until(1.0)
    radius = rng.uniform(0.4, 1)
    ratios = np.where(
        rng.random(count) < 0.6, rng.uniform(0.1, 0.6, count), rng.uniform(1.7, 2.5, count)
    )
    theta, *angles = angle * rng.uniform(0.1, 0.9, 1 + count)
    draw.points = polar(radius * ratios, np.array(angles))
    return radius * ratios, np.array(angles), radius, theta


def wedge(draw):
    """Its first side is held, and its second is held or free."""
    free_end = draw.rng.random() < 0.5
    angle = np.pi * draw.either(1.0, 1.5, draw.rng.uniform(0.4, 1.95))
    V = draw.space(fan(draw, angle, int(angle / draw.rng.uniform(0.5, 1)) + 2))
    draw.rtol = draw.decades(-5 if free_end and angle > np.pi else -8, -2)
    radii, angles, radius, theta = around_the_origin(draw, angle)
    if free_end:
        first_side = lambda x: (np.abs(x[1]) < 1e-9 * draw.length) & (x[0] > -1e-9 * draw.length)  # noqa: E731
        bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, first_side), V)
    else:
        bc = dolfrac.zero_dirichlet(V)
    modes = green.wedge_modes(angle, free_end, angles, theta)
    problem = draw.release(polar(radius, theta)[0], [bc])
    return problem, lambda _: draw.inverted(lambda s: green.wedge(s, radii, radius, *modes))


def checkerboard(draw):
    """Four materials meet in a point."""
    V = draw.space(fan(draw, 2 * np.pi, draw.either(4, 8)))
    contrast = draw.decades(0.3, 2)
    draw.rtol = draw.decades(-2.3 - 4 / contrast**0.5, -1.5)
    radii, angles, radius, theta = around_the_origin(draw, 2 * np.pi)
    material = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    material.interpolate(lambda x: np.where(x[0] * x[1] > 0, contrast, 1))
    modes = green.checkerboard_modes(contrast, angles, theta)
    problem = draw.release(polar(radius, theta)[0], [], material, storage=material)
    # An initial δ is a concentration, of which the material stores a multiple.
    stored = contrast if np.sin(2 * theta) > 0 and not draw.steady else 1
    return (
        problem,
        lambda _: stored * draw.inverted(lambda s: green.wedge(s, radii, radius, *modes)),
    )


def well(draw):
    rng = draw.rng
    V = draw.space(stretched_box(draw, "triangle", [2 * FAR] * 2, 2 * rng.integers(1, 6)))
    draw.until(1.0)
    if draw.finer > 1:
        x = V.mesh.geometry.x[:, :2] / (FAR * draw.length) - 1
        V.mesh.geometry.x[:, :2] = FAR * draw.length * (1 + np.sinh(5 * x) / np.sinh(5))
    centre = FAR + draw.either(0, 1) * rng.uniform(-0.3, 0.3, 2)
    draw.rtol = draw.decades(-4, -1.5)
    if rng.random() < 0.6:
        count = rng.integers(1, 4)
        draw.points = centre + polar(10 ** rng.uniform(-2.5, 0.5, count), rng.uniform(0, 7, count))
        draw.rtol = draw.decades(-8, -2)

    def exact(x):
        logarithms = np.linspace(-25, 4.5, 3000)
        distances = np.linalg.norm(x - centre, axis=1)
        if draw.points is not None:
            return draw.inverted(lambda s: green.well(s, distances))
        table = draw.inverted(lambda s: green.well(s, np.exp(logarithms)))
        return CubicSpline(logarithms, table, axis=1)(np.log(distances))

    return draw.release(centre, [dolfrac.zero_dirichlet(V)]), exact


def layers(draw):
    """A wall is raised to 1 before two tagged layers, of which the second ends at a closed wall."""
    rng = draw.rng
    cell = draw.either("interval", "triangle", "quadrilateral")
    dim, cells = 1 if cell == "interval" else 2, rng.integers(2, 6)
    V = draw.space(stretched_box(draw, cell, [1, rng.uniform(0.3, 1)][:dim], cells))
    interface, ratio = rng.integers(1, cells) / cells, draw.decades(-1.5, 2)
    draw.until(rng.uniform(0.3, 1))
    draw.rtol, draw.steady = draw.decades(-6, -2), True
    if rng.random() < 0.5:
        draw.points = rng.uniform(
            0.02, [interface + 0.1 * min(ratio, 1) ** 0.5, 0.3][:dim], (2, dim)
        )
    numbers = np.arange(len(V.dofmap.list), dtype=np.int32)
    beyond = mesh.compute_midpoints(V.mesh, dim, numbers)[:, 0] > interface * draw.length
    dx = ufl.dx(subdomain_data=mesh.meshtags(V.mesh, dim, numbers, beyond.astype(np.int32)))
    wall = mesh.locate_entities_boundary(V.mesh, dim - 1, lambda x: x[0] < 1e-9 * draw.length)

    def operator(u, v):
        flux = draw.kappa * ufl.inner(ufl.grad(u), ufl.grad(v))
        return flux * dx(0) + draw.constant(ratio) * flux * dx(1)

    def transform(s, x):
        first, second = np.sqrt(s), np.sqrt(s / ratio)
        echo = np.exp(-2 * second * (1 - interface))
        admittance = ratio**0.5 * (1 - echo) / (1 + echo)
        reflected = (1 - admittance) / (1 + admittance)
        near, far = np.minimum(x, interface), np.maximum(x, interface)
        inner = np.exp(-first * near) + reflected * np.exp(-first * (2 * interface - near))
        outer = np.exp(-second * (far - interface)) + np.exp(-second * (2 - interface - far))
        return inner / (1 + reflected * np.exp(-2 * first * interface)) * outer / (1 + echo)

    problem = Problem(V, draw.alpha, bcs=[dolfrac.dirichlet(V, 1, wall)], operator=operator)
    return problem, lambda x: draw.inverted(lambda s: transform(s, x[:, 0]))


FAMILIES = [point_in_a_box, modes_in_a_box, wedge, checkerboard, well, layers]
