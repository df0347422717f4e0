"""What grows with the ranks in the 3D case: cycles, reductions and memory.

The ranks may share cores, so no time is reported.
"""

import argparse
import os
import resource
import sys
from typing import Any

from mpi4py import MPI

import numpy as np
from common import COMM, TIMES, Case, child, serve_child
from petsc4py import PETSc

import dolfrac

COLLECTIVES = {"Allreduce", "allreduce", "bcast", "allgather", "exscan"}
REDUCTIONS = "VecDot", "VecMDot", "VecTDot", "VecNorm"


def count_events(name: str) -> int:
    return PETSc.Log.Event(name).getPerfInfo()["count"]


def count_collectives() -> list[str]:
    """A list that grows with every such call from Python. It needs Python 3.12."""
    calls, monitoring = [], sys.monitoring

    def on_call(code: Any, offset: int, called: Any, first: Any) -> None:
        if getattr(called, "__name__", None) in COLLECTIVES:
            calls.append(called.__name__)

    monitoring.use_tool_id(monitoring.PROFILER_ID, "collectives")
    monitoring.register_callback(monitoring.PROFILER_ID, monitoring.events.CALL, on_call)
    monitoring.set_events(monitoring.PROFILER_ID, monitoring.events.CALL)
    return calls


def megabytes() -> float:
    return COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, MPI.MAX)


def measure(cells: int) -> dict[str, Any]:
    dolfrac.solve(Case(3, 4).problem(), TIMES)
    idle, problem = megabytes(), Case(3, cells).problem()
    PETSc.Log.begin()
    calls = count_collectives()
    solution = dolfrac.solve(problem, TIMES)
    cycles = count_events("PCApply")
    return {
        "solves": solution.solves,
        "cycles": cycles,
        "PETSc's reductions a solve": sum(map(count_events, REDUCTIONS)) / solution.solves,
        "dolfrac's collective calls a solve": len(calls) / solution.solves,
        "MB on the fullest rank": megabytes(),
        "of which libraries": idle,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ranks", type=int, nargs="+", default=[2, 4, 8])
    parser.add_argument("--cells", type=int, default=100)
    arguments = parser.parse_args()
    # MPICH has to sleep where it would spin, and Open MPI has to be allowed to share cores.
    os.environ |= {
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "64",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    }
    for ranks in arguments.ranks:
        figures = child(__file__, ranks, arguments.cells)
        print(f"{ranks} ranks:", ", ".join(f"{k} {np.round(v):g}" for k, v in figures.items()))


if __name__ == "__main__":
    serve_child(measure)
    main()
