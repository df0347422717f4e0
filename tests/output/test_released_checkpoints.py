"""What released versions have saved resumes, whatever has been tuned since."""

import numpy as np
import pytest

import dolfrac
from dolfrac import Adaptive, Stepper
from dolfrac.methods.stepping.adaptive.tolerance import Tolerance
from dolfrac.scalar import variable_order

from support import COMM, ROOT
from support.released_runs import END, METHODS, PROBLEMS, SAVED_AT, stepper

DATA = ROOT / "tests" / "data"
FILES = sorted(str(path.relative_to(DATA).with_suffix("")) for path in DATA.glob("*/*.checkpoint"))
POINTS = np.linspace(0, 1, 5)[:, None]


def finished(run):
    list(run)
    return dolfrac.evaluate(run.u, POINTS)


def assert_resumes(file):
    name = file.split("/")[1]
    problem_name, method_name = name.split("-")
    resumed = stepper(name)
    resumed.load(DATA / f"{file}.checkpoint")
    assert resumed.t >= SAVED_AT
    method = METHODS[method_name]()
    if isinstance(method, Adaptive):
        problem, rtol = PROBLEMS[problem_name](COMM), method.rtol
        has_steps = problem_name in ("cubic", "sorption", "smooth_sorption")
        tighter = Adaptive(rtol / 100) if has_steps else dolfrac.Krylov(1e-11)
        expected = dolfrac.solve(problem, END, tighter).sample(POINTS)[0]
    else:
        expected, rtol = finished(stepper(name)), 1e-11
    np.testing.assert_allclose(finished(resumed), expected, atol=rtol * np.abs(expected).max())


@pytest.mark.parametrize("file", FILES)
@pytest.mark.slow_unless(file=["55fcb43/driven-bdf3", "5d07db8/cubic-adaptive7"])
@pytest.mark.parallel_if(file="5d07db8/cubic-adaptive7")
@pytest.mark.slow_in_parallel
def test_a_released_checkpoint_resumes(file):
    assert_resumes(file)


@pytest.mark.parametrize("file", ["5d07db8/smooth_order-graded", "5d07db8/smooth_order-adaptive4"])
@pytest.mark.slow
def test_it_resumes_after_the_degree_and_the_fixed_orders_were_tuned(monkeypatch, file):
    monkeypatch.setattr(Tolerance, "degree", lambda *_, **__: 5)
    monkeypatch.setattr(variable_order, "_WIDEST", 0.2)
    assert_resumes(file)


def test_the_degree_of_the_file_lasts_through_an_extension_and_a_new_file(folder):
    resumed = stepper("cubic-adaptive7")
    resumed.load(DATA / "5d07db8/cubic-adaptive7.checkpoint")
    resumed.extend(2 * END)
    resumed.advance()
    resumed.save(folder / "run")
    assert b"Adaptive of degree 4" in (folder / "run").read_bytes()
    again = Stepper(PROBLEMS["cubic"](COMM), Adaptive(1e-7), 2 * END)
    again.load(folder / "run")
    np.testing.assert_allclose(finished(again), finished(resumed), rtol=1e-10)


def test_a_run_that_is_already_beyond_the_tolerance_says_so(folder):
    rough = stepper("cubic-adaptive3")
    while rough.t < SAVED_AT:
        rough.advance()
    rough.save(folder / "run")
    with pytest.warns(UserWarning, match="already, which is above rtol=1e-10"):
        stepper("cubic-adaptive10").load(folder / "run")
