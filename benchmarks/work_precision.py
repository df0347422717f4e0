"""Error against seconds for every method, the textbook loop and, in 1D, pycaputo.

Every time includes assembly. The error is that in time: relative, in L2, at t = 0.1, α = 0.5.
"""

import functools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from common import COMM, Case, timed
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from pycaputo.controller import make_fixed_controller
from pycaputo.derivatives import CaputoDerivative
from pycaputo.events import StepCompleted
from pycaputo.fode import caputo
from pycaputo.stepping import evolve
from textbook import textbook

import dolfrac
from dolfrac.verification import l2_error

END, STEPS, TOLERANCES = 0.1, [16, 64, 256, 1024], [1e-2, 1e-4, 1e-6, 1e-8, 1e-10]
METHODS: dict[str, list[Any]] = {
    "Krylov": [dolfrac.Krylov(rtol) for rtol in TOLERANCES],
    "Eigen": [dolfrac.Eigen(rtol=rtol) for rtol in TOLERANCES],
    "L1": [dolfrac.L1(n) for n in [*STEPS, 4096]],
    "L1, full history": [dolfrac.L1(n, history="full") for n in [*STEPS, 4096]],
    "L1, graded": [dolfrac.L1(n, 2) for n in STEPS],
    **{f"BDF{k}": [dolfrac.BDF(k, n) for n in STEPS] for k in (1, 2, 3, 4)},
}


class Line(Case):
    """δ at the middle of an interval of 64 cells."""

    def __init__(self) -> None:
        domain = mesh.create_unit_interval(COMM, 64)
        middle = mesh.locate_entities(domain, 0, lambda x: np.isclose(x[0], 0.5))
        self.describe(domain, middle)


def with_pycaputo(case: Case, steps: int) -> fem.Function:
    """Pycaputo's implicit L1 method on y' = -M⁻¹Ky, with the exact Jacobian."""
    mass, stiffness = (case.matrix(form)[:, :] for form in (case.mass, case.stiffness))
    matrix, start = -np.linalg.solve(mass, stiffness), np.linalg.solve(mass, case.vector().array)
    method = caputo.L1(
        ds=(CaputoDerivative(0.5),) * len(start),
        control=make_fixed_controller(END / steps, tstart=0, tfinal=END),
        source=lambda t, y: matrix @ y,
        source_jac=lambda t, y: matrix,
        y0=(start,),
    )
    u = fem.Function(case.V)
    for event in evolve(method, dtinit=END / steps):
        if isinstance(event, StepCompleted):
            u.x.array[:] = event.y
    return u


def draw(panel: Any, case: Case, others: dict[str, list[Callable[[], fem.Function]]]) -> None:
    def ours(method: Any) -> fem.Function:
        return dolfrac.solve(case.problem(), END, method)(END)

    exact = ours(dolfrac.Krylov(1e-13))
    runs = {
        name: [functools.partial(ours, m) for m in methods] for name, methods in METHODS.items()
    }
    for name, series in (runs | others).items():
        series[0]()
        seconds, results = zip(*map(timed, series), strict=True)
        errors = [l2_error(u, exact) / l2_error(exact) for u in results]
        style = (
            {"color": "k", "linestyle": "--" if name == "pycaputo" else ":"}
            if name in others
            else {}
        )
        panel.loglog(seconds, errors, marker="o", markersize=4, label=name, **style)
        print(
            name,
            *(f"{s:.3f} s {e:.1e}" for s, e in zip(seconds, errors, strict=True)),
            sep=" | ",
            flush=True,
        )
    panel.set(xlabel="seconds", ylabel="relative error in time")


def main(path: str = "results/work_precision.png") -> None:
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    cases = {"1D, h = 1/64": Line(), "2D, h = 1/128": Case(2, 128)}
    for panel, (title, case) in zip(figure.subplots(1, 2), cases.items(), strict=True):
        others = {"textbook": [functools.partial(textbook, case, n) for n in [*STEPS, 4096]]}
        if isinstance(case, Line):
            others["pycaputo"] = [functools.partial(with_pycaputo, case, n) for n in STEPS]
        print(title)
        draw(panel, case, others)
        panel.set_title(title)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    main(*sys.argv[1:])
