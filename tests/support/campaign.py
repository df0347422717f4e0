"""Any range of seeds of a random test, run from the command line."""

import time
import warnings

from dolfrac import ConvergenceError

from support import COMM


def report(run, describe, first, last):
    """Print for each seed its time, the ratio from `run` or its refusal, and any warning."""
    for seed in range(int(first), int(last)):
        started = time.perf_counter()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                text = f"ratio {run(seed):.2g}"
            except ConvergenceError as refusal:
                text = f"refused: {refusal}"
        seconds, name = time.perf_counter() - started, describe(seed)
        if COMM.rank == 0:
            print(
                seed, f"{seconds:.1f}s", text, "|", name, *(w.message for w in caught), flush=True
            )
