"""Sampling solutions and Functions for their pictures."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from dolfrac.checks import Array
from dolfrac.model.space.evaluation import values_at
from dolfrac.model.space.fields import Field, fields_of
from dolfrac.plotting.drawing import draw_fields
from dolfrac.plotting.rasters import Raster, can_draw, rasters_of
from dolfrac.solution import Solution, checked_times

# The default number of times, by the dimension of the mesh. In 3D each fills a row of slices.
_MOST_TIMES = {1: 6, 2: 6, 3: 3}


def sampled_fields(
    what: Solution | fem.Function,
    times: npt.ArrayLike | None,
    window: npt.ArrayLike | None,
    log: bool,
    mesh: bool,
) -> Callable[[Any], None]:
    """Evaluate the fields on rasters, and return the call that draws them. Collective."""
    V = what.V if isinstance(what, Solution) else what.function_space
    if not can_draw(V.mesh):
        raise ValueError(
            "plot draws 1D meshes only along an axis, and 2D meshes only in a coordinate plane; "
            "use dolfrac.write and ParaView"
        )
    if not isinstance(what, Solution):
        label = "" if what.ufl_element().is_mixed else what.name
        return sampled_functions(what.name, {label: what}, window, log, mesh)
    labelled = _labelled_times(what, times, _MOST_TIMES[V.mesh.topology.dim])
    return sampled_functions(
        "u", {label: what(t) for label, t in labelled.items()}, window, log, mesh
    )


def sampled_functions(
    name: str,
    functions: dict[str, fem.Function],
    window: npt.ArrayLike | None = None,
    log: bool = False,
    mesh: bool = False,
) -> Callable[[Any], None]:
    """Evaluate labelled Functions of one space, and return the call that draws them. Collective."""
    V = next(iter(functions.values())).function_space
    rasters = rasters_of(V.mesh, window, mesh)
    parts = [_values_on(raster, list(functions.values())) for raster in rasters]
    values = [np.concatenate(slices) for slices in zip(*parts, strict=True)]
    fields = {
        field.label(name): {
            label: _drawn(flat[:, field.components], field, log)
            for label, flat in zip(functions, values, strict=True)
        }
        for field in fields_of(V)
    }
    return functools.partial(draw_fields, rasters, fields, log)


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
