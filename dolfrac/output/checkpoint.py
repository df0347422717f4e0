"""What a checkpoint holds, and whether it fits the stepper that loads it.

It stores no form. Fingerprints of the matrices tell whether it comes from the same equation.
"""

import contextlib
import itertools
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from dolfrac.algebra.matrix import SplitMatrix
from dolfrac.algebra.power_matrix import PowerMatrix
from dolfrac.checks import Array
from dolfrac.errors import warn
from dolfrac.methods.base import Run
from dolfrac.model.discretisation import AssembledSystem
from dolfrac.model.equation.power import OperatorWithPowers
from dolfrac.model.equation.storage import StorageAtTime
from dolfrac.model.space.fields import fields_of, is_nodal
from dolfrac.model.space.unknowns import Unknowns
from dolfrac.output import checkpoint_file, saved_runs
from dolfrac.output.checkpoint_file import FileOrder
from dolfrac.output.saved_runs import SavedState
from dolfrac.parallel import largest, reduce, require_same
from dolfrac.scalar.floats import power_of_two
from dolfrac.scalar.kernels import ChangingPower, InitialData

# The range of a varying order, and the values of a Symbol, repeat to this fraction.
_SAME_ORDER = 1e-12
# Computed coordinates and times repeat to this one.
_SAME_PLACE = 1e-14

_MISMATCH = {
    "mesh": "another mesh",
    "space": "another function space",
    "orientation": "other directions of the edges and faces, which H(div) and H(curl) fields "
    "depend on and which change with the number of ranks",
    "dirichlet": "other Dirichlet unknowns",
    "alpha": "another order alpha",
    "stored": "other storages under Dt",
    "method": "another method",
    "grid": "another time grid",
}


def _identity(unknowns: Unknowns, order: FileOrder, run: Run) -> dict[str, Any]:
    """What must agree between the stepper that saves and the one that loads."""
    mesh = unknowns.V.mesh
    system = run.system
    orders = system.orders
    # The kernels of an order that varies smoothly depend on the end of the run.
    stored = [P.identity() for P in system.kernels[system.linear_terms :]]
    return {
        "mesh": {
            "cell": mesh.topology.cell_name(),
            "cells": mesh.topology.index_map(mesh.topology.dim).size_global,
            "moments": order.mesh_moments(),
        },
        "space": _space(unknowns.V) | {"unknowns": order.size},
        "orientation": order.orientation_hash(),
        "dirichlet": order.dirichlet_hash(),
        "alpha": orders[0] if len(orders) == 1 else {"terms": orders},
        **({"stored": stored} if stored else {}),
    } | saved_runs.method_and_grid(run)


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
        (a, scale) = stored["moments"]
        (b, _) = present["moments"]
        return abs(a - b) <= _SAME_PLACE * scale and _without(stored, "moments") == _without(
            present, "moments"
        )
    if name == "method":
        return saved_runs.chosen_by_user(stored) == saved_runs.chosen_by_user(present)
    if name == "grid" and stored is not None:
        if stored["table"] and present["table"] and stored["steps"] == present["steps"]:
            return np.allclose(stored["table"], present["table"], rtol=_SAME_PLACE, atol=0)
        if saved_runs.stored_grid(stored).is_start_of(saved_runs.stored_grid(present)):
            return True
    return _same_numbers(stored, present) if name in ("alpha", "stored") else stored == present


def _same_numbers(stored: Any, present: Any) -> bool:
    """Equality of nested lists and dicts, whose floats may be computed ones."""
    if isinstance(stored, dict) and isinstance(present, dict):
        return stored.keys() == present.keys() and _same_numbers(
            [*stored.values()], [*present.values()]
        )
    if isinstance(stored, list) and isinstance(present, list):
        return len(stored) == len(present) and all(map(_same_numbers, stored, present))
    if isinstance(stored, float) and isinstance(present, float):
        return math.isclose(stored, present, rel_tol=_SAME_ORDER)
    return bool(stored == present)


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
        n = int(np.argmin(np.isclose(stored["table"], present["table"], rtol=_SAME_PLACE, atol=0)))
        stored, present = (f"grid[{n}] = {side['table'][n]!r}" for side in (stored, present))
    return f"{_without(stored, 'table')}, and this stepper has {_without(present, 'table')}"


def save(path: str | os.PathLike[str], unknowns: Unknowns, run: Run) -> None:
    """Write the state of a run. Collective."""
    require_same(unknowns.comm, "path", os.fspath(path))
    order = FileOrder(unknowns)
    state = saved_runs.saved(run)
    header = _identity(unknowns, order, run) | state.header
    header["fingerprints"] = as_text(fingerprints(order, run, state))
    checkpoint_file.write(
        Path(path), order, unknowns.comm.bcast(header), state.vectors, state.version
    )


def load(path: str | os.PathLike[str], unknowns: Unknowns, run_with: Callable[[int], Run]) -> Run:
    """Replace the state of a run, once all of the file has proved sound. Collective.

    `run_with` gives the run for a file with that many storages.
    """
    comm = unknowns.comm
    require_same(comm, "path", os.fspath(path))
    reader = checkpoint_file.Reader(Path(path), comm)
    order = FileOrder(unknowns)
    header = reader.header
    run = run_with(len(header.get("stored", [])))
    present = comm.bcast(_identity(unknowns, order, run))
    for name, fault in _MISMATCH.items():
        if not _agree(name, header.get(name), present.get(name)):
            difference = _difference(header.get(name), present.get(name))
            raise ValueError(f"{path} was saved with {fault}: {difference}")

    state, commit = saved_runs.restoring(run, header)
    reader.read_into(order, state.vectors)
    if changed := changes(order, run, state, header.get("fingerprints", {})):
        warn(
            f"{path} was saved with another {' and another '.join(changed)} than this stepper has; "
            "the run goes on from the saved state. If your loop changes coefficients, restore them "
            "before load"
        )
    commit()
    return run


# Sums over other ranks, on another machine, agree to this fraction of their terms.
_SAME_SUM = 1e-12
# A projection is an iterative solve, and repeats less exactly.
_SAME_START = 1e-9
# A nonlinear operator is probed this close to the state, where it is surely defined.
_NEAR_STATE = 1e-3
# An order that changes is compared at this many past times, a prime that avoids round ones.
_PAST_ORDERS = 1009

_NAMES = {
    "mass": "storage or mass",
    "operator": "operator or coefficient",
    "velocity": "velocity",
    "order": "order α(t)",
}


class _Moments(NamedTuple):
    """The fingerprint of one matrix or operator A, with a fixed pseudo-random vector r.

    A checkpoint stores them in this order.
    """

    size: float
    """The size of the terms of the three moments, which sets their tolerance."""
    rough_rough: float
    """The moment r · A r."""
    rough_smooth: float
    """The moment r · A 1."""
    smooth_smooth: float
    """The moment 1 · A 1."""


def fingerprints(order: FileOrder, run: Run, state: SavedState) -> dict[str, Any]:
    """Moments of the matrices and the operator, as they were at the start and as they are now.

    A loop may change coefficients, and a resumed run may or may not have restored them yet. So it
    is enough that either agrees. Collective.
    """
    system = run.system
    u = state.vectors[1]
    assert isinstance(system, AssembledSystem)
    with system.parameters.applied():
        of_storages = [_moments(order, storage, u) for storage in system.storages]
    versions: dict[str, list[Any]] = {"mass": [], "operator": []}
    if system.stiffness is not None:
        versions["operator"].append((system.stiffness,))
    # Data that cannot be evaluated just now must not stand in the way of saving.
    with contextlib.suppress(ValueError):
        now = system.at(state.t or run.end / (run.steps or 1))
        versions["mass"].append([*now.matrices, *now.storages])
        versions["operator"].append((now.operator,))
    moments = {
        name: [[_moments(order, A, u) for A in terms] for terms in found]
        for name, found in versions.items()
    }
    of_matrices = [_moments(order, A, u) for A in system.matrices[: system.linear_terms]]
    moments["mass"].insert(0, of_matrices + of_storages)
    if system.frequencies is not None:
        # The terms of a varying order depend on the end of the run, and their sum does not.
        z = np.array([1 / (state.t or run.end)])
        symbols = np.array([P.symbol(z)[0].real for P in system.kernels])
        moments["mass"] = [[_combined(symbols, terms)] for terms in moments["mass"]]
    if changing := [P for P in system.kernels if isinstance(P, ChangingPower) and state.t]:
        past = state.t * (np.arange(_PAST_ORDERS) + 0.5) / _PAST_ORDERS
        weights = np.vander(past / state.t, 3).T
        with system.parameters.applied():
            moments["order"] = [
                [_Moments(_PAST_ORDERS, *weights @ P.terms_at(past)[0][0]) for P in changing]
            ]
    if any(kernel.start == InitialData.VELOCITY for kernel in system.kernels):
        velocity = 0 * system.initial if system.velocity is None else system.velocity
        # A projection repeats less exactly than a sum does.
        size = np.abs(velocity).sum() * _SAME_START / _SAME_SUM
        sums = [size, order.noise() @ velocity, velocity.sum(), 0.0]
        moments["velocity"] = [[_Moments(*reduce(order.comm, sums))]]
    return {
        name: [np.ravel(terms).tolist() for terms in found if np.isfinite(terms).all()]
        for name, found in moments.items()
    }


def _combined(factors: Array, terms: list[_Moments]) -> _Moments:
    """The moments of a sum of interpolated terms, which repeats as exactly as a projection."""
    _, *products = factors @ np.array(terms)
    return _Moments(np.abs(products).max() * _SAME_START / _SAME_SUM, *products)


def as_text(moments: dict[str, Any]) -> dict[str, Any]:
    """The moments as text of a fixed width, so that a file's size does not depend on its ranks."""
    return {name: [[f"{x:+.16e}" for x in row] for row in rows] for name, rows in moments.items()}


def _moments(order: FileOrder, operator: Any, state: Array) -> _Moments:
    noise = order.noise()
    if isinstance(operator, SplitMatrix):
        rough = operator @ noise
        smooth = operator @ np.ones(len(noise))
        size = np.abs(rough).sum()
    else:
        evaluate = operator.stored if isinstance(operator, StorageAtTime) else operator.residual
        rough = evaluate(state * (1 + _NEAR_STATE * noise))
        smooth = evaluate(state)
        size = np.abs(rough).sum() / _NEAR_STATE
    if isinstance(operator, OperatorWithPowers) or isinstance(
        getattr(operator, "free", None), PowerMatrix
    ):
        # The solves within a power repeat no more exactly than a projection does.
        size = power_of_two(largest(order.comm, rough)) * len(rough) * _SAME_START / _SAME_SUM
    weights = noise[: len(rough)]
    return _Moments(*reduce(order.comm, [size, weights @ rough, weights @ smooth, smooth.sum()]))


def changes(order: FileOrder, run: Run, state: SavedState, stored: dict[str, Any]) -> list[str]:
    """What differs between the run that saved `state` and this one. Collective."""
    comm = order.comm
    system = run.system
    # The first step gives the algebraic unknowns their starting values.
    given = ~np.pad(system.algebraic, (0, len(system.initial) - len(system.algebraic)))
    start = system.initial[given]
    saved = state.vectors[0][given]
    moved = largest(comm, saved - start) > _SAME_START * largest(comm, start)
    changed = ["initial value"] * moved
    present = fingerprints(order, run, state)
    for name, label in _NAMES.items():
        pairs = list(itertools.product(stored.get(name, []), present.get(name, [])))
        if pairs and not any(itertools.starmap(_same, pairs)):
            changed.append(label)
    return comm.bcast(changed)


def _same(stored: list[str], present: list[float]) -> bool:
    """Whether two flat lists of `_Moments` agree."""
    a, b = (
        np.array(row, dtype=float).reshape(-1, len(_Moments._fields)) for row in (stored, present)
    )
    sizes = a[:, :1]
    return a.shape == b.shape and bool((np.abs(a - b) <= _SAME_SUM * sizes).all())
