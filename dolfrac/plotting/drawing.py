"""Sampled fields in a figure: curves in 1D, maps in 2D, and maps of slices in 3D."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from dolfrac.checks import Array
from dolfrac.plotting.animation import LaterFrames
from dolfrac.plotting.rasters import Raster

# A logarithmic scale ends at this fraction of the largest value.
_LEAST_DRAWN = 1e-6
# Maps whose height is at most this fraction of their width are drawn wider, and fewer to a row.
_LOW = 0.6
# A map is stretched to keep its height between these multiples of its width.
_SHAPES = (0.2, 2)

Samples = dict[str, dict[str, Array]]
"""By the name of a field and then by a label, the values with shape (frames, points).

The points of all rasters follow one another. The values in one array share their scale.
"""

_Series = tuple[Callable[[Array], None], Array]
"""The call that sets the data of a curve or an image, and those data for each frame."""


def draw_fields(
    rasters: list[Raster], fields: Samples, log: bool, titles: list[str], figure: Any
) -> LaterFrames:
    """Draw the first frame of sampled fields into an empty figure, or an empty part of one.

    An animation has one of `titles` for each frame, and a still has none.
    """
    if log:
        fields = {
            name: {label: _floored(values) for label, values in labelled.items()}
            for name, labelled in fields.items()
        }
    draw = _draw_curves if len(rasters[0].axes) == 1 else _draw_maps
    series = draw(rasters, fields, log, figure)
    if not titles:
        return []
    heading = figure.suptitle(titles[0])

    def change_to(frame: int) -> None:
        heading.set_text(titles[frame])
        for set_data, frames in series:
            set_data(frames[frame])

    return [functools.partial(change_to, frame) for frame in range(1, len(titles))]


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


def _draw_curves(rasters: list[Raster], fields: Samples, log: bool, figure: Any) -> list[_Series]:
    """Draw 1D fields, with a panel for each field and a curve for each label."""
    [raster] = rasters
    [(across, x)] = raster.axes.items()
    panels = figure.subplots(len(fields), squeeze=False)[:, 0]
    if _is_whole(figure):
        figure.set_figheight(figure.get_figheight() * (1 + len(fields)) / 2)
    series = []
    for panel, (name, curves) in zip(panels, fields.items(), strict=True):
        for label, values in curves.items():
            [curve] = panel.plot(x, values[0], label=label)
            series.append((curve.set_ydata, values))
            panel.update_datalim([(x[0], y) for y in _value_range(values)], updatex=False)
        if raster.edges is not None:
            nodes = raster.edges[(raster.edges >= x[0]) & (raster.edges <= x[-1])]
            panel.vlines(nodes, 0, 0.03, "k", lw=0.5, transform=panel.get_xaxis_transform())
        panel.set(xlabel=across, ylabel=name, yscale="log" if log else "linear")
        if any(curves):
            panel.legend()
    return series


def _draw_maps(rasters: list[Raster], fields: Samples, log: bool, figure: Any) -> list[_Series]:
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
    series = []
    for words, values in groups:
        norm = (LogNorm if log else Normalize)(*_value_range(values))
        panels = [figure.add_subplot(rows, columns, next(places)) for _ in rasters]
        for panel, raster, part in zip(panels, rasters, np.hsplit(values, starts), strict=True):
            x, y = raster.axes.values()
            frames = part.reshape(-1, len(y), len(x))
            image = _draw_map(panel, raster, frames[0], norm)
            series.append((image.set_data, frames))
            panel.set_title(", ".join(filter(None, [*words, raster.plane])))
        figure.colorbar(image, ax=panels, shrink=0.9)
    return series


def _shape(raster: Raster) -> float:
    """The height of a raster in a plane, divided by its width."""
    x, y = raster.axes.values()
    return float(np.ptp(y) / np.ptp(x))


def _draw_map(panel: Any, raster: Raster, values: Array, norm: Any) -> Any:
    """Draw the values on one raster with any edges of cells, and return the image."""
    from matplotlib.collections import LineCollection

    (across, x), (upward, y) = raster.axes.items()
    image = panel.imshow(
        values,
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
