"""Sampled fields in a figure: curves in 1D, maps in 2D, and maps of slices in 3D."""

from typing import Any

import numpy as np

from dolfrac.checks import Array
from dolfrac.plotting.rasters import Raster

# A logarithmic scale ends at this fraction of the largest value.
_LEAST_DRAWN = 1e-6
# Maps whose height is at most this fraction of their width are drawn wider, and fewer to a row.
_LOW = 0.6
# A map is stretched to keep its height between these multiples of its width.
_SHAPES = (0.2, 2)

Samples = dict[str, dict[str, Array]]
"""The values at the points of all rasters, by the name of the field and then by a label."""


def draw_fields(rasters: list[Raster], fields: Samples, log: bool, figure: Any) -> None:
    """Draw sampled fields into an empty figure, or an empty part of one."""
    if log:
        fields = {
            name: {label: _floored(values) for label, values in labelled.items()}
            for name, labelled in fields.items()
        }
    draw = _draw_curves if len(rasters[0].axes) == 1 else _draw_maps
    draw(rasters, fields, log, figure)


def _floored(sizes: Array) -> Array:
    """Magnitudes, raised to the lower end of their logarithmic scale."""
    return np.maximum(sizes, _LEAST_DRAWN * (np.nanmax(sizes, initial=0) or 1))


def _value_range(values: Array) -> tuple[float, float]:
    """The least and the greatest finite value. With none it is a range that suits any scale."""
    finite = values[np.isfinite(values)]
    return (finite.min(), finite.max()) if finite.size else (1, 1)


def _is_whole(figure: Any) -> bool:
    """Whether a figure has a size of its own, and is no part of another."""
    return figure.figure is figure


def _draw_curves(rasters: list[Raster], fields: Samples, log: bool, figure: Any) -> None:
    """Draw 1D fields, with a panel for each field and a curve for each label."""
    [raster] = rasters
    [(across, x)] = raster.axes.items()
    panels = figure.subplots(len(fields), squeeze=False)[:, 0]
    if _is_whole(figure):
        figure.set_figheight(figure.get_figheight() * (1 + len(fields)) / 2)
    for panel, (name, curves) in zip(panels, fields.items(), strict=True):
        for label, values in curves.items():
            panel.plot(x, values, label=label)
        if raster.edges is not None:
            nodes = raster.edges[(raster.edges >= x[0]) & (raster.edges <= x[-1])]
            panel.vlines(nodes, 0, 0.03, "k", lw=0.5, transform=panel.get_xaxis_transform())
        panel.set(xlabel=across, ylabel=name, yscale="log" if log else "linear")
        if any(curves):
            panel.legend()


def _draw_maps(rasters: list[Raster], fields: Samples, log: bool, figure: Any) -> None:
    """Draw each field and label as a group of maps, one for each raster, with one colour scale."""
    from matplotlib.colors import LogNorm, Normalize

    groups = [
        ([name if len(fields) > 1 else "", label], values)
        for name, labelled in fields.items()
        for label, values in labelled.items()
    ]
    count = len(groups) * len(rasters)
    shape = max(map(_shape, rasters))
    columns = len(rasters) if len(rasters) > 1 else min(count, 3 if shape > _LOW else 2)
    rows = -(-count // columns)
    width = 2.8 if shape > _LOW else 4.4
    if _is_whole(figure):
        height = width * np.clip(shape, *_SHAPES)
        figure.set_size_inches((width + 1.2) * columns, (height + 0.8) * rows)
    places = iter(range(1, count + 1))
    starts = np.cumsum([len(raster.points) for raster in rasters[:-1]], dtype=int)
    for words, values in groups:
        norm = (LogNorm if log else Normalize)(*_value_range(values))
        panels = [figure.add_subplot(rows, columns, next(places)) for _ in rasters]
        for panel, raster, part in zip(panels, rasters, np.split(values, starts), strict=True):
            image = _draw_map(panel, raster, part, norm)
            panel.set_title(", ".join(filter(None, [*words, raster.plane])))
        figure.colorbar(image, ax=panels, shrink=0.9)


def _shape(raster: Raster) -> float:
    """The height of a raster in a plane, divided by its width."""
    x, y = raster.axes.values()
    return float(np.ptp(y) / np.ptp(x))


def _draw_map(panel: Any, raster: Raster, values: Array, norm: Any) -> Any:
    """Draw the values on one raster with any edges of cells, and return the image."""
    from matplotlib.collections import LineCollection

    (across, x), (upward, y) = raster.axes.items()
    image = panel.imshow(
        values.reshape(len(y), len(x)),
        origin="lower",
        extent=(x[0], x[-1], y[0], y[-1]),
        aspect=np.clip(_shape(raster), *_SHAPES) / _shape(raster),
        norm=norm,
    )
    if raster.edges is not None:
        lines = LineCollection(list(raster.edges), colors="white", linewidths=0.25)
        panel.add_collection(lines, autolim=False)
    panel.set(xlabel=across, ylabel=upward)
    panel.ticklabel_format(scilimits=(-2, 4))
    return image
