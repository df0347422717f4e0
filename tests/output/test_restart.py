import contextlib
import json
import resource
import struct
import zlib

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfrac
from dolfrac import BDF, L1, Stepper

from support import COMM, ONE_AND_TWO_RANKS, ROOT, run
from support.problems import DIMS, delta_problem, laplacian, space
from support.references import gathered

METHODS = [
    L1(110),
    L1(110, 2),
    L1(110, history="full"),
    L1(grid=np.linspace(0, 1, 111) ** 1.5),
    *(BDF(k, 110) for k in (1, 2, 3, 4)),
]


def make(method, comm=COMM, cell="triangle", degree=1, shape=None, nonlinear=False):
    V = space(cell, {1: 12, 2: 5, 3: 2}[DIMS[cell]], degree, shape, comm=comm, ghosts=degree == 1)
    t, x = fem.Constant(V.mesh, 0.0), ufl.SpatialCoordinate(V.mesh)
    one = ufl.as_vector([1, 2]) if shape else 1
    problem = dolfrac.Problem(
        V,
        0.6,
        bcs=[dolfrac.dirichlet(V, ufl.sin(t) * x[0] * one)],
        operator=(lambda u, v: laplacian(u, v) + u**3 * v * ufl.dx) if nonlinear else None,
        initial=ufl.exp(x[0] - x[len(x) - 1] ** 2) * one,
        source=ufl.cos(t) * one,
        time=t,
    )
    return Stepper(problem, method, 1)


def advanced(stepper, steps):
    for _ in range(steps):
        stepper.advance()
    return stepper


def final(stepper):
    advanced(stepper, stepper.steps - stepper.step)
    points = np.random.default_rng(0).random((30, stepper.u.function_space.mesh.geometry.dim))
    return dolfrac.evaluate(stepper.u, points)


def resumes_both_ways(folder, step, method, **options):
    """Save on all ranks and resume on one, and the other way round."""
    together = advanced(make(method, **options), step)
    together.save(folder / "all")
    unbroken = final(together)
    alone = make(method, MPI.COMM_SELF, **options)
    alone.load(folder / "all")
    assert alone.step == step
    alone.save(folder / f"one{COMM.rank}")
    COMM.barrier()
    together.load(folder / "one0")
    assert (folder / "all").stat().st_size == pytest.approx((folder / "one0").stat().st_size, abs=8)
    for resumed in (alone, together):
        np.testing.assert_allclose(
            final(resumed), unbroken, rtol=0, atol=1e-12 * np.abs(unbroken).max()
        )


@pytest.mark.parametrize("method", METHODS, ids=str)
@pytest.mark.parametrize("step", [1, 101])
@pytest.mark.slow_unless(step=1)
def test_a_resumed_run_matches_an_unbroken_one(folder, method, step):
    resumes_both_ways(folder, step, method)


@pytest.mark.parametrize("step", [0, 2, 32, 40])
@pytest.mark.parallel_if(step=[0, 40])
def test_any_step_can_be_saved(folder, step):
    resumes_both_ways(folder, step, BDF(4, 40))


@pytest.mark.parametrize(
    "options",
    [
        *({"cell": cell, "degree": 3} for cell in DIMS),
        {"shape": (2,), "degree": 2},
        {"nonlinear": True},
    ],
    ids=str,
)
@pytest.mark.parallel
@pytest.mark.slow_in_parallel
def test_other_spaces_and_problems(folder, options):
    resumes_both_ways(folder, 3, BDF(2, 6), **options)


@pytest.mark.parametrize(
    ("name", "method"),
    [("l1", L1(110, 2)), ("l1_full", L1(110, history="full")), ("bdf4", BDF(4, 110))],
)
@pytest.mark.parallel
@pytest.mark.slow_in_parallel
def test_version_1_files_still_open(name, method):
    stepper = make(method, cell="interval")
    stepper.load(ROOT / "tests" / "data" / f"{name}_v1.checkpoint")
    assert stepper.step == 101
    np.testing.assert_allclose(final(stepper), final(make(method, cell="interval")), rtol=1e-12)


@pytest.mark.parallel
def test_a_file_for_something_else_is_refused(folder):
    V, path = space(n=4), folder / "run"
    advanced(Stepper(delta_problem(V), L1(10), 1), 3).save(path)
    mirrored = mesh.create_unit_square(COMM, 4, 4, diagonal=mesh.DiagonalType.left)
    for problem, method, end, message in [
        (delta_problem(space(n=5)), L1(10), 1, "another mesh"),
        (delta_problem(space(n=4, length=1 + 1e-9)), L1(10), 1, "another mesh"),
        (delta_problem(fem.functionspace(mirrored, ("Lagrange", 1))), L1(10), 1, "another mesh"),
        (delta_problem(space(n=4, degree=2)), L1(10), 1, "another function space"),
        (dolfrac.Problem(V, 0.5, bcs=[]), L1(10), 1, "other Dirichlet"),
        (delta_problem(V, 0.6), L1(10), 1, "another order"),
        (delta_problem(V), BDF(1, 10), 1, "another method"),
        (delta_problem(V), L1(11), 1, "another time grid"),
        (delta_problem(V), L1(10, 2), 1, "another time grid"),
        (delta_problem(V), L1(10), 2, "another time grid"),
    ]:
        stepper = Stepper(problem, method, end)
        with pytest.raises(ValueError, match=message):
            stepper.load(path)
        assert stepper.step == 0


def test_two_lists_of_times_are_told_apart(folder):
    problem = delta_problem(space(n=3))
    Stepper(problem, L1(grid=[0, 0.5, 1])).save(folder / "run")
    with pytest.raises(ValueError, match=r"grid\[1\] = 0.5, and this stepper has grid\[1\] = 0.4"):
        Stepper(problem, L1(grid=[0, 0.4, 1])).load(folder / "run")


@pytest.mark.parametrize("power", [1, 3])
@pytest.mark.parallel_if(power=1)
def test_a_file_from_another_equation_draws_a_warning(folder, power):
    V = space(n=4)
    k = fem.Constant(V.mesh, 1.0)

    def stepper(**changes):
        arguments = {
            "initial": 1,
            "operator": lambda u, v: laplacian(u, v) + k * u**power * v * ufl.dx,
        }
        return Stepper(dolfrac.Problem(V, 0.5, bcs=[], **arguments | changes), L1(10), 1)

    advanced(stepper(), 3).save(folder / "run")
    stepper().load(folder / "run")
    for changes, value, message in [
        ({"initial": 2}, 1, "another initial value than"),
        ({"storage": 2}, 1, "another storage or mass than"),
        ({"mass": "lumped"}, 1, "another storage or mass than"),
        ({}, 1.001, "another operator or coefficient than"),
    ]:
        k.value = value
        other = stepper(**changes)
        with pytest.warns(UserWarning, match=message):
            other.load(folder / "run")
        assert other.step == 3


def test_a_coefficient_that_the_loop_changes_draws_no_warning(folder):
    V = space(n=4)
    k = fem.Constant(V.mesh, 1.0)
    problem = delta_problem(V, operator=lambda u, v: laplacian(u, v) + k * u * v * ufl.dx)
    first, second = (Stepper(problem, L1(10), 1) for _ in range(2))
    k.value = 2
    advanced(first, 3).save(folder / "run")
    for value in (1, 2):
        k.value = value
        second.load(folder / "run")
        assert second.step == 3


def flipped(data, position):
    return data[:position] + bytes([data[position] ^ 1]) + data[position + 1 :]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        *((lambda data, n=n: data[:n], "truncated") for n in (0, 10, 100, -1)),
        (lambda data: data + b"0", "corrupt"),
        (lambda data: flipped(data, 60), "header fails the checksum"),
        (lambda data: flipped(data, len(data) - 9), "vectors fail the checksum"),
        (lambda data: data[:8] + struct.pack("<I", 4) + data[12:], "version 4"),
        (lambda data: b"t,u\n" * 20, "not a dolfrac checkpoint"),
    ],
)
@pytest.mark.parallel
@pytest.mark.slow_in_parallel
def test_a_damaged_file_is_refused_and_nothing_is_lost(folder, damage, message):
    stepper, path = advanced(make(L1(10)), 2), folder / "run"
    stepper.save(path)
    if COMM.rank == 0:
        path.write_bytes(damage(path.read_bytes()))
    before = gathered(advanced(stepper, 3).u)
    with pytest.raises(ValueError, match=message):
        stepper.load(path)
    with pytest.raises(FileNotFoundError, match="cannot read"):
        stepper.load(folder / "missing")
    np.testing.assert_array_equal(gathered(stepper.u), before)
    # Two parallel runs differ in the last bits, since MUMPS adds in the order messages arrive.
    np.testing.assert_allclose(final(stepper), final(make(L1(10))), rtol=1e-12)


def test_the_file_is_as_documented():
    data = (ROOT / "tests" / "data" / "bdf4_v1.checkpoint").read_bytes()
    magic, version, length, crc, checksum = struct.unpack_from("<8sIIIQ", data)
    text, body = data[28 : 28 + length], data[28 + length :]
    assert (magic, version, crc) == (b"DOLFRAC\n", 1, zlib.crc32(text))

    def mix(x):
        x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        x = (x ^ x >> 27) * 0x94D049BB133111EB % 2**64
        return x ^ x >> 31

    words = np.frombuffer(body, "<u8").tolist()
    assert sum(mix(word ^ mix(i + 1)) for i, word in enumerate(words)) % 2**64 == checksum
    header = json.loads(text)
    vectors = np.frombuffer(body, "<f8").reshape(header["vectors"], header["size"])
    # The interval's cells are numbered from left to right, so its nodes are too.
    start = dolfrac.evaluate(make(BDF(4, 110), cell="interval").u, np.linspace(0, 1, 13)[:, None])
    np.testing.assert_allclose(vectors[0], start, atol=1e-12)


@contextlib.contextmanager
def file_size_limit(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parallel
def test_a_write_that_runs_out_of_room_keeps_the_old_file(folder):
    stepper, path = Stepper(delta_problem(space(n=40)), L1(10), 1), folder / "run:1"
    advanced(stepper, 1).save(path)
    saved = gathered(stepper.u)
    advanced(stepper, 1)
    # Only the last rank is cut off.
    limit = file_size_limit(200_000) if COMM.rank == COMM.size - 1 else contextlib.nullcontext()
    with limit, pytest.raises(OSError, match="cannot write the checkpoint"):
        stepper.save(path)
    COMM.barrier()
    assert list(folder.iterdir()) == [path]
    stepper.load(path)
    np.testing.assert_array_equal(gathered(stepper.u), saved)


KILLED = """
import resource, signal, sys
from support.problems import delta_problem, space
import dolfrac
stepper = dolfrac.Stepper(delta_problem(space(n=40)), dolfrac.L1(10), 1)
stepper.advance()
stepper.save(sys.argv[1])
stepper.advance()
# The kernel now kills the process at the moment the new file reaches 200 kB.
signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))
stepper.save(sys.argv[1])
"""


@pytest.mark.serial
@pytest.mark.parametrize("ranks", ONE_AND_TWO_RANKS)
@pytest.mark.slow
def test_a_run_killed_while_writing_keeps_the_old_file(folder, ranks):
    path = folder / "run"
    assert run("-c", KILLED, path, ranks=ranks, check=False).returncode != 0
    assert 0 < (folder / "run.partial").stat().st_size < path.stat().st_size
    stepper = Stepper(delta_problem(space(n=40)), L1(10), 1)
    stepper.load(path)
    assert stepper.step == 1
    stepper.save(path)
    assert list(folder.iterdir()) == [path]
