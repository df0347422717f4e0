"""Behaviour that shows only in a whole process."""

import fcntl
import json
import os
import pty
import struct
import subprocess
import sys
import termios

import pytest

from support import ONE_AND_TWO_RANKS, ROOT, run

pytestmark = pytest.mark.serial


@pytest.mark.parametrize("ranks", ONE_AND_TWO_RANKS)
@pytest.mark.slow
@pytest.mark.exhaustive_if(ranks=2)
def test_a_thousand_solves_leak_nothing(ranks):
    for growth in json.loads(run(ROOT / "tests" / "support" / "leak_check.py", ranks=ranks).stdout):
        assert growth["megabytes"] < 5
        assert growth["communicators"] <= 0


def test_a_missing_stack_is_explained():
    done = run("-c", "import sys; sys.modules['dolfinx'] = None; import dolfrac", check=False)
    assert "[wheels]" in done.stderr
    assert "conda install" in done.stderr


@pytest.mark.parametrize(("version", "message"), [("0.8.0", "too old"), ("0.12.0.dev0", "newer")])
@pytest.mark.slow
def test_a_dolfinx_outside_the_supported_range_is_named(version, message):
    script = f"import mpi4py.MPI, dolfinx; dolfinx.__version__ = {version!r}; import dolfrac"
    done = run("-c", script, check=False)
    assert f"DOLFINx {version} is {message}" in done.stderr
    assert (done.returncode == 0) == (message == "newer")


@pytest.mark.slow
def test_a_warning_reaches_the_terminal():
    script = """
import dolfrac
from support.problems import delta_problem, space
dolfrac.solve(delta_problem(space()), [1e-9, 1], dolfrac.L1(2))
"""
    assert "inside the first step" in run("-c", script).stderr


LONG_SOLVE = """
from support.problems import delta_problem, space
import dolfrac
dolfrac.progress._PATIENCE = 0
dolfrac.solve(delta_problem(space()), 1, dolfrac.{}, progress={})
"""


@pytest.mark.parametrize("progress", [True, False])
@pytest.mark.parametrize(
    ("method", "sign"), [("L1(50)", b"/50"), ("Krylov()", b"solves"), ("Eigen()", b"solves")]
)
@pytest.mark.slow
def test_progress_needs_a_terminal_and_can_be_turned_off(method, sign, progress):
    script = LONG_SOLVE.format(method, progress)
    assert run("-c", script).stderr == ""
    reader, terminal = pty.openpty()
    fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
    environment = {
        **os.environ,
        "PYTHONPATH": f"{ROOT}{os.pathsep}{os.environ.get('PYTHONPATH', '')}",
    }
    subprocess.run(
        [sys.executable, "-c", script],
        stderr=terminal,
        check=True,
        cwd=ROOT / "tests",
        env=environment,
    )
    os.write(terminal, b"end\n")
    assert (sign in os.read(reader, 2**16)) == progress
    os.close(reader)
    os.close(terminal)
