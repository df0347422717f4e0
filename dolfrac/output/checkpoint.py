"""What a checkpoint holds, and whether it fits the stepper that loads it."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from dolfrac.errors import warn
from dolfrac.methods.stepping.history import CompressedHistory, FullHistory, History
from dolfrac.methods.stepping.marching import Marching, Memory
from dolfrac.model.space.fields import fields_of, is_nodal
from dolfrac.model.space.unknowns import Unknowns
from dolfrac.output import checkpoint_file
from dolfrac.output.fingerprints import as_text, changes, fingerprints
from dolfrac.output.ordering import FileOrder
from dolfrac.parallel import require_same
from dolfrac.scalar.schemes.bdf import BDFScheme

# The fixed orders for a varying one, and the values of a Symbol, repeat to this share.
_SAME_ORDER = 1e-12

_MISMATCH = {
    "mesh": "another mesh",
    "space": "another function space",
    "orientation": "other directions of the edges and faces, which H(div) and H(curl) fields "
    "depend on and which change with the number of ranks",
    "dirichlet": "other Dirichlet unknowns",
    "alpha": "another order alpha",
    "method": "another method",
    "grid": "another time grid",
}


def _identity(unknowns: Unknowns, order: FileOrder, marching: Marching) -> dict[str, Any]:
    """What must agree between the stepper that saves and the one that loads."""
    mesh, scheme, grid = unknowns.V.mesh, marching.scheme, marching.scheme.grid
    kernels = [kernel.identity() for kernel in scheme.kernels]
    full = isinstance(marching.memory.history, FullHistory)
    return {
        "mesh": {
            "cell": mesh.topology.cell_name(),
            "cells": mesh.topology.index_map(mesh.topology.dim).size_global,
            "moments": order.mesh_moments(),
        },
        "space": _space(unknowns.V) | {"unknowns": order.size},
        "orientation": order.orientation_hash(),
        "dirichlet": order.dirichlet_hash(),
        "alpha": kernels[0] if len(kernels) == 1 else {"terms": kernels},
        "method": f"BDF{scheme.order}"
        if isinstance(scheme, BDFScheme)
        else "L1 full"
        if full
        else "L1",
        "grid": {
            "steps": grid.steps,
            "end": grid.end,
            "grading": grid.grading,
            "table": None if grid.table is None else grid.table.tolist(),
        },
    }


def _space(V: fem.FunctionSpace) -> dict[str, Any]:
    if V.ufl_element().is_mixed:
        return {"fields": [_space(field.space) for field in fields_of(V)]}
    element = V.element.basix_element
    return {
        "degree": element.degree,
        "shape": [int(n) for n in V.value_shape],
        "variant": element.lagrange_variant.name if element.degree > 2 else "",
    } | ({} if is_nodal(V) else {"family": element.family.name})


def _agree(name: str, stored: Any, present: Any) -> bool:
    """Equality, up to the rounding by which two machines or partitions can differ."""
    if name == "mesh":
        (a, scale), (b, _) = stored["moments"], present["moments"]
        return abs(a - b) <= 1e-14 * scale and _without(stored, "moments") == _without(
            present, "moments"
        )
    if (
        name == "grid"
        and stored["table"]
        and present["table"]
        and stored["steps"] == present["steps"]
    ):
        return np.allclose(stored["table"], present["table"], rtol=1e-14, atol=0)
    return _same_numbers(stored, present) if name == "alpha" else stored == present


def _same_numbers(stored: Any, present: Any) -> bool:
    """Equality of nested lists and dicts, whose floats may be computed ones."""
    if isinstance(stored, dict) and isinstance(present, dict):
        return stored.keys() == present.keys() and _same_numbers(
            [*stored.values()], [*present.values()]
        )
    if isinstance(stored, list) and isinstance(present, list):
        return len(stored) == len(present) and all(map(_same_numbers, stored, present))
    numbers = isinstance(stored, float) and isinstance(present, float)
    return numbers and math.isclose(stored, present, rel_tol=_SAME_ORDER)


def _without(value: Any, *keys: str) -> Any:
    return {k: v for k, v in value.items() if k not in keys} if isinstance(value, dict) else value


def _difference(stored: Any, present: Any) -> str:
    """What the file has and what the stepper has, down to the first time at which grids differ."""
    if (
        isinstance(stored, dict)
        and "table" in stored
        and _without(stored, "table") == _without(present, "table")
    ):
        if not stored["table"] or not present["table"]:
            return "one of the two is a list of times, and the other a number of steps"
        n = int(np.argmin(np.isclose(stored["table"], present["table"], rtol=1e-14, atol=0)))
        stored, present = (f"grid[{n}] = {side['table'][n]!r}" for side in (stored, present))
    return f"{_without(stored, 'table')}, and this stepper has {_without(present, 'table')}"


def _vectors(memory: Memory) -> list[Any]:
    return [memory.start, memory.carried, *memory.recent, *memory.early, *memory.history.used]


def save(path: str | os.PathLike[str], unknowns: Unknowns, marching: Marching) -> None:
    """Write the state of a run. Collective."""
    require_same(unknowns.comm, "path", os.fspath(path))
    order, memory = FileOrder(unknowns), marching.memory
    header = _identity(unknowns, order, marching) | {
        "step": marching.step,
        "recent": len(memory.recent),
        "early": len(memory.early),
        "rates": memory.history.rates.tolist(),
        "amplitudes": memory.history.amplitudes.ravel().tolist(),
        "fingerprints": as_text(fingerprints(order, marching, memory)),
    }
    checkpoint_file.write(Path(path), order, unknowns.comm.bcast(header), _vectors(memory))


def load(path: str | os.PathLike[str], unknowns: Unknowns, marching: Marching) -> None:
    """Replace the state of a run, once all of the file has proved sound. Collective."""
    comm, size = unknowns.comm, len(unknowns.order)
    require_same(comm, "path", os.fspath(path))
    reader, order = checkpoint_file.Reader(Path(path), comm), FileOrder(unknowns)
    header, present = reader.header, comm.bcast(_identity(unknowns, order, marching))
    for name, fault in _MISMATCH.items():
        if not _agree(name, header.get(name), present[name]):
            difference = _difference(header.get(name), present[name])
            raise ValueError(f"{path} was saved with {fault}: {difference}")

    history: History
    if isinstance(marching.memory.history, FullHistory):
        history = FullHistory(marching.scheme, comm, size)
    else:
        shape = len(marching.scheme.kernels), len(header["rates"])
        exponentials = np.array(header["rates"]), np.reshape(header["amplitudes"], shape)
        history = CompressedHistory(marching.scheme, comm, size, exponentials)
    history.seek(header["step"])
    recent, early = ([np.empty(size) for _ in range(header[name])] for name in ("recent", "early"))
    memory = Memory(history, np.empty(size), recent, np.empty(size), early)
    reader.read_into(order, _vectors(memory))
    if changed := changes(order, marching, memory, header.get("fingerprints", {})):
        warn(
            f"{path} was saved with another {' and another '.join(changed)} than this stepper has; "
            "the run goes on from the saved state. If your loop changes coefficients, restore them "
            "before load"
        )
    marching.memory = memory
