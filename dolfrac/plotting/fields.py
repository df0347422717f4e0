"""Sampling solutions and Functions for their pictures."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from dolfrac.checks import Array
from dolfrac.model.space.evaluation import values_at
from dolfrac.model.space.fields import Field, fields_of
from dolfrac.plotting.animation import LaterFrames
from dolfrac.plotting.drawing import Samples, draw_fields
from dolfrac.plotting.rasters import Raster, can_draw, rasters_of
from dolfrac.solution import Solution, checked_times

# The default number of times, by the dimension of the mesh. In 3D each fills a row of slices.
_MOST_TIMES = {1: 6, 2: 6, 3: 3}
# The default number of frames. They play for about six seconds, and take a few megabytes.
_MOST_FRAMES = 51
# The Functions that are in memory at once. Each batch locates the points again.
_BATCH = 13


def sampled_fields(
    what: Solution | fem.Function,
    times: npt.ArrayLike | None,
    window: npt.ArrayLike | None,
    log: bool,
    mesh: bool,
    animated: bool,
) -> Callable[[Any], LaterFrames]:
    """Evaluate the fields on rasters, and return the call that draws them. Collective.

    The times of a solution are frames if `animated`, and otherwise stand side by side.
    """
    V = what.V if isinstance(what, Solution) else what.function_space
    if not can_draw(V.mesh):
        raise ValueError(
            "plot draws 1D meshes only along an axis, and 2D meshes only in a coordinate plane; "
            "use dolfrac.write and ParaView"
        )
    if not isinstance(what, Solution):
        label = "" if what.ufl_element().is_mixed else what.name
        return sampled_functions(what.name, {label: what}, window, log, mesh)
    most = _MOST_FRAMES if animated else _MOST_TIMES[V.mesh.topology.dim]
    labelled = _labelled_times(what, times, most)
    rasters = rasters_of(V.mesh, window, mesh)
    # A time that the solution cannot give is refused before any is sampled.
    for t in np.setdiff1d(list(labelled.values()), what.times):
        what(t)
    samples = _sampled("u", V, map(what, labelled.values()), rasters, log)
    if not animated:
        return functools.partial(draw_fields, rasters, _side_by_side(samples, labelled), log, [])
    frames = {name: {"": values} for name, values in samples.items()}
    return functools.partial(draw_fields, rasters, frames, log, list(labelled))


def sampled_functions(
    name: str,
    functions: dict[str, fem.Function],
    window: npt.ArrayLike | None = None,
    log: bool = False,
    mesh: bool = False,
) -> Callable[[Any], LaterFrames]:
    """Evaluate labelled Functions of one space, and return the call that draws them. Collective."""
    V = next(iter(functions.values())).function_space
    rasters = rasters_of(V.mesh, window, mesh)
    samples = _sampled(name, V, iter(functions.values()), rasters, log)
    return functools.partial(draw_fields, rasters, _side_by_side(samples, functions), log, [])


def _sampled(
    name: str,
    V: fem.FunctionSpace,
    functions: Iterator[fem.Function],
    rasters: list[Raster],
    log: bool,
) -> dict[str, Array]:
    """On rank 0, what is drawn of each field, with a row for each Function. Collective."""
    rows: dict[str, list[Array]] = {}
    while batch := list(itertools.islice(functions, _BATCH)):
        parts = [_values_on(raster, batch) for raster in rasters]
        batch.clear()
        if V.mesh.comm.rank == 0:
            for flat, field in itertools.product(np.concatenate(parts, axis=1), fields_of(V)):
                drawn = _drawn(flat[:, field.components], field, log)
                rows.setdefault(field.label(name), []).append(drawn)
    return {label: np.array(values) for label, values in rows.items()}


def _side_by_side(samples: dict[str, Array], labels: Iterable[str]) -> Samples:
    """One frame, in which the rows of each field have these labels."""
    return {name: dict(zip(labels, rows[:, None], strict=True)) for name, rows in samples.items()}


def _labelled_times(solution: Solution, times: npt.ArrayLike | None, most: int) -> dict[str, float]:
    """The times to draw, by their labels. The default is up to `most` of the solution's own."""
    if times is None:
        chosen = np.linspace(0, len(solution.times) - 1, most).round().astype(int)
        times = solution.times[np.unique(chosen)]
    times = list(dict.fromkeys(checked_times(solution.V, "times", times).tolist()))
    # As few digits as tell the times apart.
    digits = next(n for n in range(3, 18) if len({f"{t:.{n}g}" for t in times}) == len(times))
    return {f"t = {float(f'{t:.{digits}g}'):.{max(digits, 6)}g}": t for t in times}


def _values_on(raster: Raster, functions: list[fem.Function]) -> list[Array]:
    """The flat value of each Function at the points of a raster, or NaN outside. Collective.

    A plane can lie on facets, where a field that jumps has two values. It takes that of the upper
    side wherever there is one, so that a slice is no patchwork of both.
    """
    fields = fields_of(functions[0].function_space)
    jumps = any(field.space.ufl_element().sobolev_space != ufl.H1 for field in fields)
    points, step = raster.points, jumps * raster.aside
    values = [v.reshape(len(points), -1) for v in values_at(functions, points + step, strict=False)]
    lost = np.isnan(values[0][:, 0])
    if step.any() and lost.any():
        for flat, found in zip(values, values_at(functions, points[lost], False), strict=True):
            flat[lost] = found.reshape(len(found), -1)
    return values


def _drawn(values: Array, field: Field, log: bool) -> Array:
    """A field's value if it is a scalar on a linear scale, and otherwise its magnitude."""
    return np.linalg.norm(values, axis=1) if field.space.value_shape or log else values[:, 0]
