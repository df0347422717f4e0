"""A poro-viscoelastic cylinder between smooth plates: its stress, and a fit to the force.

The disc of gel is squeezed by 5%. Its fluid leaves through the rim, and its skeleton is a
fractional Kelvin-Voigt solid. The force relaxes by both, and tells the order and the permeability.
The data are the closed form of Armstrong, Lai and Mow (1984), by the correspondence principle, with
noise.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.special import ive

import dolfrac
from dolfrac import Dt

RADIUS, HEIGHT, STRAIN, RISE = 3e-3, 1.5e-3, 0.05, 2.0  # m, m, 1, s
SHEAR, LAME, RETARDATION = 2e5, 1e5, 1.0  # Pa, Pa, s
ORDER, PERMEABILITY = 0.4, 5e-14  # 1, m²/(Pa s)
TIMES, NOISE = np.geomspace(2, 1000, 30), 0.005  # s, N


def closed_form(t: float, nodes: int = 24) -> float:
    """The force on the whole plate, from its Laplace transform on Talbot's contour."""
    angle = np.pi * (np.arange(nodes) + 0.5) / nodes
    s = 0.4 * nodes / t * angle * (1 / np.tan(angle) + 1j)
    ds = 0.4 * nodes / t * (1 / np.tan(angle) - angle / np.sin(angle) ** 2 + 1j)
    viscous, aggregate = 1 + (RETARDATION * s) ** ORDER, LAME + 2 * SHEAR
    x = RADIUS * np.sqrt(s / (aggregate * viscous * PERMEABILITY))
    drained = 2 * SHEAR / aggregate * ive(1, x) / (x * ive(0, x))
    modulus = SHEAR * viscous * (3 - 4 * drained) / (1 - drained)
    force = np.pi * RADIUS**2 * modulus * STRAIN / (s * (1 + RISE * s))
    return np.mean(np.exp(s * t) * force * ds).imag


def quarter(cells: int) -> tuple[mesh.Mesh, mesh.MeshTags]:
    """A quarter of the cylinder, finer at the rim. Its tags are 0 to 2 for xᵢ = 0, 3 and 4."""
    domain = mesh.create_unit_cube(MPI.COMM_WORLD, cells, cells, 1, mesh.CellType.hexahedron)
    sides = [lambda x, i=i: np.isclose(x[i], 0) for i in range(3)]
    sides += [lambda x: np.isclose(x[2], 1), lambda x: np.isclose(x[:2].max(axis=0), 1)]
    facets = [mesh.locate_entities_boundary(domain, 2, side) for side in sides]
    tags, facets = np.repeat(np.arange(5), list(map(len, facets))), np.concatenate(facets)
    x = domain.geometry.x
    square = 1 - (1 - x[:, :2]) ** 1.5
    x[:, :2], x[:, 2] = RADIUS * square * np.sqrt(1 - square[:, ::-1] ** 2 / 2), HEIGHT * x[:, 2]
    return domain, mesh.meshtags(domain, 2, np.sort(facets), tags[facets.argsort()].astype("i"))


def main(folder: str = "results", cells: int = 6) -> dolfrac.Fit:
    domain, tags = quarter(cells)
    solid = basix.ufl.element("Lagrange", "hexahedron", 2, shape=(3,))
    fluid = basix.ufl.element("Lagrange", "hexahedron", 1)
    V = fem.functionspace(domain, basix.ufl.mixed_element([solid, fluid]))
    t, alpha, permeability = (fem.Constant(domain, value) for value in (0.0, 0.7, 1e-14))

    def stress(w: fem.Function) -> ufl.core.expr.Expr:
        u, p = ufl.split(w)
        elastic = 2 * SHEAR * ufl.sym(ufl.grad(u)) + LAME * ufl.div(u) * ufl.Identity(3)
        return elastic + RETARDATION**alpha * Dt(elastic, alpha) - p * ufl.Identity(3)

    def equation(w: fem.Function, r: ufl.Argument) -> ufl.Form:
        (u, p), (v, q) = ufl.split(w), ufl.split(r)
        seepage = Dt(ufl.div(u)) * q + permeability * ufl.inner(ufl.grad(p), ufl.grad(q))
        return (ufl.inner(stress(w), ufl.grad(v)) + seepage) * ufl.dx

    squeeze = -STRAIN * HEIGHT * (1 - ufl.exp(-t / RISE))
    bcs = [dolfrac.dirichlet(V.sub(0).sub(i), 0, tags.find(i)) for i in range(3)]
    bcs.append(dolfrac.dirichlet(V.sub(0).sub(2), squeeze, tags.find(3)))
    bcs.append(dolfrac.dirichlet(V.sub(1), 0, tags.find(4)))
    problem = dolfrac.Problem(V, equation=equation, bcs=bcs, time=t)

    # The sample pushes the plate upward, with a quarter of the force.
    plate = dolfrac.Outflow(tags, 3, component=2)
    force = [closed_form(time) for time in TIMES] + np.random.default_rng(0).normal(0, NOISE, 30)
    controls, bounds = {"order": alpha, "permeability": permeability}, {"permeability": (0, None)}
    options = {"sigma": NOISE / 4, "bounds": bounds, "method": dolfrac.Krylov(1e-4)}
    result = dolfrac.fit(problem, controls, [plate], TIMES, force / 4, check_mesh=False, **options)
    axial = result.solution.field(lambda w: stress(w)[2, 2], 30.0)
    axial.name = "axial stress after 30 s"
    dolfrac.plot(axial, f"{folder}/cylinder.png")
    dolfrac.plot(result, f"{folder}/cylinder_fit.png")
    if MPI.COMM_WORLD.rank == 0:
        print(result, f"The truth is {ORDER} and {PERMEABILITY}.", sep="\n\n")
    return result


if __name__ == "__main__":
    main()
