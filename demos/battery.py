"""A battery's measured impedance, fitted by a circuit with a diffusion layer of finite depth.

The circuit is R₀ in series with R₁ ∥ C₁, and with C₂ ∥ (R₂ + W). The Warburg element W is diffusion
into a layer with a closed end, whose impedance is Z₀ coth(√(iωτ))/√(iωτ). Each voltage is a field
on that layer. Those of the lumped parts are constant along it, and the current enters at x = 0.
The spectrum is the example of impedance.py; see data/README.md.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfrac
from dolfrac import Dt

SPECTRUM = Path(__file__).parent / "data" / "battery.csv"
START = {"R₀": 0.01, "R₁": 0.01, "C₁": 100.0, "R₂": 0.01, "C₂": 1.0, "Z₀": 0.05, "τ": 100.0}
# High frequencies reach only a little way into the layer.
VERTICES = np.append(0, np.geomspace(1e-4, 1, 9))


def measured() -> tuple[np.ndarray, np.ndarray]:
    """The angular frequencies and the impedances, up to where inductance begins to show."""
    hertz, real, imaginary = np.loadtxt(SPECTRUM, delimiter=",", skiprows=1).T
    capacitive = imaginary < 0
    return 2 * np.pi * hertz[capacitive], (real + 1j * imaginary)[capacitive]


def layer() -> tuple[fem.FunctionSpace, ufl.Measure]:
    """The space of the four voltages, and the measure of the terminal."""
    cells = len(VERTICES) - 1
    domain = mesh.create_interval(MPI.COMM_WORLD, cells, [0, cells])
    x = domain.geometry.x[:, 0]
    x[:] = VERTICES[np.rint(x).astype(int)]
    front = mesh.locate_entities_boundary(domain, 0, lambda x: x[0] == 0)
    terminal = ufl.ds(domain, subdomain_data=mesh.meshtags(domain, 0, front, 1))(1)
    return fem.functionspace(domain, ("Lagrange", 4, (4,))), terminal


def fitted() -> dolfrac.Fit:
    """The seven parameters, in ohms, farads and seconds."""
    V, terminal = layer()
    controls = {name: fem.Constant(V.mesh, value) for name, value in START.items()}
    R0, R1, C1, R2, C2, Z0, tau = controls.values()

    def circuit(u: fem.Function, v: ufl.Argument) -> ufl.Form:
        resistor = u[0] / R0 * v[0]
        first_pair = (u[1] / R1 + C1 * Dt(u[1])) * v[1]
        second_pair = C2 * Dt(u[2]) * v[2] + (u[2] - u[3]) / R2 * (v[2] - v[3])
        uniform = sum(u[i].dx(0) * v[i].dx(0) for i in range(3))
        diffusion = (tau * Dt(u[3]) * v[3] + u[3].dx(0) * v[3].dx(0)) / Z0
        return (resistor + first_pair + second_pair) * terminal + (uniform + diffusion) * ufl.dx

    # A unit current passes through the three parts in series, and their voltages add up.
    v = ufl.TestFunction(V)
    in_series = (v[0] + v[1] + v[2]) * terminal
    problem = dolfrac.Problem(V, equation=circuit, bcs=[], source=in_series)
    frequencies, impedances = measured()
    spectrum = dolfrac.Experiment(problem, [in_series], impedances, frequencies=frequencies)
    return dolfrac.fit(spectrum, controls, bounds=dict.fromkeys(controls, (0, None)))


def main(folder: str = "results") -> dolfrac.Fit:
    result = fitted()
    dolfrac.plot(result, f"{folder}/battery.png")
    if MPI.COMM_WORLD.rank == 0:
        print(result)
    return result


if __name__ == "__main__":
    main()
