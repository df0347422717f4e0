"""The picture of a fit has each fitted function beside its start."""

import numpy as np
import pytest
from dolfinx import fem

import dolfrac

from support import COMM
from support.problems import space


@pytest.mark.parametrize(("cell", "maps"), [("interval", 0), ("triangle", 8), ("tetrahedron", 24)])
@pytest.mark.slow
@pytest.mark.parallel
def test_each_fitted_function_is_drawn_beside_its_start(folder, cell, maps):
    V, knots, times = space(cell, 2), [0, 0.25, 0.5, 1], np.array([0.3, 0.6, 1])
    t, start = fem.Constant(V.mesh, 0.0), fem.Function(V)
    rate = dolfrac.PiecewiseLinear(knots, [1, 0, 0, 2])
    heating = dolfrac.PiecewiseLinear(knots, [fem.Function(V) for _ in knots])
    source = [(rate, 1.0), heating(t)]
    problem = dolfrac.Problem(V, 0.5, bcs=[], initial=start, source=source, time=t)
    controls = {"rate": rate, "u0": start, "heating": heating}
    point = [[0.3] * V.mesh.geometry.dim]
    result = dolfrac.fit(problem, controls, point, times, 3 * times, sigma=0.1, weight=[1, 2, 3])
    figure = dolfrac.plot(result, folder / "fit.png")
    if COMM.rank:
        return
    panels = {panel.get_ylabel(): panel for panel in figure.axes}
    before, after = panels["rate"].lines
    np.testing.assert_array_equal(before.get_xydata().T, [knots, [1, 0, 0, 2]])
    np.testing.assert_array_equal(after.get_ydata(), rate.values)
    assert sum(len(panel.images) for panel in figure.axes) == maps
    if cell == "interval":
        before, after = panels["u0"].lines
        assert not before.get_ydata().any() and after.get_ydata().all()
        assert len(panels["heating"].lines) == 6
