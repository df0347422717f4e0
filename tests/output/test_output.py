"""Written files are read back by other software: ADIOS2's and HDF5's own Python packages."""

import contextlib
import csv
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem

import dolfrac

from support import COMM, ONE_AND_TWO_RANKS, run
from support.meshes import sphere
from support.problems import box, curved_square, delta_problem, element, mixed, space
from support.readers import read


@pytest.mark.parametrize(
    ("suffix", "degree", "shape"),
    [(".bp", 1, None), (".bp", 2, (2,)), (".xdmf", 1, None), (".xdmf", 1, (2,))],
)
@pytest.mark.parallel_if(degree=1)
def test_a_time_series_reads_back(folder, suffix, degree, shape):
    V = space(n=4, degree=degree, shape=shape)
    initial = dolfrac.PointDelta([[0.3, 0.4]], [1, 2] if shape else 1)
    solution = dolfrac.solve(dolfrac.Problem(V, 0.5, bcs=[], initial=initial), [0.1, 0, 0.01])
    path = folder / "new" / f"u{suffix}"
    dolfrac.write(solution, path, [0.5])
    dolfrac.write(solution, path)
    steps = read(path)
    assert [t for t, _, _ in steps] == [0, 0.01, 0.1]
    for t, x, values in steps:
        assert len(np.unique(np.round(x, 9), axis=0)) == (4 * degree + 1) ** 2
        expected = dolfrac.evaluate(solution(t), x).reshape(len(x), -1)
        np.testing.assert_allclose(
            np.reshape(values, (len(x), -1))[:, : V.value_size], expected, atol=1e-11
        )


@pytest.mark.parametrize("suffix", [".bp", ".xdmf"])
def test_a_stepper_streams(folder, suffix):
    V, path = space(n=4), folder / f"u{suffix}"
    stepper = dolfrac.Stepper(delta_problem(V), dolfrac.L1(4), 1)
    with dolfrac.Writer(path, V) as writer:
        for t in stepper:
            writer.write(stepper.u, t)
        with pytest.raises(ValueError, match="must increase"):
            writer.write(stepper.u, 0.5)
        with pytest.raises(ValueError, match="in the space"):
            writer.write(fem.Function(space(n=4)), 2)
    with pytest.raises(ValueError, match="closed"):
        writer.write(stepper.u, 2)
    steps = read(path)
    assert [t for t, _, _ in steps] == [0.25, 0.5, 0.75, 1]
    np.testing.assert_allclose(
        np.ravel(steps[-1][2]), dolfrac.evaluate(stepper.u, steps[-1][1]), atol=1e-14
    )


KILLED = """
import os, signal, sys
from support import COMM
from dolfinx import fem
import dolfrac
from support.problems import space
u = fem.Function(space(n=4))
writer = dolfrac.Writer(sys.argv[1], u.function_space)
for t in range(50):
    u.interpolate(lambda x: t + x[0])
    writer.write(u, t)
COMM.barrier()
os.kill(os.getpid(), signal.SIGKILL)
"""


def carry_on(path, times, comm=COMM):
    u = fem.Function(space(n=4, comm=comm))
    with dolfrac.Writer(path, u.function_space, append=True) as writer:
        for t in times:
            u.interpolate(lambda x, t=t: t + x[0])
            writer.write(u, t)


def checked_times(path):
    steps = read(path)
    for t, x, values in steps:
        np.testing.assert_allclose(np.ravel(values), t + np.array(x)[:, 0], atol=1e-13)
    return [t for t, _, _ in steps]


@pytest.mark.serial
@pytest.mark.parametrize("suffix", [".bp", ".xdmf"])
@pytest.mark.parametrize("ranks", ONE_AND_TWO_RANKS)
@pytest.mark.slow
def test_a_killed_run_leaves_a_series_that_can_be_carried_on(folder, suffix, ranks):
    path = folder / f"u{suffix}"
    assert run("-c", KILLED, path, ranks=ranks, check=False).returncode != 0
    assert checked_times(path) == list(range(50))
    carry_on(path, range(40, 55))
    if suffix == ".xdmf":
        assert checked_times(path) == list(range(55))
    else:
        assert checked_times(path) == list(range(50))
        assert checked_times(folder / "u_part2.bp") == list(range(40, 55))


@pytest.mark.parallel
def test_appending_on_other_ranks(folder):
    path = folder / "u.xdmf"
    carry_on(path, [0, 1, 2])
    if COMM.rank == 0:
        carry_on(path, [1.5, 2, 3], MPI.COMM_SELF)
    carry_on(path, [])
    carry_on(path, [3, 4])
    assert checked_times(path) == [0, 1, 1.5, 2, 3, 4]
    assert sorted(file.name for file in folder.iterdir()) == ["u.h5", "u.xdmf"]
    with pytest.raises(ValueError, match=r"holds the fields \['u'\]"):
        dolfrac.Writer(path, space(n=4), "v", append=True)
    for _ in range(3):
        carry_on(folder / "u.bp", [0])
    assert (folder / "u_part3.bp").exists()


def test_a_cubic_field_on_a_cubic_mesh(folder):
    u = fem.Function(fem.functionspace(curved_square(3, 3), ("Lagrange", 3)))
    u.interpolate(lambda x: x[0] ** 3 + x[1])
    with dolfrac.Writer(folder / "u.xdmf", u.function_space) as writer:
        writer.write(u, 0)
    [(_, x, values)] = read(folder / "u.xdmf")
    np.testing.assert_allclose(np.ravel(values), [a**3 + b for a, b in x], atol=1e-13)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("name", "obstacle"), [("u.bp", "u.bp"), ("u.xdmf", "u.xdmf/"), ("u.xdmf", "u.h5/")]
)
def test_a_file_in_place_of_a_folder_or_the_reverse_is_refused(folder, name, obstacle):
    if COMM.rank == 0:
        (folder / obstacle).mkdir() if obstacle.endswith("/") else (folder / obstacle).touch()
    with pytest.raises(OSError, match=r"cannot write .*folder"):
        dolfrac.Writer(folder / name, space(n=3))


@pytest.mark.parametrize("suffix", [".bp", ".xdmf"])
def test_a_writer_keeps_its_place_when_the_directory_changes(folder, monkeypatch, suffix):
    u = fem.Function(space(n=3))
    monkeypatch.chdir(folder)
    with dolfrac.Writer(f"out/u{suffix}", u.function_space) as writer:
        writer.write(u, 1)
        monkeypatch.chdir(folder / "out")
        writer.write(u, 2)
    assert [t for t, _, _ in read(folder / "out" / f"u{suffix}")] == [1, 2]


@contextlib.contextmanager
def being_read(path):
    script = "import h5py, sys; file = h5py.File(sys.argv[1]); print(flush=True); input()"
    COMM.barrier()
    if COMM.rank > 0:
        yield
        return
    command = [sys.executable, "-c", script, path.with_suffix(".h5")]
    reader = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    try:
        reader.stdout.readline()
        yield
    finally:
        reader.communicate(b"\n", timeout=60)


@pytest.mark.slow
@pytest.mark.parallel
def test_a_series_is_replaced_and_carried_on_while_another_program_reads_it(folder):
    path = folder / "u.xdmf"
    u = fem.Function(space(n=3))

    def write(writer, t):
        u.x.array[:] = t
        writer.write(u, t)

    with dolfrac.Writer(path, u.function_space) as writer:
        write(writer, 9)
    with being_read(path):
        writer = dolfrac.Writer(path, u.function_space)
        write(writer, 1)
    with being_read(path), writer:
        write(writer, 2)
    with being_read(path), dolfrac.Writer(path, u.function_space, append=True) as writer:
        write(writer, 3)
    assert [(t, np.unique(values).tolist()) for t, _, values in read(path)] == [
        (t, [t]) for t in (1, 2, 3)
    ]


@pytest.mark.parametrize("name", ["u'", 'a "b"/c <d> & ε'])
def test_any_name_can_go_into_xdmf(folder, name):
    u = fem.Function(space(n=3))
    u.function_space.mesh.name = name
    for t in (1, 2):
        with dolfrac.Writer(folder / "u.xdmf", u.function_space, name, append=True) as writer:
            writer.write(u, t)
    attributes = ElementTree.parse(folder / "u.xdmf").iter("Attribute")
    assert [attribute.get("Name") for attribute in attributes] == [name, name]


def test_the_xdmf_index_is_whole_after_each_write_and_rarely_replaced(folder):
    domain = box(n=2)
    u = fem.Function(mixed(domain, element(domain), element(domain)))
    path = folder / "u.xdmf"
    replacements, last = 0, None
    with dolfrac.Writer(path, u.function_space) as writer:
        for t in range(150):
            writer.write(u, t)
            replacements += path.stat().st_ino != last
            last = path.stat().st_ino
            if t % 10 == 0:
                times = [float(time.get("Value")) for time in ElementTree.parse(path).iter("Time")]
                assert times == 2 * list(range(t + 1))
            COMM.barrier()
    assert replacements <= 5


@pytest.mark.parallel
def test_bad_output_requests(folder):
    solution = dolfrac.solve(delta_problem(space(n=3, degree=2)), 1, dolfrac.L1(2))
    with pytest.raises(ValueError, match=r"write a \.bp"):
        dolfrac.write(solution, folder / "u.xdmf")
    with pytest.raises(ValueError, match="must end in"):
        dolfrac.write(solution, folder / "u.vtk")
    with pytest.raises(ValueError, match="not stored"):
        dolfrac.write(solution, folder / "u.bp", [0.3])
    assert not list(folder.iterdir())
    with pytest.raises(OSError):
        dolfrac.write(solution, Path(__file__) / "u.bp")
    with pytest.raises(ValueError, match="ParaView"):
        dolfrac.plot(fem.Function(fem.functionspace(sphere(COMM, 2), ("Lagrange", 1))))


@pytest.mark.parallel
def test_sensor_curves_read_back(folder):
    solution, points = dolfrac.solve(delta_problem(space()), [0.1, 0.01]), [[0.5, 0.25], [0.1, 0.9]]
    dolfrac.write_sensors(solution, folder / "u.csv", points)
    with (folder / "u.csv").open() as file:
        header, *rows = csv.reader(file)
    assert header == ["t", "u(0.5 0.25)", "u(0.1 0.9)"]
    np.testing.assert_array_equal(
        np.array(rows, dtype=float), np.column_stack([[0.01, 0.1], solution.sample(points)])
    )


@pytest.mark.parametrize("cell", ["interval", "quadrilateral"])
@pytest.mark.parallel
@pytest.mark.slow_in_parallel
def test_a_plot_shows_the_values(folder, cell):
    V = space(cell, 4, 2)
    solution = dolfrac.solve(
        dolfrac.Problem(V, 0.5, bcs=[], initial=lambda x: x[0] ** 2 + 2 * x[1]), [0, 1]
    )
    figure = dolfrac.plot(solution, folder / "u.png")
    assert (folder / "u.png").read_bytes().startswith(b"\x89PNG")
    assert (figure is None) == (COMM.rank > 0)
    if figure is not None and cell == "interval":
        x, y = figure.axes[0].lines[0].get_data()
        np.testing.assert_allclose(y, x**2, atol=1e-12)
    elif figure is not None:
        image = figure.axes[0].images[0].get_array()
        np.testing.assert_allclose([image[0, -1], image[-1, 0]], [1, 2], atol=1e-12)


def test_a_solution_reports_on_itself():
    solution = dolfrac.solve(delta_problem(space()), 0.1)
    assert solution.method == dolfrac.Krylov()
    assert 0 < solution.error_estimate <= 1e-10
    assert set(solution.timings) == {"assembly", "solve"}
    assert min(solution.timings.values()) > 0
    assert f"{solution.solves} linear solves" in repr(solution)


@pytest.mark.parallel
@pytest.mark.slow_in_parallel
@pytest.mark.parametrize("cell", ["interval", "triangle"])
def test_a_plot_zooms_with_logarithmic_colours_and_the_mesh(cell):
    V = space(cell, 4)
    solution = dolfrac.solve(dolfrac.Problem(V, 1, bcs=[], initial=lambda x: x[0] + 1), 1e-7 / 3)
    window = [0.3, 0.6, 0.3, 0.45][: 2 * V.mesh.topology.dim]
    figure = dolfrac.plot(solution, window=window, log=True, mesh=True)
    if COMM.rank == 0 and cell == "interval":
        [panel] = figure.axes
        assert panel.get_yscale() == "log" and panel.lines[0].get_xdata()[-1] == 0.6
    elif COMM.rank == 0:
        panel = figure.axes[0]
        assert panel.get_title() == "t = 3.33e-08" and list(panel.images[0].get_extent()) == window
        assert panel.images[0].norm(np.sqrt(1.3 * 1.6)) == pytest.approx(0.5, abs=1e-4)
        assert len(panel.collections[0].get_segments()) == 6
    with pytest.raises(ValueError, match="window must"):
        dolfrac.plot(solution, window=np.add(window, 5))
