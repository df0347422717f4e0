"""Error against seconds for every method, the textbook loop and, in 1D, pycaputo.

Every time includes assembly. The error is that in time: relative, in L2, at t = 0.1, α = 0.5.
The last panel is for a Fisher front, at t = 5.
"""

import contextlib
import functools
import itertools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import fisher
import numpy as np
from common import COMM, Case, timed
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from pycaputo.controller import make_fixed_controller, make_jannelli_controller
from pycaputo.derivatives import CaputoDerivative
from pycaputo.events import StepCompleted
from pycaputo.fode import caputo
from pycaputo.stepping import evolve
from textbook import textbook

import dolfrac
from dolfrac.verification import l2_error

END, STEPS, TOLERANCES = 0.1, [16, 64, 256, 1024], [1e-2, 1e-4, 1e-6, 1e-8, 1e-10]
CHANGES, MOST_ATTEMPTS = [1.0, 0.3, 0.1, 0.03], 3000
METHODS: dict[str, list[Any]] = {
    "Krylov": [dolfrac.Krylov(rtol) for rtol in TOLERANCES],
    "Eigen": [dolfrac.Eigen(rtol=rtol) for rtol in TOLERANCES],
    "Adaptive": [dolfrac.Adaptive(rtol) for rtol in TOLERANCES],
    "L1": [dolfrac.L1(n) for n in [*STEPS, 4096]],
    "L1, full history": [dolfrac.L1(n, history="full") for n in [*STEPS, 4096]],
    "L1, graded": [dolfrac.L1(n, 2) for n in STEPS],
    **{f"BDF{k}": [dolfrac.BDF(k, n) for n in STEPS] for k in (1, 2, 3, 4)},
}
OTHERS = {
    "textbook": {"color": "k", "linestyle": ":"},
    "pycaputo": {"color": "k", "linestyle": "--"},
    "pycaputo, adaptive Trapezoidal": {"color": "k", "linestyle": "-."},
    "pycaputo, adaptive L1": {"color": "0.6", "linestyle": "-."},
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


def front_with_pycaputo(problem: dolfrac.Problem, kind: str, change: float) -> fem.Function:
    """Pycaputo's adaptive steps, which keep the relative change in one step near `change`."""
    V, u = problem.V, dolfrac.solve(problem, 0)(0)
    x = V.tabulate_dof_coordinates()[:, 0]
    inner, cells = np.argsort(x)[1:-1], len(x) - 1
    identity = np.eye(len(inner))
    matrix = (
        fisher.DIFFUSIVITY
        * cells**2
        * (np.eye(len(inner), k=1) + np.eye(len(inner), k=-1) - 2 * identity)
    )
    end, first = fisher.TIMES[-1], 1e-6
    control = make_jannelli_controller(0.0, end, dtmin=first, chimin=change / 4, chimax=change)
    method = getattr(caputo, kind)(
        ds=(CaputoDerivative(0.5),) * len(inner),
        control=control,
        source=lambda t, y: matrix @ y + y * (1 - y),
        y0=(u.x.array[inner],),
        source_jac=lambda t, y: matrix + np.diag(1 - 2 * y),
    )
    # Pycaputo asserts that its root finder has converged.
    with contextlib.suppress(AssertionError):
        for event in itertools.islice(evolve(method, dtinit=first), MOST_ATTEMPTS):
            if isinstance(event, StepCompleted) and event.t >= end * (1 - 1e-12):
                u.x.array[inner] = event.y
                return u
    # A run that did not finish has no point in the plot.
    u.x.array[:] = np.nan
    return u


def draw(
    panel: Any,
    ours: Callable[[Any], fem.Function],
    methods: dict[str, list[Any]],
    exact: fem.Function,
    others: dict[str, list[Callable[[], fem.Function]]],
) -> None:
    runs = {name: [functools.partial(ours, m) for m in series] for name, series in methods.items()}
    for name, series in (runs | others).items():
        series[0]()
        seconds, results = zip(*map(timed, series), strict=True)
        errors = [l2_error(u, exact) / l2_error(exact) for u in results]
        style = OTHERS.get(name) or {"color": f"C{list(METHODS).index(name)}"}
        panel.loglog(seconds, errors, marker="o", markersize=4, label=name, **style)
        print(
            name,
            *(f"{s:.3f} s {e:.1e}" for s, e in zip(seconds, errors, strict=True)),
            sep=" | ",
            flush=True,
        )
    panel.set(xlabel="seconds", ylabel="relative error in time")


def main(path: str = "results/work_precision.png") -> None:
    figure = Figure(figsize=(14, 4.6), layout="constrained")
    *linear, nonlinear = figure.subplots(1, 3)
    cases = {"1D, h = 1/64": Line(), "2D, h = 1/128": Case(2, 128)}
    for panel, (title, case) in zip(linear, cases.items(), strict=True):
        others = {"textbook": [functools.partial(textbook, case, n) for n in [*STEPS, 4096]]}
        if isinstance(case, Line):
            others["pycaputo"] = [functools.partial(with_pycaputo, case, n) for n in STEPS]

        def ours(method: Any, case: Case = case) -> fem.Function:
            return dolfrac.solve(case.problem(), END, method)(END)

        print(title)
        draw(panel, ours, METHODS, ours(dolfrac.Krylov(1e-13)), others)
        panel.set_title(title)

    problem, end = fisher.front(1, 0.5), fisher.TIMES[-1]

    def front(method: Any) -> fem.Function:
        return dolfrac.solve(problem, end, method)(end)

    stepping = {name: METHODS[name] for name in ("Adaptive", "L1", "L1, graded", "BDF2", "BDF3")}
    others = {
        f"pycaputo, adaptive {kind}": [
            functools.partial(front_with_pycaputo, problem, kind, change) for change in CHANGES
        ]
        for kind in ("Trapezoidal", "L1")
    }
    draw(nonlinear, front, stepping, front(dolfrac.Adaptive(1e-12)), others)
    nonlinear.set_title("Fisher front, 1D, h = 1/128")
    entries = {line.get_label(): line for panel in figure.axes for line in panel.lines}
    figure.legend(entries.values(), entries, loc="outside right center")
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    main(*sys.argv[1:])
