"""Telling whether a checkpoint comes from the same equation, without storing any form."""

import contextlib
from typing import Any

import numpy as np

from dolfrac.algebra.matrix import Blocks
from dolfrac.checks import Array
from dolfrac.methods.stepping.marching import Marching, Memory
from dolfrac.output.ordering import FileOrder
from dolfrac.parallel import largest, reduce

# Sums over other ranks, on another machine, agree to this share of their terms.
_SAME_SUM = 1e-12
# A projection is an iterative solve, and repeats less exactly.
_SAME_START = 1e-9
# A nonlinear operator is probed this close to the state, where it is surely defined.
_NEAR_STATE = 1e-3

_NAMES = {"mass": "storage or mass", "operator": "operator or coefficient"}


def fingerprints(order: FileOrder, marching: Marching, memory: Memory) -> dict[str, Any]:
    """Moments of the mass matrix and the operator, as they were at the start and as they are now.

    A loop may change coefficients, and a resumed run may or may not have restored them yet. So it
    is enough that either agrees. Collective.
    """
    system, step = marching.system, max(memory.history.step, 1)
    versions: dict[str, list[Any]] = {"mass": [system.mass], "operator": []}
    if system.stiffness is not None:
        versions["operator"].append(system.stiffness)
    # Data that cannot be evaluated just now must not stand in the way of saving.
    with contextlib.suppress(ValueError):
        now = system.at(float(marching.scheme.grid.time(step)))
        versions["mass"].append(now.mass)
        versions["operator"].append(now.operator)
    moments = {
        name: [_moments(order, A, memory.carried) for A in found]
        for name, found in versions.items()
    }
    return {name: [row for row in rows if np.isfinite(row).all()] for name, rows in moments.items()}


def as_text(moments: dict[str, Any]) -> dict[str, Any]:
    """The numbers at a fixed width, so that the size of a file does not depend on its ranks."""
    return {name: [[f"{x:+.16e}" for x in row] for row in rows] for name, rows in moments.items()}


def _moments(order: FileOrder, operator: Any, state: Array) -> list[float]:
    """The size of the terms, then the products with a rough and a smooth field on both sides."""
    noise = order.noise()
    if isinstance(operator, Blocks):
        rough, smooth = operator @ noise, operator @ np.ones(len(noise))
    else:
        rough, smooth = (operator.residual(state * (1 + _NEAR_STATE * x)) for x in (noise, 0))
    weights = noise[: len(rough)]
    size = np.abs(rough).sum() / (1 if isinstance(operator, Blocks) else _NEAR_STATE)
    return reduce(order.comm, [size, weights @ rough, weights @ smooth, smooth.sum()]).tolist()


def changes(
    order: FileOrder, marching: Marching, memory: Memory, stored: dict[str, Any]
) -> list[str]:
    """What differs between the run that saved `memory` and this one. Collective."""
    comm, start = order.comm, marching.system.initial
    moved = largest(comm, memory.start - start) > _SAME_START * largest(comm, start)
    changed, present = ["initial value"] * moved, fingerprints(order, marching, memory)
    for name, label in _NAMES.items():
        pairs = [(np.array(a, dtype=float), b) for a in stored.get(name, []) for b in present[name]]
        if pairs and not any(np.abs(np.subtract(a, b)).max() <= _SAME_SUM * a[0] for a, b in pairs):
            changed.append(label)
    return comm.bcast(changed)
