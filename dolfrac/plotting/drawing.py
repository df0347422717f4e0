"""Sampled fields in a figure, as curves or as maps."""

from typing import Any

import numpy as np

from dolfrac.checks import Array

_Rasters = dict[str, dict[str, Array]]
"""The sampled values, by the name of the field and then by the label of the time."""


def _is_whole(figure: Any) -> bool:
    """Whether a figure has a size of its own, and is no part of another."""
    return figure.figure is figure


def draw_curves(
    figure: Any, axes: dict[str, Array], fields: _Rasters, edges: Array | None, log: bool
) -> None:
    """Draw 1D fields, with a panel for each field and a curve for each label."""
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


def draw_maps(
    figure: Any, axes: dict[str, Array], fields: _Rasters, edges: Array | None, log: bool
) -> None:
    """Draw 2D fields, with a map for each field and label."""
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
