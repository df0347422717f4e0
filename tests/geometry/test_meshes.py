"""Every kind of mesh that DOLFINx makes, with points, measures, sensors, output and restart."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfrac
from dolfrac import L1, CurveDelta, FacetDelta, PointDelta, Problem, Stepper, SurfaceDelta, solve
from dolfrac.compat import unwritable_cells

from support import COMM
from support.meshes import disk, flat_in_3d, network, part_of, prisms, pyramids, sphere
from support.problems import box, tag_facets
from support.references import Dense, gathered, integral, pairing

# How to make each mesh, and points in it.
MESHES = {
    "prisms": (prisms, [[0.3, 0.4, 0.5], [1, 1, 1], [0.9, 0.1, 0.2]]),
    "pyramids": (pyramids, [[0.3, 0.4, 0.45], [0.25, 0.25, 0.25], [1, 0, 0.7]]),
    "cells of a square": (
        lambda comm: part_of(box(n=6, comm=comm), 2, lambda x: x[0] < 0.51),
        [[0.3, 0.4, 0], [0.5, 1, 0]],
    ),
    "side of a square": (
        lambda comm: part_of(box(n=6, comm=comm), 1, lambda x: x[1] < 1e-9),
        [[0.3, 0, 0], [1, 0, 0]],
    ),
    "side of a cube": (
        lambda comm: part_of(box("hexahedron", 4, comm=comm), 2, lambda x: x[0] > 0.99),
        [[1, 0.3, 0.4], [1, 0.5, 0]],
    ),
    "flat in 3D": (flat_in_3d, [[0.3, 0.4, 0], [1, 0.5, 0]]),
    "network": (network, [[0.3, 0, 0], [0, 0, 0], [0, 0, 1]]),
    "sphere": (sphere, [[0, 0, 1], [0, -1, 0]]),
}
EVERY_MESH = pytest.mark.parametrize("name", MESHES)


def linear(x):
    return 1 + x[0] - 2 * x[1] + 3 * x[2]


def problem_on(name, comm=COMM, degree=1):
    make, points = MESHES[name]
    V = fem.functionspace(make(comm), ("Lagrange", degree))
    bcs = [] if name == "sphere" else [dolfrac.dirichlet(V, linear)]
    return Problem(V, 0.5, bcs=bcs, initial=PointDelta(points[:1])), bcs, points


@EVERY_MESH
@pytest.mark.parallel
@pytest.mark.slow_in_parallel
def test_points_and_sensors(name):
    problem, bcs, points = problem_on(name)
    V, u = problem.V, fem.Function(problem.V)
    u.interpolate(linear)
    np.testing.assert_allclose(
        dolfrac.evaluate(u, points), linear(np.transpose(points)), atol=1e-12
    )
    assert pairing(V, PointDelta(points), linear) == pytest.approx(
        linear(np.transpose(points)).sum()
    )
    solution = solve(problem, 0.1)
    np.testing.assert_allclose(
        solution.sample(points)[0], dolfrac.evaluate(solution(0.1), points), atol=1e-12
    )
    bcs = [dolfrac.zero_dirichlet(V)] if bcs else []
    solution = solve(Problem(V, 0.5, bcs=bcs, initial=PointDelta(points[:1])), 0.1)
    dense = Dense(V, bcs)
    assert dense.error(solution(0.1), dense.relaxed(solution(0), 0.5, 0.1)) < 1e-10


@EVERY_MESH
@pytest.mark.parallel_if(name=["prisms", "side of a cube", "network"])
@pytest.mark.slow_unless(name=["prisms", "network"])
def test_output_and_restart(name, folder, monkeypatch):
    degree = {"prisms": 1, "pyramids": 1}.get(name, 3)
    problem, _, points = problem_on(name, degree=degree)
    together = Stepper(problem, L1(4), 0.1)
    together.advance()
    together.save(folder / "run")
    alone = Stepper(problem_on(name, MPI.COMM_SELF, degree)[0], L1(4), 0.1)
    alone.load(folder / "run")
    assert list(alone) == list(together)
    np.testing.assert_allclose(
        dolfrac.evaluate(alone.u, points), dolfrac.evaluate(together.u, points), atol=1e-11
    )

    solution = solve(problem_on(name)[0], 0.1)
    for suffix in (".bp", ".xdmf"):
        if name.removesuffix("s") in unwritable_cells(suffix):
            with pytest.raises(ValueError, match=f"cannot write {name[:-1]} cells"):
                dolfrac.write(solution, folder / f"u{suffix}")
        else:
            dolfrac.write(solution, folder / f"u{suffix}")
            assert (folder / f"u{suffix}").exists()
    if name not in ("network", "sphere"):
        monkeypatch.setattr("dolfrac.plotting.rasters._SAMPLES", {1: 2049, 2: 385, 3: 9})
        figure = dolfrac.plot(solution)
        if figure is not None and figure.axes[0].images:
            assert not figure.axes[0].images[0].get_array().mask.any()
    else:
        with pytest.raises(ValueError, match="ParaView"):
            dolfrac.plot(solution)


@pytest.mark.parallel
def test_a_checkpoint_of_another_submesh_is_refused(folder):
    left, right = (
        fem.functionspace(part_of(box(n=4), 2, marker), ("Lagrange", 1))
        for marker in (lambda x: x[0] < 0.51, lambda x: x[0] > 0.49)
    )
    Stepper(Problem(left, 0.5, bcs=[]), L1(2), 1).save(folder / "run")
    with pytest.raises(ValueError, match="another mesh"):
        Stepper(Problem(right, 0.5, bcs=[]), L1(2), 1).load(folder / "run")


@pytest.mark.parametrize("make", [prisms, pyramids])
@pytest.mark.parallel
@pytest.mark.slow_in_parallel
def test_cells_with_two_kinds_of_facets(make):
    V, rng = fem.functionspace(make(COMM), ("Lagrange", 1)), np.random.default_rng(0)
    hat, x = fem.Function(V), V.tabulate_dof_coordinates()
    hat.x.array[:] = np.abs(x - 0.5).max(axis=1) < 0.2
    values = dolfrac.evaluate(hat, rng.random((500, 3)))
    # The pyramid's own basis dips below zero in Basix 0.9.
    dip = V.element.basix_element.tabulate(
        0, basix.make_quadrature(V.mesh.basix_cell(), 30)[0]
    ).min()
    assert values.min() >= min(1.1 * dip, 0) - 1e-14 and 0.5 < values.max() <= 1 + 1e-14
    held = solve(
        Problem(V, 0.5, bcs=[dolfrac.zero_dirichlet(V)], initial=1, projection="interpolate"), 0
    )(0)
    np.testing.assert_array_equal(held.x.array, np.abs(x - 0.5).max(axis=1) < 0.49)

    line = np.array([[0, 0.1, 0.2], [0.9, 0.8, 1], [0, 0, 1], [0, 1, 0]])
    lengths, middles = np.linalg.norm(np.diff(line, axis=0), axis=1), (line[1:] + line[:-1]) / 2
    assert pairing(V, CurveDelta(line), linear) == pytest.approx(lengths @ linear(middles.T))
    for z in (0.4, 0.5, 2 / 3):
        sheet = SurfaceDelta([[0, 0, z], [1, 0, z], [0, 1, z]], [[0, 1, 2]])
        assert pairing(V, sheet, linear) == pytest.approx(linear([1 / 3, 1 / 3, z]) / 2)
    for refused in (
        lambda: Problem(V, 0.5, bcs=[], source=ufl.TestFunction(V) * ufl.ds),
        lambda: dolfrac.dirichlet(V, 0, [0]),
    ):
        with pytest.raises(ValueError, match=f"on {V.mesh.topology.cell_name()} cells"):
            refused()


@pytest.mark.parallel
def test_a_delta_at_a_junction_has_its_mass():
    V = fem.functionspace(network(COMM), ("Lagrange", 1))
    junction = tag_facets(V.mesh, lambda x: np.abs(x).sum(axis=0) < 1e-9)
    solution = solve(Problem(V, 0.5, bcs=[], initial=FacetDelta(junction, 1)), 1)
    assert integral(solution(1), V.mesh) == pytest.approx(1, rel=1e-10)


@pytest.mark.parametrize("tilted", [False, True])
@pytest.mark.parallel
def test_a_curve_on_a_flat_mesh_in_3d(tilted):
    rotation = (
        np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0] if tilted else np.eye(3)
    )
    V = fem.functionspace(flat_in_3d(COMM, rotation), ("Lagrange", 1))
    line = np.array([[0.1, 0.2, 0], [0.5, 0.5, 0], [0.5, 1, 0]]) @ rotation
    exact = 0.5 * linear((line[1:] + line[:-1]).T / 2).sum()
    assert pairing(V, CurveDelta(line if tilted else line[:, :2]), linear) == pytest.approx(exact)
    with pytest.raises(ValueError, match=r"0\.1 away from its plane"):
        pairing(V, CurveDelta(line + 0.1 * rotation[2]), linear)
    with pytest.raises(ValueError, match="this surface is curved"):
        pairing(fem.functionspace(sphere(COMM), ("Lagrange", 1)), CurveDelta(np.eye(3)), linear)


@pytest.mark.parametrize("size", [1e-9, 1, 1e3])
@pytest.mark.parametrize("shape", ["disk", "curved disk", "sphere"])
@pytest.mark.parallel_if(size=1)
def test_points_on_the_true_shape_snap_to_the_mesh(shape, size):
    domain = sphere(COMM, 6) if shape == "sphere" else disk(1 + (shape == "curved disk"))
    domain.geometry.x[:] *= size
    V = fem.functionspace(domain, ("Lagrange", 1 + (shape == "curved disk")))
    points = np.random.default_rng(2).normal(size=(200, domain.geometry.dim))
    points *= size / np.linalg.norm(points, axis=1, keepdims=True)
    u = fem.Function(V)
    u.interpolate(lambda x: x[0] / size)
    error = 1e-3 if shape == "curved disk" else 0.04
    np.testing.assert_allclose(dolfrac.evaluate(u, points), points[:, 0] / size, atol=error)
    assert pairing(V, PointDelta(points), lambda x: 1 + 0 * x[0]) == pytest.approx(200)
    for factor, distance in [(1.2, 0.2), (11, 10)]:
        with pytest.raises(ValueError, match="outside the mesh, at a distance") as caught:
            dolfrac.evaluate(u, factor * points[:1])
        told = float(str(caught.value).split("about ")[1].split()[0])
        assert told == pytest.approx(distance * size, rel=0.2)


def test_a_closed_surface_has_no_boundary():
    with pytest.raises(ValueError, match="no boundary"):
        dolfrac.zero_dirichlet(fem.functionspace(sphere(COMM), ("Lagrange", 1)))


@pytest.mark.parametrize("size", [2, 3])
def test_a_symmetric_tensor(size, folder):
    domain = box(n=3)
    V = fem.functionspace(
        domain, basix.ufl.element("Lagrange", "triangle", 1, shape=(size, size), symmetry=True)
    )
    weights = np.add.outer(np.arange(size), np.arange(size)) ** 2 + np.diag(np.arange(size) + 1.0)
    scalar = fem.functionspace(domain, ("Lagrange", 1))
    one, tensor = (
        solve(Problem(W, 0.5, bcs=[], initial=PointDelta([[0.3, 0.4]], w)), 0.1)
        for W, w in [(scalar, 1), (V, weights)]
    )
    exact = one.sample([[0.6, 0.7]])[0, 0] * weights
    np.testing.assert_allclose(tensor.sample([[0.6, 0.7]])[0, 0], exact, rtol=1e-9)
    np.testing.assert_allclose(dolfrac.evaluate(tensor(0.1), [[0.6, 0.7]])[0], exact, rtol=1e-9)
    dolfrac.write_sensors(tensor, folder / "u.csv", [[0.6, 0.7]])
    held = solve(Problem(V, 0.5, bcs=[dolfrac.zero_dirichlet(V)], initial=weights), 0.1)
    assert np.isfinite(gathered(held(0.1))).all()
    assert not held.sample([[0, 0.5]]).any()
