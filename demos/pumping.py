"""The pumping test at Oude Korendijk: Theis's model beside S ∂ₜᵅs = TΔs + Qδ, in metres and days.

The mesh has 8 triangles for 400 km², and `Refine` does the rest. The readings are Wit's (1963),
from Kruseman and de Ridder; see data/README.md. The better fit does not prove anomalous flow: the
late readings are usually put down to leakage.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfrac

READINGS = Path(__file__).parent / "data" / "oude_korendijk.csv"
PUMPING_RATE = 788.0
# By the last reading, the drawdown has spread over about 2.5 km.
REACH = 10_000.0


def main(folder: str = "results", rtol: float = 1e-3) -> tuple[dolfrac.Fit, dolfrac.Fit]:
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [[-REACH] * 2, [REACH] * 2], [2, 2])
    V = fem.functionspace(domain, ("Lagrange", 2))
    T, S, alpha = (fem.Constant(domain, value) for value in (500.0, 2e-4, 1.0))

    def aquifer(s: fem.Function, v: ufl.Argument) -> ufl.Form:
        return (S * dolfrac.Dt(s, alpha) * v + T * ufl.inner(ufl.grad(s), ufl.grad(v))) * ufl.dx

    well = dolfrac.PointDelta([[0, 0]], PUMPING_RATE)
    problem = dolfrac.Problem(V, equation=aquifer, bcs=[dolfrac.zero_dirichlet(V)], source=well)

    distance, minutes, drawdown = np.loadtxt(READINGS, delimiter=",", skiprows=1).T
    piezometers = [
        dolfrac.Experiment(problem, [[r, 0]], drawdown[own], times=minutes[own] / (24 * 60))
        for r, own in ((30, distance == 30), (90, distance == 90))
    ]
    refine = dolfrac.Refine(rtol)
    theis = dolfrac.fit(piezometers, {"T": T, "S": S}, refine=refine)
    controls, bounds = {"T": T, "S": S, "α": alpha}, {"α": (0.1, 1)}
    fractional = dolfrac.fit(piezometers, controls, bounds=bounds, refine=refine)

    dolfrac.plot(theis, f"{folder}/pumping_theis.png")
    dolfrac.plot(fractional, f"{folder}/pumping_fractional.png")
    near_the_well = {"window": [-150, 150, -150, 150], "log": True, "mesh": True}
    dolfrac.plot(fractional.solution[0], f"{folder}/pumping_cone.png", [0.001], **near_the_well)
    if MPI.COMM_WORLD.rank == 0:
        print("Theis", theis, "Fractional", fractional, sep="\n\n")
    return theis, fractional


if __name__ == "__main__":
    main()
