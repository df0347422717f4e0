"""What a notebook shows, in a fresh kernel without a display."""

import base64

import nbclient
import nbformat
import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfrac

from support import ROOT
from support.problems import clamped, space, tag_facets

CELLS = {
    "set-up": f"""
import sys
sys.path[:0] = {[str(ROOT), str(ROOT / "tests")]}
import dolfrac
from dolfinx import fem
from support.problems import delta_problem, space
dolfrac.progress._PATIENCE = 0
V = space("interval", 4)
alpha = fem.Constant(V.mesh, 0.5)
problem = delta_problem(V, alpha)
""",
    "Krylov": "solution = dolfrac.solve(problem, [0.1, 0.2])",
    "L1": "dolfrac.solve(problem, 0.1, dolfrac.L1(10));",
    "Refine": "dolfrac.solve(problem, 0.1, refine=dolfrac.Refine(0.1));",
    "fit": "result = dolfrac.fit(problem, [alpha], [[0.5]], [0.1, 0.2], solution.sample([[0.5]]), "
    "check_mesh=False)",
    "quiet": "dolfrac.solve(problem, 0.1, progress=False);",
    "last": "dolfrac.plot(solution)",
    "assigned": "figure = dolfrac.plot(result)",
    "pyplot": "import matplotlib.pyplot as plt\nplt.close(plt.figure())",
    "with pyplot": "dolfrac.plot(solution)",
    "saved": "figure = dolfrac.plot(solution, 'u.png')",
}


@pytest.mark.serial
@pytest.mark.slow
def test_pictures_and_progress(folder):
    notebook = nbformat.v4.new_notebook(cells=[*map(nbformat.v4.new_code_cell, CELLS.values())])
    resources = {"metadata": {"path": str(folder)}}
    nbclient.NotebookClient(notebook, timeout=600, resources=resources).execute()
    outputs = {name: cell.outputs for name, cell in zip(CELLS, notebook.cells, strict=True)}
    for name in ("Krylov", "L1", "Refine", "fit"):
        assert f"{name}:" in "".join(output.get("text", "") for output in outputs[name])
    for name in ("last", "assigned", "with pyplot"):
        [picture] = outputs[name]
        assert base64.b64decode(picture.data["image/png"]).startswith(b"\x89PNG")
    assert outputs["quiet"] == outputs["saved"] == []


@pytest.mark.parallel
def test_objects_print_as_what_they_are():
    V = space(n=2)
    t, tags = fem.Constant(V.mesh, 0.0), tag_facets(V.mesh, lambda x: np.isclose(x[0], 0))
    problem = clamped(V, {fem.Constant(V.mesh, 0.5): 1, dolfrac.RiemannLiouville(0.3): 2})
    point, curve = dolfrac.PointDelta([[0.5, 0.5]]), dolfrac.CurveDelta([[0, 0], [1, 0], [1, 1]])
    shown = {
        problem: "<Problem of order 0.5 + Riemann-Liouville 0.3: 9 unknowns of degree 1 on 8 "
        "triangle cells; linear, with constant coefficients>",
        dolfrac.Stepper(problem, dolfrac.BDF(2, 8), 2): (
            "<Stepper by BDF(order=2, steps=8) at t = 0 of 2, step 0 of 8>"
        ),
        point: "PointDelta([[0.5, 0.5]], [1.])",
        2 * point + ufl.sin(t) * curve: (
            "<2 × PointDelta at [0.5, 0.5] + a UFL expression × CurveDelta on 2 segments>"
        ),
        dolfrac.FacetDelta(tags, 1, density=3): "<3 × FacetDelta on the facets tagged 1>",
        dolfrac.Outflow(tags, 1): "<Outflow through the facets tagged 1>",
        dolfrac.Experiment(problem, [[0.5, 0.5]], [1, None, 2], times=[1, 2, 3]): (
            "<Experiment: 2 readings at 3 times from 1 to 3>"
        ),
    }
    assert [repr(thing) for thing in shown] == list(shown.values())
