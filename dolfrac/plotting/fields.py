"""Pictures of 1D and 2D solutions."""

from collections.abc import Callable
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from dolfrac.checks import Array
from dolfrac.geometry.cells import bounding_box
from dolfrac.model.space.evaluation import values_at
from dolfrac.model.space.fields import Field, fields_of
from dolfrac.parallel import collective, require_same
from dolfrac.plotting.drawing import draw_curves, draw_maps
from dolfrac.plotting.rasters import SAMPLES, can_draw, spanned_axes, visible_edges, window_limits
from dolfrac.solution import Solution, checked_times

_MOST_TIMES = 6
# A logarithmic scale ends at this fraction of the largest value.
_LEAST_DRAWN = 1e-6


def sampled_fields(
    what: Solution | fem.Function,
    times: npt.ArrayLike | None,
    window: npt.ArrayLike | None,
    log: bool,
    mesh: bool,
) -> Callable[[Any], None]:
    """Evaluate the fields on a raster, and return the call that draws them. Collective."""
    V = what.V if isinstance(what, Solution) else what.function_space
    if not can_draw(V.mesh):
        raise ValueError(
            "plot draws only 1D meshes along an axis and 2D meshes in a coordinate plane; use "
            "dolfrac.write and ParaView"
        )
    name = "u" if isinstance(what, Solution) else what.name
    return sampled_functions(name, _labelled(what, times), window, log, mesh)


def sampled_functions(
    name: str,
    functions: dict[str, fem.Function],
    window: npt.ArrayLike | None = None,
    log: bool = False,
    mesh: bool = False,
) -> Callable[[Any], None]:
    """Evaluate labelled Functions of one space, and return the call that draws them. Collective."""
    V = next(iter(functions.values())).function_space
    comm, dim = V.mesh.comm, V.mesh.topology.dim
    lower, upper = bounding_box(V.mesh)
    spanned = spanned_axes(lower, upper)
    with collective(comm):
        if window is not None:
            lower[spanned], upper[spanned] = window_limits(window, lower[spanned], upper[spanned])
    require_same(comm, "window and mesh", lower, upper, bool(mesh))

    counts = np.maximum(SAMPLES[dim] * (upper - lower) / (upper - lower).max(), 129).astype(int)
    axes = {"xyz"[i]: np.linspace(lower[i], upper[i], counts[i]) for i in spanned}
    points = np.tile((lower + upper) / 2, (counts[spanned].prod(), 1))
    points[:, spanned] = np.stack([along.ravel() for along in np.meshgrid(*axes.values())], axis=1)
    rasters = values_at(list(functions.values()), points, strict=False)
    fields = {
        field.label(name): {
            label: _drawn(values.reshape(len(points), -1)[:, field.components], field, log)
            for label, values in zip(functions, rasters, strict=True)
        }
        for field in fields_of(V)
    }
    edges = visible_edges(V.mesh, spanned, lower[spanned], upper[spanned]) if mesh else None
    draw = draw_curves if dim == 1 else draw_maps
    return lambda figure: draw(figure, axes, fields, edges, log)


def _labelled(
    what: Solution | fem.Function, times: npt.ArrayLike | None
) -> dict[str, fem.Function]:
    if not isinstance(what, Solution):
        return {"" if what.ufl_element().is_mixed else what.name: what}
    if times is None:
        chosen = np.linspace(0, len(what.times) - 1, _MOST_TIMES).round().astype(int)
        times = what.times[np.unique(chosen)]
    times = list(dict.fromkeys(checked_times(what.V, "times", times).tolist()))
    # As few digits as tell the times apart.
    digits = next(n for n in range(3, 18) if len({f"{t:.{n}g}" for t in times}) == len(times))
    return {f"t = {float(f'{t:.{digits}g}'):.{max(digits, 6)}g}": what(t) for t in times}


def _drawn(values: Array, field: Field, log: bool) -> Array:
    if not field.space.value_shape and not log:
        return values[:, 0]
    sizes = np.linalg.norm(values, axis=1)
    return np.maximum(sizes, _LEAST_DRAWN * (np.nanmax(sizes, initial=0) or 1)) if log else sizes
