"""A path that ends in .gif gives an animation."""

import weakref

import matplotlib
import numpy as np
import pytest
import ufl
from dolfinx import fem
from matplotlib.animation import PillowWriter
from PIL import Image

import dolfrac

from support import COMM
from support.problems import DIMS, space


@pytest.fixture(autouse=True)
def coarse_rasters(monkeypatch):
    monkeypatch.setattr("dolfrac.plotting.rasters._SAMPLES", {1: 9, 2: 9, 3: 9})
    monkeypatch.setattr("dolfrac.plotting.fields._BATCH", 2)


@pytest.fixture
def frames(monkeypatch):
    """For each frame written, its title, the values in its last panel, and its scales."""
    seen, grab = [], PillowWriter.grab_frame

    def recorded(writer):
        grab(writer)
        panel = [axes for axes in writer.fig.axes if axes.images or axes.lines][-1]
        if panel.images:
            values, limits = panel.images[0].get_array(), panel.images[0].get_clim()
        else:
            values, limits = panel.lines[0].get_ydata(), panel.get_ylim()
        place = panel.get_position().bounds
        seen.append((writer.fig.get_suptitle(), np.array(values), limits, place))

    monkeypatch.setattr(PillowWriter, "grab_frame", recorded)
    return seen


def rising(cell, times):
    """The solution u = x + t of the heat equation with a unit source."""
    V = space(cell, 2)
    t = fem.Constant(V.mesh, 0.0)
    x = ufl.SpatialCoordinate(V.mesh)[0]
    bcs = [dolfrac.dirichlet(V, x + t)]
    problem = dolfrac.Problem(V, 1, bcs=bcs, initial=x, source=1.0, time=t)
    return dolfrac.solve(problem, times, dolfrac.L1(4))


def count_frames(path):
    with Image.open(path) as picture:
        assert picture.format == "GIF"
        return picture.n_frames


@pytest.mark.parametrize("cell", ["interval", "triangle", "tetrahedron"])
@pytest.mark.parallel
@pytest.mark.slow_unless(cell="interval")
@pytest.mark.slow_in_parallel
def test_each_time_is_a_frame_on_fixed_scales(folder, frames, cell):
    with matplotlib.rc_context({"savefig.bbox": "tight"}):
        figure = dolfrac.plot(rising(cell, [0, 1, 4]), folder / "u.gif")
    assert (figure is None) == (COMM.rank > 0)
    assert count_frames(folder / "u.gif") == 3
    if figure is None:
        return
    titles, values, limits, places = zip(*frames, strict=True)
    assert titles == ("t = 0", "t = 1", "t = 4")
    for t, shown in zip([0, 1, 4], values, strict=True):
        np.testing.assert_allclose(shown - np.linspace(0, 1, 9), t, atol=1e-9)
    margin = 0.25 if DIMS[cell] == 1 else 0
    np.testing.assert_allclose(limits, [(-margin, 5 + margin)] * 3, atol=1e-9)
    assert len(set(places)) == 1


@pytest.mark.parametrize(("times", "shown"), [(None, [0, 2, 4]), ([4, 3, 2, 1], [4, 3, 2, 1])])
def test_only_the_default_times_are_thinned(folder, frames, monkeypatch, times, shown):
    monkeypatch.setattr("dolfrac.plotting.fields._MOST_FRAMES", 3)
    dolfrac.plot(rising("interval", range(5)), folder / "u.GIF", times)
    assert count_frames(folder / "u.GIF") == len(shown)
    assert [title for title, *_ in frames] == [f"t = {t}" for t in shown]


def test_a_logarithmic_scale_spans_six_decades_of_all_frames(folder, frames):
    dolfrac.plot(rising("triangle", [0, 4]), folder / "u.gif", log=True)
    np.testing.assert_allclose([limits for _, _, limits, _ in frames], [(5e-6, 5)] * 2)


def test_a_function_is_one_frame(folder):
    dolfrac.plot(fem.Function(space("triangle", 2)), folder / "u.gif")
    assert count_frames(folder / "u.gif") == 1


def test_only_a_batch_of_functions_is_held_at_once(folder, monkeypatch):
    solution, call = rising("interval", range(5)), dolfrac.Solution.__call__
    made, held = [], []

    def counted(solution, t):
        made.append(weakref.ref(u := call(solution, t)))
        held.append(sum(reference() is not None for reference in made))
        return u

    monkeypatch.setattr(dolfrac.Solution, "__call__", counted)
    dolfrac.plot(solution, folder / "u.gif")
    assert held == [1, 2, 1, 2, 1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"times": [0, 1, 4, 2.5]}, "not stored"), ({"window": (2, 3)}, "window must")],
)
@pytest.mark.parallel
def test_bad_input_is_refused_before_any_sampling(folder, monkeypatch, arguments, message):
    if COMM.rank == 0:
        (folder / "u.gif").write_text("earlier")
    monkeypatch.delattr("dolfrac.plotting.fields.values_at")
    with pytest.raises(ValueError, match=message):
        dolfrac.plot(rising("interval", [0, 1, 4]), folder / "u.gif", **arguments)
    assert (folder / "u.gif").read_text() == "earlier"


@pytest.mark.parallel
def test_a_failure_at_a_later_frame_leaves_the_earlier_file(folder, monkeypatch):
    grab = PillowWriter.grab_frame

    def failing(writer):
        if writer.fig.get_suptitle() == "t = 4":
            raise MemoryError
        grab(writer)

    if COMM.rank == 0:
        (folder / "u.gif").write_text("earlier")
    monkeypatch.setattr(PillowWriter, "grab_frame", failing)
    with pytest.raises(MemoryError):
        dolfrac.plot(rising("interval", [0, 4]), folder / "u.gif")
    assert (folder / "u.gif").read_text() == "earlier"


@pytest.mark.slow
def test_a_fit_is_one_frame(folder):
    V = space("interval", 2)
    source = fem.Constant(V.mesh, 1.0)
    problem = dolfrac.Problem(V, 1, bcs=[], source=source)
    result = dolfrac.fit(problem, [source], [[0.5]], [1, 2], [2, 4], sigma=0.1)
    dolfrac.plot(result, folder / "fit.gif")
    assert count_frames(folder / "fit.gif") == 1
