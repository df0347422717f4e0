"""Whole jobs, each beside a version by hand on the same elements: `jobs.py [NAME ...]`.

Each runs twice, and the second time counts, since the first compiles forms. Beside the times stands
the largest difference between the two answers, relative to the largest entry.
"""

import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import basix.ufl
import numpy as np
import ufl
from by_hand import banded_solver, hyperbola, inverted, matrix, vector
from common import COMM, timed, verdict
from dolfinx import fem, mesh
from scipy.linalg import cholesky, eigh, solve_triangular
from scipy.optimize import least_squares, minimize
from scipy.sparse.linalg import splu
from ufl import div, dx, grad, inner

import dolfrac
from dolfrac import Dt

DEMOS = Path(__file__).parents[1] / "demos"
sys.path.append(str(DEMOS))
import battery  # noqa: E402

Pair = tuple[Callable[[], Any], Callable[[], Any]]
"""A job with dolfrac, and the same by hand."""


def arguments(V: fem.FunctionSpace) -> tuple[Any, Any]:
    return ufl.TrialFunction(V), ufl.TestFunction(V)


def face(domain: mesh.Mesh, axis: int, place: float) -> np.ndarray:
    on_face = lambda x: np.isclose(x[axis], place)  # noqa: E731
    return mesh.locate_entities_boundary(domain, domain.topology.dim - 1, on_face)


def nearest(V: fem.FunctionSpace, *point: float) -> int:
    return int(
        np.linalg.norm(V.tabulate_dof_coordinates()[:, : len(point)] - point, axis=1).argmin()
    )


class Block:
    """An eighth of a poro-viscoelastic cube, which is pressed by 5% and drains at its sides."""

    order, permeability, ramp, strain = 0.4, 1e-4, 20.0, -0.05
    times = np.append(np.linspace(4, 20, 5), np.geomspace(25, 2e4, 20))

    def __init__(self, cells: int) -> None:
        domain = mesh.create_unit_cube(COMM, cells, cells, cells)
        parts = [
            basix.ufl.element("P", "tetrahedron", 2, shape=(3,)),
            basix.ufl.element("P", "tetrahedron", 1),
        ]
        self.V = V = fem.functionspace(domain, basix.ufl.mixed_element(parts))
        self.held = [(V.sub(0).sub(axis), face(domain, axis, 0)) for axis in range(3)]
        self.held += [(V.sub(1), face(domain, axis, 1)) for axis in range(2)]
        self.top = V.sub(0).sub(2), face(domain, 2, 1)

    def form(self, w: Any, test: Any, rate: Callable[[Any, float], Any]) -> ufl.Form:
        """The equation, in which `rate` stands for `Dt`."""
        (u, p), (v, q) = ufl.split(w), ufl.split(test)
        shear = 2 * ufl.dev(ufl.sym(grad(u)))
        solid = inner(shear + 5**self.order * rate(shear, self.order), grad(v))
        fluid = rate(div(u), 1) * q + self.permeability * inner(grad(p), grad(q))
        return (solid + (2 * div(u) - p) * div(v) + fluid) * dx

    def problem(self) -> dolfrac.Problem:
        """Its top moves at a constant speed, and then stops."""
        t = fem.Constant(self.V.mesh, 0.0)
        bcs = [dolfrac.dirichlet(part, 0, facets) for part, facets in self.held]
        bcs.append(
            dolfrac.dirichlet(
                self.top[0], self.strain * ufl.min_value(t / self.ramp, 1), self.top[1]
            )
        )
        return dolfrac.Problem(self.V, equation=lambda w, r: self.form(w, r, Dt), bcs=bcs, time=t)


def block() -> Pair:
    """The pressure in the centre, on 2,312 unknowns."""
    cube = Block(4)
    V = cube.V

    def by_hand() -> np.ndarray:
        K, with_solid, with_fluid = (
            matrix(cube.form(*arguments(V), lambda x, order, k=k: float(order == k) * x))
            for k in (0, cube.order, 1)
        )
        *held, top = (
            fem.locate_dofs_topological(W, 2, facets) for W, facets in [*cube.held, cube.top]
        )
        free = np.setdiff1d(np.arange(K.shape[0]), np.concatenate([*held, top]))
        pressures, places = V.sub(1).collapse()
        centre = np.searchsorted(free, np.ravel(places)[nearest(pressures, 0, 0, 0)])

        def after_ramp(z: complex) -> complex:
            T = (K + z**cube.order * (with_solid - K) + z * (with_fluid - K))[free]
            factors = splu(T[:, free].tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
            return -factors.solve(T[:, top].sum(axis=1))[centre] / z**2

        started, stopped = np.split(
            inverted(after_ramp, np.append(cube.times, cube.times - cube.ramp)), 2
        )
        return cube.strain / cube.ramp * (started - stopped)

    return lambda: dolfrac.solve(cube.problem(), cube.times).sample([[0, 0, 0]])[:, 0, 3], by_hand


def impedance() -> Pair:
    """The seven parameters of the battery demo."""

    def by_hand() -> np.ndarray:
        V, terminal = battery.layer()
        u, v = arguments(V)
        forms = [sum(u[i].dx(0) * v[i].dx(0) for i in range(3)) * dx]
        forms += [u[i] * v[i] * terminal for i in range(3)]
        forms += [(u[2] - u[3]) * (v[2] - v[3]) * terminal]
        forms += [u[3] * v[3] * dx, u[3].dx(0) * v[3].dx(0) * dx]
        solve, port = banded_solver([*map(matrix, forms)]), vector((v[0] + v[1] + v[2]) * terminal)
        frequencies, data = battery.measured()

        def residuals(logarithms: np.ndarray) -> np.ndarray:
            R0, R1, C1, R2, C2, Z0, tau = np.exp(logarithms)
            rows = (
                [1, 1 / R0, 1 / R1 + z * C1, z * C2, 1 / R2, z * tau / Z0, 1 / Z0]
                for z in 1j * frequencies
            )
            return (np.array([port @ solve(row, port) for row in rows]) - data).view(float)

        return np.exp(least_squares(residuals, np.log([*battery.START.values()]), gtol=1e-14).x)

    return lambda: battery.fitted().values, by_hand


def fractured_rock() -> Pair:
    """Four parameters of a pumping test with double porosity and a well's storage: 49 unknowns."""
    radius, far, thickness, rate, of_blocks = 0.11, 110.0, 400.0, -3093.12, 0.154
    start = [1.0, 1e-5, 10.0, radius]
    distances, times, heads = np.loadtxt(DEMOS / "data" / "nevada.csv", delimiter=",", skiprows=1).T
    domain = mesh.create_unit_interval(COMM, 16)
    wall = ufl.ds(domain, subdomain_data=mesh.meshtags(domain, 0, face(domain, 0, 0), 1))(1)
    domain.geometry.x[:, 0] = radius * (1e5 / radius) ** domain.geometry.x[:, 0]
    V = fem.functionspace(domain, ("Lagrange", 3))
    ring = 2 * np.pi * ufl.SpatialCoordinate(domain)[0]

    def exchange(z: Any, resistance: float) -> Any:
        return of_blocks * z / (1 + of_blocks * resistance * z)

    def with_dolfrac() -> np.ndarray:
        k, S, resistance, casing = controls = [fem.Constant(domain, value) for value in start]
        blocks = dolfrac.Symbol(lambda z: exchange(z, float(resistance.value)))

        def equation(h: Any, v: Any) -> ufl.Form:
            fractures = thickness * (S * Dt(h) * v + k * h.dx(0) * v.dx(0))
            return (
                ring * (fractures + Dt(h, blocks) * v) * dx + np.pi * casing**2 * Dt(h) * v * wall
            )

        problem = dolfrac.Problem(
            V, equation=equation, bcs=[], source=rate * ufl.TestFunction(V) * wall
        )
        wells = [
            dolfrac.Experiment(
                problem, [[r]], heads[distances == r], times=times[distances == r], sigma=0.2
            )
            for r in (radius, far)
        ]
        return dolfrac.fit(wells, controls, bounds=[(0, None)] * 4).values / start

    def by_hand() -> np.ndarray:
        h, v = arguments(V)
        solve = banded_solver(
            [*map(matrix, [ring * h * v * dx, ring * h.dx(0) * v.dx(0) * dx, h * v * wall])]
        )
        load, probes = rate * vector(v * wall), probe_rows(V, [[radius], [far]])

        def residuals(logarithms: np.ndarray) -> np.ndarray:
            k, S, resistance, casing = np.exp(logarithms)

            def transform(z: complex) -> np.ndarray:
                stored = thickness * S * z + exchange(z, resistance)
                return probes @ solve([stored, thickness * k, np.pi * casing**2 * z], load) / z

            return np.where(distances == radius, *inverted(transform, times).T) - heads

        return np.exp(least_squares(residuals, np.log(start)).x) / start

    return with_dolfrac, by_hand


def probe_rows(V: fem.FunctionSpace, points: list[list[float]]) -> np.ndarray:
    u, columns = fem.Function(V), []
    for unit in np.eye(len(u.x.array)):
        u.x.array[:] = unit
        columns.append(dolfrac.evaluate(u, points))
    return np.transpose(columns)


def potential() -> Pair:
    """A potential q(x) from the field at the end, on 121 nodes. By hand, its weight is given."""
    order, diffusivity, source = 0.6, 0.1, 5.0

    def model(V: fem.FunctionSpace, q: Any) -> dolfrac.Problem:
        def operator(u: Any, v: Any) -> ufl.Form:
            return (diffusivity * inner(grad(u), grad(v)) + q * u * v) * dx

        return dolfrac.Problem(V, order, bcs=[], operator=operator, initial=1.0, source=source)

    V, fine = (
        fem.functionspace(mesh.create_unit_square(COMM, n, n), ("P", p))
        for n, p in ((10, 1), (24, 2))
    )
    x, y = ufl.SpatialCoordinate(fine.mesh)
    nodes = V.tabulate_dof_coordinates()[:, :2]
    clean = dolfrac.solve(
        model(fine, 1 + 4 * ufl.exp(-25 * ((x - 0.4) ** 2 + (y - 0.6) ** 2))), 1
    ).sample(nodes)
    sigma = 1e-3 * clean.max()
    data = clean + sigma * np.random.default_rng(0).standard_normal(clean.shape)
    q, weights = fem.Function(V), []

    def with_dolfrac() -> np.ndarray:
        q.x.array[:] = 1
        weights.append(dolfrac.fit(model(V, q), [q], nodes, [1], data, sigma=sigma).weight)
        return q.x.array.copy()

    def by_hand() -> np.ndarray:
        u, v = arguments(V)
        M, K = (matrix(form * dx).toarray() for form in (u * v, inner(grad(u), grad(v))))
        weighted, triples = fem.form(q * u * v * dx), []
        for unit in np.eye(len(M)):
            q.x.array[:] = unit
            triples.append(fem.assemble_matrix(weighted).to_dense().ravel())
        by_node, root = np.array(triples), cholesky(weights[0] * (M + 2 * K))
        z, w = hyperbola(1.0)
        w, loads = w * np.exp(z), np.outer(z ** (order - 1) + source / z, M.sum(axis=1))

        def objective(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            values = 1 + solve_triangular(root, scaled)
            rates, modes = eigh(diffusivity * K + (values @ by_node).reshape(M.shape), M)
            resolvents = 1 / np.add.outer(z**order, rates)
            states = loads @ modes * resolvents
            misfit = (modes @ (w @ states).real - data[0]) / sigma
            adjoints = misfit / sigma @ modes * resolvents
            slopes = -by_node @ (modes @ ((w * adjoints.T) @ states).real @ modes.T).ravel()
            gradient = solve_triangular(root, slopes, trans="T") + scaled
            return (misfit @ misfit + scaled @ scaled) / 2, gradient

        found = minimize(
            objective,
            np.zeros(len(M)),
            jac=True,
            method="L-BFGS-B",
            options={"maxcor": 100, "ftol": 1e-7},
        )
        return 1 + solve_triangular(root, found.x)

    return with_dolfrac, by_hand


def amplitude() -> Pair:
    """The g(t) of a source at 21 knots, from one sensor."""
    order, sensor, times, knots = 0.6, [[0.3]], np.linspace(0.01, 1, 100), np.linspace(0, 1, 21)
    V = fem.functionspace(mesh.create_unit_interval(COMM, 32), ("Lagrange", 2))
    t, shape = fem.Constant(V.mesh, 0.0), ufl.sin(np.pi * ufl.SpatialCoordinate(V.mesh)[0])

    def model(g: Any) -> dolfrac.Problem:
        return dolfrac.Problem(V, order, bcs=[dolfrac.zero_dirichlet(V)], source=g * shape, time=t)

    clean = dolfrac.solve(model(1 + ufl.sin(2 * np.pi * t)), times).sample(sensor)
    sigma = 0.01 * clean.max()
    data = clean + sigma * np.random.default_rng(0).standard_normal(clean.shape)

    def with_dolfrac() -> np.ndarray:
        heights = fem.Constant(V.mesh, np.ones(len(knots)))
        hats = [ufl.max_value(0, 1 - abs(t - knot) / knots[1]) for knot in knots.tolist()]
        g = sum(height * hat for height, hat in zip(heights, hats, strict=True))
        return dolfrac.fit(model(g), [heights], sensor, times, data, sigma=sigma).values[0]

    def by_hand() -> np.ndarray:
        u, v = arguments(V)
        free = np.setdiff1d(np.arange(65), [nearest(V, 0), nearest(V, 1)])
        solve = banded_solver(
            [matrix(form * dx)[free][:, free] for form in (u * v, inner(grad(u), grad(v)))]
        )
        load, probe = vector(shape * v * dx)[free], probe_rows(V, sensor)[0, free]
        ages = np.subtract.outer(times, knots[:-1])
        responses = inverted(
            lambda z: probe @ solve([z**order, 1], load) / np.array([z, z**2]), ages.ravel()
        )
        steps, ramps = responses.T.reshape(2, *ages.shape)
        slopes = np.diff(np.eye(len(knots)), axis=0) / knots[1]
        jacobian = ramps @ np.diff(slopes, axis=0, prepend=0)
        jacobian[:, 0] += steps[:, 0]
        return np.linalg.lstsq(jacobian, data[:, 0])[0]

    return with_dolfrac, by_hand


JOBS = {job.__name__: job for job in (block, impedance, fractured_rock, potential, amplitude)}


def main(*names: str) -> None:
    warnings.simplefilter("ignore")
    for name in names or JOBS:
        pair = JOBS[name]()
        (ours, found), (theirs, expected) = [timed(each) for each in pair * 2][2:]
        difference = np.abs(found - expected).max() / np.abs(expected).max()
        label = f"{name}, {ours:.2f} s against {theirs:.2f} s by hand, difference {difference:.0e}"
        verdict(label, ours / theirs, at_most=3)


if __name__ == "__main__":
    main(*sys.argv[1:])
