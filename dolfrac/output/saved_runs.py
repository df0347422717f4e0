"""The header entries and the vectors that hold the state of each kind of run."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dolfrac.checks import Array
from dolfrac.errors import warn
from dolfrac.methods.stepping.adaptive.history import CollocationHistory
from dolfrac.methods.stepping.adaptive.local_error import Forecast
from dolfrac.methods.stepping.adaptive.run import AdaptiveRun, AdaptiveState
from dolfrac.methods.stepping.fixed.history import CompressedHistory, FullHistory, History
from dolfrac.methods.stepping.fixed.run import FixedStepRun, FixedStepState, StorageState
from dolfrac.methods.stepping.preconditioners import Linearisation
from dolfrac.scalar.schemes.bdf import BDFScheme
from dolfrac.scalar.schemes.scheme import Grid, Scheme

# The versions of the file format that brought these.
_WITH_COMPANION = 2
_WITH_STORAGES = 3
# In the header's entry `method`, this stands between "Adaptive" and the degree of its polynomials.
_OF_DEGREE = " of degree "


class SavedState(NamedTuple):
    """The state of a run. The first vector is u₀, and the second is u at the time `t`."""

    header: dict[str, Any]
    vectors: list[Array]
    t: float
    version: int = 1
    """The first version of the file format that can hold this state."""


class PendingRestore(NamedTuple):
    """New vectors to be read, and the collective call that then makes them the state of the run."""

    saved: SavedState
    commit: Callable[[], None]


def method_and_grid(run: Any) -> dict[str, Any]:
    """The header entries that tell how a run steps."""
    if isinstance(run, AdaptiveRun):
        return {"method": f"Adaptive{_OF_DEGREE}{run.degree}", "grid": None}
    scheme = run.scheme
    grid = run.scheme.grid
    full = isinstance(run.current.history, FullHistory)
    table = None if grid.table is None else grid.table.tolist()
    return {
        "method": f"BDF{scheme.order}" if isinstance(scheme, BDFScheme) else "L1" + " full" * full,
        "grid": {"steps": grid.steps, "end": grid.end, "grading": grid.grading, "table": table},
    }


def chosen_by_user(method: str) -> str:
    """The header's entry `method`, less the degree. A resumed run takes that from the file."""
    return method.partition(_OF_DEGREE)[0]


def stored_grid(entry: dict[str, Any]) -> Grid:
    """The grid of a header."""
    table = None if entry["table"] is None else np.array(entry["table"])
    return Grid(entry["steps"], entry["end"], entry["grading"], table)


def saved(run: Any) -> SavedState:
    """The present state of a run, as header entries and vectors."""
    if isinstance(run, AdaptiveRun):
        starts = [run.system.initial, *run.stored_at_start]
        return _save_adaptive(starts, run.current, run.stages.linearisation, run.solver.wasted)
    return _save_fixed(run.current, run.t)


def restoring(run: Any, header: dict[str, Any]) -> PendingRestore:
    """Room for a stored state, which leaves the run as it is. Collective."""
    return (_restore_adaptive if isinstance(run, AdaptiveRun) else _restore_fixed)(run, header)


def _save_fixed(current: FixedStepState, t: float) -> SavedState:
    header = {
        "step": current.history.step,
        "recent": len(current.recent),
        "early": len(current.early),
    } | _exponentials(current.history)
    vectors = [
        current.start,
        current.carried,
        *current.recent,
        *current.early,
        *current.history.used,
    ]
    if not current.storages:
        return SavedState(header, vectors, t)
    header["storages"] = [_exponentials(storage.history) for storage in current.storages]
    for storage in current.storages:
        vectors += [storage.start, storage.value, *storage.history.used]
    return SavedState(header, vectors, t, _WITH_STORAGES)


def _exponentials(history: History) -> dict[str, Any]:
    return {"rates": history.rates.tolist(), "amplitudes": history.amplitudes.ravel().tolist()}


def _restore_fixed(run: FixedStepRun, header: dict[str, Any]) -> PendingRestore:
    comm = run.system.layout.comm
    size = len(run.state)
    grid = stored_grid(header["grid"])
    # The kernels of an order that varies smoothly are our choice, and depend on the end.
    same_weights = grid.steps == run.steps and run.system.frequencies is None

    def empty_history(scheme: Scheme, entry: dict[str, Any]) -> History:
        scheme = scheme if same_weights else dataclasses.replace(scheme, grid=grid)
        history: History
        if isinstance(run.current.history, FullHistory):
            history = FullHistory(scheme, comm, size)
        else:
            shape = len(scheme.kernels), len(entry["rates"])
            # A history with other weights only hands its rows over.
            amplitudes = np.reshape(entry["amplitudes"], shape) if same_weights else np.zeros(shape)
            history = CompressedHistory(scheme, comm, size, (np.array(entry["rates"]), amplitudes))
        history.seek(header["step"])
        return history

    history = empty_history(run.scheme, header)
    recent, early = ([np.empty(size) for _ in range(header[name])] for name in ("recent", "early"))
    storages = [
        StorageState(empty_history(scheme, entry), np.empty(size), np.empty(size))
        for scheme, entry in zip(run.storage_schemes, header.get("storages", []), strict=True)
    ]
    current = FixedStepState(history, np.empty(size), recent, np.empty(size), early, storages)

    def commit() -> None:
        run.current = current if same_weights else run.lengthened(current)

    return PendingRestore(_save_fixed(current, float(grid.time(history.step))), commit)


def _save_adaptive(
    starts: list[Array], current: AdaptiveState, linearisation: Linearisation | None, wasted: float
) -> SavedState:
    """The saved state of an adaptive run. `starts` are u and each storage at t = 0."""
    start, *stored_at_start = starts
    # These keys are part of the file format, whatever the classes call their fields.
    forecast = current.forecast
    header = {
        "step": current.step,
        "t": current.t,
        "pasts": [_entry(history) for history in current.histories],
        "companion": [_entry(history) for history in current.companion],
        "proposal": current.proposal,
        "forecast": {
            "start": forecast.start,
            "end": forecast.end,
            "sizes": forecast.sizes.tolist(),
        },
        "error_estimate": current.error_estimate,
        "factors": linearisation
        and {"time": linearisation.time, "shifts": linearisation.shifts.tolist()},
    }
    if wasted:
        header["wasted"] = wasted
    if stored_at_start:
        header["per_stored"] = forecast.per_stored.tolist()
    vectors = [start]
    for history in (*current.histories, *current.companion):
        vectors += [history.value, *history.rows]
    if linearisation:
        vectors.append(linearisation.state)
    version = _WITH_STORAGES if stored_at_start else _WITH_COMPANION
    return SavedState(header, vectors + stored_at_start, current.t, version)


def _entry(history: CollocationHistory) -> dict[str, Any]:
    return {"rates": history.rates.tolist(), "length": history.length, "horizon": history.horizon}


def _empty_history(entry: dict[str, Any], degree: int, size: int) -> CollocationHistory:
    return CollocationHistory(
        value=np.empty(size),
        rates=np.array(entry["rates"]),
        rows=np.empty((len(entry["rates"]) + degree + 1, size)),
        length=entry["length"],
        horizon=entry["horizon"],
    )


def _restore_adaptive(run: AdaptiveRun, header: dict[str, Any]) -> PendingRestore:
    """Room for the stored state of an adaptive run.

    A file of version 1 has no companion and no forecast. Its companion starts from the solution.
    """
    if header["t"] > run.end:
        raise ValueError(f"the checkpoint is at t = {header['t']:g}, after the end {run.end:g}")
    size = len(run.state)
    degree = int(header["method"].partition(_OF_DEGREE)[2])
    factors = header["factors"]
    no_forecast = {"start": 0.0, "end": 0.0, "sizes": 0 * run.current.forecast.sizes}
    forecast = header.get("forecast", no_forecast)
    current = AdaptiveState(
        step=header["step"],
        t=header["t"],
        histories=[_empty_history(entry, degree, size) for entry in header["pasts"]],
        companion=[
            _empty_history(entry, degree + 1, size) for entry in header.get("companion", [])
        ],
        proposal=header["proposal"],
        forecast=Forecast(
            forecast["start"],
            forecast["end"],
            np.array(forecast["sizes"]),
            np.array(header.get("per_stored", [])),
        ),
        error_estimate=header["error_estimate"],
    )
    linearisation = factors and Linearisation(
        factors["time"], np.array(factors["shifts"]), np.empty(size)
    )
    wasted = header.get("wasted", 0.0)

    starts = [np.empty(size) for _ in range(1 + len(run.system.storages))]

    def commit() -> None:
        if current.error_estimate > run.rtol:
            warn(
                f"the saved run has an error of {current.error_estimate:.1e} already, which is "
                f"above rtol={run.rtol:g}; start again to meet that"
            )
        run.resume(current, linearisation, wasted, starts[1:])

    return PendingRestore(_save_adaptive(starts, current, linearisation, wasted), commit)
