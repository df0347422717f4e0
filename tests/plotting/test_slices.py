"""3D fields are drawn as slices."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh

import dolfrac

from support import COMM
from support.problems import box, element, from_arrays, mixed, space


@pytest.fixture(autouse=True)
def coarse_rasters(monkeypatch):
    monkeypatch.setattr("dolfrac.plotting.rasters._SAMPLES", {3: 33})


def linear(x):
    return 1 + x[0] + 2 * x[1] + 4 * x[2]


def interpolated(V, formula):
    u = fem.Function(V, name="f")
    u.interpolate(formula)
    return u


def slices(figure):
    """By its title, each image with the coordinates of its samples. Other ranks have none."""
    found = {}
    for panel in figure.axes if figure else []:
        for image in panel.images:
            rows, columns = image.get_array().shape
            left, right, bottom, top = image.get_extent()
            x = np.full((3, rows, columns), float(panel.get_title().split(" = ")[-1]))
            x["xyz".index(panel.get_xlabel())] = np.linspace(left, right, columns)
            x["xyz".index(panel.get_ylabel())] = np.linspace(bottom, top, rows)[:, None]
            found[panel.get_title()] = image, x
    return found


def assert_shows(image, expected):
    np.testing.assert_allclose(image.get_array().filled(np.nan), expected, atol=1e-6)


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
@pytest.mark.parallel
def test_the_three_mid_planes_share_a_colour_scale(cell):
    figure = dolfrac.plot(interpolated(space(cell, 2), linear))
    assert (figure is None) == (COMM.rank > 0)
    assert not figure or list(slices(figure)) == ["f, x = 0.5", "f, y = 0.5", "f, z = 0.5"]
    for image, x in slices(figure).values():
        assert_shows(image, linear(x))
        assert image.get_clim() == pytest.approx((1.5, 7.5))


def test_a_solution_has_a_row_for_each_of_three_times():
    problem = dolfrac.Problem(space("tetrahedron", 2), 1, bcs=[], initial=1.0, source=1.0)
    found = slices(dolfrac.plot(dolfrac.solve(problem, [0, 1, 2, 3, 4])))
    assert list(found) == [f"t = {t}, {axis} = 0.5" for t in (0, 2, 4) for axis in "xyz"]
    assert_shows(found["t = 2, y = 0.5"][0], 3)


@pytest.mark.parametrize(
    ("window", "planes"),
    [
        ((0, 0.5, 0.2, 1, 0.5, 1), ["x = 0.25", "y = 0.6", "z = 0.75"]),
        ((0, 1, 0.3, 0.3, 0, 0.5), ["y = 0.3"]),
        ((1, 1, 0, 1, 0, 1), ["x = 1"]),
    ],
)
def test_a_window_picks_the_planes(window, planes):
    found = slices(dolfrac.plot(interpolated(space("tetrahedron", 2), linear), window=window))
    assert list(found) == [f"f, {plane}" for plane in planes]
    for image, x in found.values():
        assert_shows(image, linear(x))
    corners = np.array([x.reshape(3, -1)[:, [0, -1]] for _, x in found.values()])
    limits = np.column_stack([corners.min(axis=(0, 2)), corners.max(axis=(0, 2))])
    np.testing.assert_allclose(limits.ravel(), window)


@pytest.mark.parametrize(
    "window", [(0, 1, 0, 1), (0, 1, 0, 0, 1, 1), (0, 1, 0, 1, 1.1, 1.1), (0, 1, 0, 1, 1, 0)]
)
@pytest.mark.parallel
def test_a_bad_window_is_refused(window):
    with pytest.raises(ValueError, match="window must"):
        dolfrac.plot(fem.Function(space("tetrahedron", 2)), window=window)


@pytest.mark.parametrize(("z", "layer"), [(0, 0), (0.5, 1), (1, 1)])
@pytest.mark.parallel
def test_a_plane_on_facets_shows_one_side_of_a_jump(z, layer):
    whole = fem.functionspace(box("tetrahedron", 2, comm=MPI.COMM_SELF), ("Lagrange", 1))
    shuffled = np.random.default_rng(0).permutation(whole.dofmap.list)
    domain = from_arrays("tetrahedron", shuffled, whole.tabulate_dof_coordinates())
    V = fem.functionspace(domain, ("DG", 0, (3, 3)))
    stress = interpolated(V, lambda x: np.outer(np.ones(9), 1.0 + (x[2] > 0.5)))
    for image, _ in slices(dolfrac.plot(stress, window=(0, 1, 0, 1, z, z))).values():
        assert_shows(image, 3 * (1 + layer))


def test_each_field_of_a_mixed_space_has_its_own_scale():
    domain = box("tetrahedron", 2)
    u = fem.Function(mixed(domain, element(domain, "RT"), element(domain)), name="w")
    u.sub(0).interpolate(lambda x: x)
    u.sub(1).interpolate(lambda x: -linear(x))
    found = slices(dolfrac.plot(u))
    assert len(found) == 6
    image, x = found["w_0, y = 0.5"]
    assert_shows(image, np.linalg.norm(x, axis=0))
    assert image.get_clim() == pytest.approx((0.5, 1.5))
    image, x = found["w_1, z = 0.5"]
    assert_shows(image, -linear(x))


@pytest.mark.parallel
def test_a_cylinder_is_blank_outside():
    V = space("hexahedron", 4)
    x = 2 * V.mesh.geometry.x[:, :2] - 1
    V.mesh.geometry.x[:, :2] = x * np.sqrt(1 - x[:, ::-1] ** 2 / 2)
    if found := slices(dolfrac.plot(interpolated(V, linear))):
        assert list(found) == ["f, x = 0", "f, y = 0", "f, z = 0.5"]
        image, x = found["f, z = 0.5"]
        radii, values = np.hypot(*x[:2]), image.get_array()
        assert values.mask[radii > 1.001].all() and not values.mask[radii < 0.95].any()
        assert_shows(image, np.where(values.mask, np.nan, linear(x)))


def test_a_logarithmic_scale_spans_six_decades_of_all_slices():
    u = interpolated(space("hexahedron", 2), lambda x: -x[2])
    found = slices(dolfrac.plot(u, log=True))
    assert [image.norm(1e-3) for image, _ in found.values()] == pytest.approx([0.5] * 3)
    assert_shows(found["f, z = 0.5"][0], 0.5)


def test_planes_that_miss_the_mesh_are_blank(folder):
    u = interpolated(space("tetrahedron", 2), linear)
    found = slices(dolfrac.plot(u, folder / "u.png", window=(0, 4) * 3, log=True, mesh=True))
    assert [image.get_array().mask.all() for image, _ in found.values()] == [True] * 3


@pytest.mark.parametrize("z", [0, 0.3, 0.5, 1])
@pytest.mark.parametrize("cell", ["hexahedron", "prism"])
@pytest.mark.parallel_if(z=0.5)
def test_the_mesh_is_drawn_by_its_cuts(cell, z):
    domain = mesh.create_unit_cube(COMM, 1, 1, 2, mesh.CellType[cell])
    u = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    if figure := dolfrac.plot(u, window=(0, 1, 0, 1, z, z), mesh=True):
        ends = np.round(figure.axes[0].collections[0].get_segments(), 6)
        assert set(ends.ravel()) == {0, 1}
        sides = {(0.5, 0), (0.5, 1), (0, 0.5), (1, 0.5)}
        diagonals = {(0.5, 0.5)} if cell == "prism" else set()
        assert set(map(tuple, ends.mean(axis=1))) == sides | diagonals
