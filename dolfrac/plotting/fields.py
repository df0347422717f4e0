"""Pictures of 1D and 2D solutions."""

from collections.abc import Callable
from typing import Any

import basix
import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfrac import checks
from dolfrac.checks import Array, brief
from dolfrac.geometry.cells import bounding_box, cell_nodes, owned_cells
from dolfrac.model.space.evaluation import values_at
from dolfrac.model.space.fields import Field, fields_of
from dolfrac.parallel import collective, require_same
from dolfrac.solution import Solution, checked_times

# Samples along the longest side. One more than a power of two hits the nodes of dyadic meshes.
_SAMPLES = {1: 2049, 2: 385}
_MOST_TIMES = 6
# An extent below this fraction of the largest is rounding.
_FLAT = 1e-13
# A logarithmic scale ends at this fraction of the largest value.
_LEAST_DRAWN = 1e-6

_Rasters = dict[str, dict[str, Array]]
"""The sampled values, by the name of the field and then by the label of the time."""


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


def can_draw(mesh: Mesh) -> bool:
    """Whether a mesh is 1D along an axis, or 2D in a coordinate plane. Collective."""
    return len(_spanned_axes(*bounding_box(mesh))) == mesh.topology.dim <= 2


def _spanned_axes(lower: Array, upper: Array) -> Array:
    return np.flatnonzero(upper - lower > _FLAT * (upper - lower).max())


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
    spanned = _spanned_axes(lower, upper)
    with collective(comm):
        if window is not None:
            lower[spanned], upper[spanned] = _limits(window, lower[spanned], upper[spanned])
    require_same(comm, "window and mesh", lower, upper, bool(mesh))

    counts = np.maximum(_SAMPLES[dim] * (upper - lower) / (upper - lower).max(), 129).astype(int)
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
    edges = _visible_edges(V.mesh, spanned, lower[spanned], upper[spanned]) if mesh else None
    draw = _draw_curves if dim == 1 else _draw_maps
    return lambda figure: draw(figure, axes, fields, edges, log)


def _limits(window: npt.ArrayLike, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The lowest and the highest coordinates of a window, which must overlap a box."""
    limits = checks.real_array("window", window)
    if limits.size != 2 * len(lower):
        form = "(x0, x1)" if len(lower) == 1 else "(x0, x1, y0, y1)"
        raise ValueError(f"window must be {form}, got {brief(window)}")
    low, high = limits.reshape(-1, 2).T
    if not (np.maximum(low, lower) < np.minimum(high, upper)).all():
        raise ValueError(f"window must rise along each axis and meet the mesh, got {brief(window)}")
    return low, high


def _visible_edges(mesh: Mesh, axes: Array, lower: Array, upper: Array) -> Array | None:
    """On rank 0, the ends of those edges in a window that are longer than a sample. Collective."""
    vertices = cell_nodes(mesh, np.arange(owned_cells(mesh)))[..., axes]
    ends = vertices[:, basix.topology(mesh.basix_cell())[1]].reshape(-1, 2, len(axes))
    low, high = ends.min(axis=1), ends.max(axis=1)
    is_long = (high - low > (upper - lower) / _SAMPLES[len(axes)]).any(axis=1)
    parts = mesh.comm.gather(ends[is_long & ((low <= upper) & (high >= lower)).all(axis=1)])
    return None if parts is None else np.concatenate(parts)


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


def _is_whole(figure: Any) -> bool:
    """Whether a figure has a size of its own, and is no part of another."""
    return figure.figure is figure


def _draw_curves(
    figure: Any, axes: dict[str, Array], fields: _Rasters, edges: Array | None, log: bool
) -> None:
    [(across, x)] = axes.items()
    panels = figure.subplots(len(fields), squeeze=False)[:, 0]
    if _is_whole(figure):
        figure.set_figheight(figure.get_figheight() * (1 + len(fields)) / 2)
    for panel, (name, curves) in zip(panels, fields.items(), strict=True):
        for label, values in curves.items():
            panel.plot(x, values, label=label)
        if edges is not None:
            nodes = edges[(edges >= x[0]) & (edges <= x[-1])]
            panel.vlines(nodes, 0, 0.03, "k", lw=0.5, transform=panel.get_xaxis_transform())
        panel.set(xlabel=across, ylabel=name, yscale="log" if log else "linear")
        if any(curves):
            panel.legend()


def _draw_maps(
    figure: Any, axes: dict[str, Array], fields: _Rasters, edges: Array | None, log: bool
) -> None:
    from matplotlib.collections import LineCollection

    maps = {
        ", ".join(filter(None, [name, label])) if len(fields) > 1 else label: values
        for name, rasters in fields.items()
        for label, values in rasters.items()
    }
    (across, x), (upward, y) = axes.items()
    shape = float(np.ptp(y) / np.ptp(x))
    columns = min(len(maps), 3 if shape > 0.6 else 2)
    rows = -(-len(maps) // columns)
    drawn = np.clip(shape, 0.2, 2)
    width = 2.8 if shape > 0.6 else 4.4
    if _is_whole(figure):
        figure.set_size_inches((width + 1.2) * columns, (width * drawn + 0.8) * rows)
    for number, (label, values) in enumerate(maps.items()):
        panel = figure.add_subplot(rows, columns, number + 1)
        image = panel.imshow(
            values.reshape(len(y), len(x)),
            origin="lower",
            extent=(x[0], x[-1], y[0], y[-1]),
            aspect=drawn / shape,
            norm="log" if log else None,
        )
        if edges is not None:
            lines = LineCollection(list(edges), colors="white", linewidths=0.25)
            panel.add_collection(lines, autolim=False)
        panel.set(title=label, xlabel=across, ylabel=upward)
        panel.ticklabel_format(scilimits=(-2, 4))
        figure.colorbar(image, ax=panel, shrink=0.9)
