"""Checkpoints of Adaptive, and runs that go on beyond their end."""

import itertools
import json
import struct

from mpi4py import MPI

import numpy as np
import pytest
import ufl

import dolfrac
from dolfrac import BDF, L1, Adaptive, Stepper

from support import COMM, ROOT, systems
from support.problems import box, clamped, delta_problem, laplacian, space


def reading(stepper, steps=None):
    for _ in itertools.islice(stepper, steps):
        pass
    return dolfrac.evaluate(stepper.u, [[0.4, 0.45]])


def cubic(comm):
    def operator(u, v):
        return laplacian(u, v) + u**3 * v * ufl.dx

    return clamped(space(n=4, comm=comm), operator=operator, initial=2)


def subdiffusion(comm):
    return delta_problem(space(n=4, comm=comm), {0.3: 1, 0.8: 2})


def waves(comm):
    return systems.damped_waves(box(n=2, comm=comm))[0]


@pytest.mark.parametrize("stop", [0, 12])
@pytest.mark.parametrize("make", [cubic, waves])
@pytest.mark.parallel_if(make="cubic", stop=12)
@pytest.mark.exhaustive_if(make="waves", stop=0)
@pytest.mark.slow
def test_an_adaptive_run_resumes_on_other_ranks(folder, make, stop):
    whole = Stepper(make(COMM), Adaptive(1e-5), 0.5)
    reading(whole, stop)
    whole.save(folder / "run")
    exact = reading(whole)
    for comm in (COMM, MPI.COMM_SELF):
        resumed = Stepper(make(comm), Adaptive(1e-5), 0.5)
        resumed.load(folder / "run")
        assert resumed.step == stop
        np.testing.assert_allclose(reading(resumed), exact, rtol=1e-9)
        assert resumed.step == whole.step


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_adaptive_run_still_opens(version):
    stepper = Stepper(cubic(COMM), Adaptive(), 0.5)
    stepper.load(ROOT / "tests" / "data" / f"adaptive_v{version}.checkpoint")
    assert stepper.step == 20
    exact = dolfrac.solve(cubic(COMM), 0.5, Adaptive(1e-9)).sample([[0.4, 0.45]])[0]
    np.testing.assert_allclose(reading(stepper), exact, rtol=1e-6)


def test_an_adaptive_checkpoint_has_the_keys_of_the_stored_one(folder):
    def header(path):
        data = path.read_bytes()
        [length] = struct.unpack_from("<I", data, 12)
        return json.loads(data[28 : 28 + length])

    stored_path = ROOT / "tests" / "data" / "adaptive_v2.checkpoint"
    stepper = Stepper(cubic(COMM), Adaptive(), 0.5)
    stepper.load(stored_path)
    stepper.save(folder / "run")
    stored, written = header(stored_path), header(folder / "run")
    assert written.keys() == stored.keys()
    for key in (
        "step",
        "t",
        "pasts",
        "companion",
        "proposal",
        "forecast",
        "error_estimate",
        "factors",
    ):
        assert written[key] == stored[key]


@pytest.mark.parametrize("steps", [2, 32, 75])
@pytest.mark.parametrize(
    ("make", "method"),
    [
        (subdiffusion, L1),
        (subdiffusion, lambda n: L1(n, history="full")),
        (subdiffusion, lambda n: BDF(4, n)),
        (waves, lambda n: BDF(2, n)),
    ],
    ids=["L1", "L1 full", "BDF4", "BDF2, all kinds of terms"],
)
@pytest.mark.slow_unless(make="subdiffusion", steps=2)
def test_a_uniform_run_goes_on_as_if_it_had_been_longer(folder, make, method, steps):
    factor, problem, tau = 3 if make is waves else 128, make(COMM), 1e-3
    exact = reading(Stepper(problem, method(factor * steps), factor * steps * tau))
    short = Stepper(problem, method(steps), steps * tau)
    reading(short)
    short.save(folder / "run")
    short.extend(2 * steps * tau)
    reading(short, steps // 2)
    short.extend(factor * steps * tau)
    loaded = Stepper(make(MPI.COMM_SELF), method(factor * steps), factor * steps * tau)
    loaded.load(folder / "run")
    for stepper in (short, loaded):
        np.testing.assert_allclose(reading(stepper), exact, rtol=1e-9)
        assert stepper.step == factor * steps


@pytest.mark.parametrize(("make", "end"), [(subdiffusion, 1e6), (waves, 1.0)])
@pytest.mark.slow
def test_an_adaptive_run_goes_on_to_any_end(folder, make, end):
    problem = make(COMM)
    short, loaded = (
        Stepper(problem, Adaptive(), 0.005),
        Stepper(make(MPI.COMM_SELF), Adaptive(), end),
    )
    reading(short)
    short.save(folder / "run")
    short.extend(end)
    loaded.load(folder / "run")
    exact = dolfrac.solve(problem, end).sample([[0.4, 0.45]])[0]
    for stepper in (short, loaded):
        np.testing.assert_allclose(reading(stepper), exact, atol=2e-6 * np.abs(exact).max())
        assert stepper.t == end


def test_what_cannot_go_on(folder):
    problem = subdiffusion(COMM)
    for method, end, message in [
        (L1(10, 2), 2.0, "uniform grid"),
        (BDF(2, 10), 1.55, "whole number of steps of 0.1"),
        (Adaptive(), 1.0, "later than"),
    ]:
        with pytest.raises(ValueError, match=message):
            Stepper(problem, method, 1.0).extend(end)
    for method, other, end, message in [
        (L1(10), L1(30), 2.0, "another time grid"),
        (Adaptive(), Adaptive(), 0.5, "after the end"),
        (Adaptive(), L1(10), 1.0, "another method"),
    ]:
        saved = Stepper(problem, method, 1.0)
        reading(saved)
        saved.save(folder / "run")
        with pytest.raises(ValueError, match=message):
            Stepper(problem, other, end).load(folder / "run")
