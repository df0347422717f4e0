"""A tracer released in layered ground and drawn to a well, on a gmsh mesh with physical groups.

Sand lies between two layers of clay. Lengths are in metres and times in days. The ground holds
tracer back, which the mobile-immobile model describes by adding a derivative of order 0.6.
"""

from typing import Any

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfrac

try:
    from dolfinx.io import gmsh as gmsh_io
except ImportError:  # Its name in DOLFINx 0.9.
    from dolfinx.io import gmshio as gmsh_io

CLAY, SAND, INLET, WELL = 1, 2, 3, 4
MASS, RETENTION, ORDER, SAND_POROSITY = 1.0, 0.05, 0.6, 0.3
SENSORS = [[40.0, 15.0], [70.0, 15.0], [40.0, 22.0]]


def ground(size: float) -> tuple[mesh.Mesh, mesh.MeshTags, mesh.MeshTags]:
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    if MPI.COMM_WORLD.rank == 0:
        occ, model = gmsh.model.occ, gmsh.model
        layers = [(2, occ.addRectangle(0, y, 0, 100, 10)) for y in (0, 10, 20)]
        layers, _ = occ.cut(layers, [(2, occ.addDisk(80, 15, 0, 1.5, 1.5))])
        occ.fragment(layers, [])
        occ.synchronize()

        def within(dim: int, x0: float, y0: float, x1: float, y1: float) -> list[int]:
            found = model.getEntitiesInBoundingBox(
                x0 - 0.1, y0 - 0.1, -1, x1 + 0.1, y1 + 0.1, 1, dim
            )
            return [tag for _, tag in found]

        model.addPhysicalGroup(2, within(2, 0, 0, 100, 10) + within(2, 0, 20, 100, 30), CLAY)
        model.addPhysicalGroup(2, within(2, 0, 10, 100, 20), SAND)
        model.addPhysicalGroup(1, within(1, 0, 0, 0, 30), INLET)
        model.addPhysicalGroup(1, within(1, 78, 13, 82, 17), WELL)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 24)
        model.mesh.generate(2)
    data = gmsh_io.model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0, gdim=2)
    gmsh.finalize()
    return data[:3]


def transport(size: float, release: Any = None) -> tuple[dolfrac.Problem, fem.Function]:
    """The problem on a mesh with cells of this size, and its porosity."""
    domain, layers, facets = ground(size)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    dx, ds = ufl.dx(domain), ufl.ds(domain, subdomain_data=facets)

    def by_layer(clay: float, sand: float) -> fem.Function:
        field = fem.Function(fem.functionspace(domain, ("DG", 0)))
        field.x.array[layers.indices] = np.where(layers.values == CLAY, clay, sand)
        return field

    conductivity, dispersion = by_layer(0.02, 5), by_layer(0.02, 0.3)
    porosity = by_layer(0.45, SAND_POROSITY)

    # Steady flow: the well pumps 0.2 m/day over its screen, and water enters on the left.
    # The head is the late state of a classical diffusion problem.
    suction = fem.Constant(domain, 0.2)
    flow = dolfrac.Problem(
        V,
        1,
        bcs=[dolfrac.dirichlet(V, 0, facets.find(INLET))],
        operator=conductivity * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx,
        source=-suction * v * ds(WELL),
    )
    head = dolfrac.solve(flow, 1e9)(1e9)
    flux = -conductivity * ufl.grad(head)

    # Transport in conservative form. Tracer leaves through the well alone.
    problem = dolfrac.Problem(
        V,
        {1: 1, ORDER: RETENTION},
        bcs=[],
        operator=ufl.inner(dispersion * ufl.grad(u) - flux * u, ufl.grad(v)) * dx
        + suction * u * v * ds(WELL),
        storage=porosity,
        initial=release,
    )
    return problem, porosity


def main(folder: str = "results") -> dict[str, float]:
    problem, porosity = transport(0.8, dolfrac.PointDelta([[20, 15]], MASS / SAND_POROSITY))
    solution = dolfrac.solve(problem, [10, 50, 150, 400], dolfrac.Krylov(1e-8))
    dolfrac.plot(solution, f"{folder}/tracer.png")
    dolfrac.write_sensors(solution, f"{folder}/tracer.csv", SENSORS, np.linspace(10, 400, 79))

    mass, days = [porosity * ufl.TestFunction(problem.V) * ufl.dx], solution.times
    result = {"released": solution.sample(mass, 0).item()}
    result |= {f"left on day {t:g}": m for t, [m] in zip(days, solution.sample(mass), strict=True)}
    stepped = dolfrac.solve(problem, 400, dolfrac.BDF(2, 400))
    result["left on day 400, by BDF2"] = stepped.sample(mass).item()
    if MPI.COMM_WORLD.rank == 0:
        print(solution, *(f"{name}: {value:.6f}" for name, value in result.items()), sep="\n")
    return result


if __name__ == "__main__":
    main()
