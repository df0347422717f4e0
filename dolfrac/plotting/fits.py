"""Pictures of fits: for each experiment the data and the model, with the residuals below.

Whole fields follow, at their last time, and then each fitted function beside its start.
"""

import functools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dolfrac.checks import Array
from dolfrac.inverse.experiment import Experiment, abscissae_of, curve_names, fields_in
from dolfrac.inverse.result import Fit
from dolfrac.model.space.fields import fields_of
from dolfrac.plotting.fields import sampled_functions
from dolfrac.plotting.rasters import can_draw

_MOST_COLUMNS = 3
# A longer legend would cover the curves.
_MOST_LABELS = 8
# An axis is logarithmic only if its values span this factor.
_WIDE = 30.0
# The readings are dots, which are small from this many on.
_CROWDED = 200
# Functions at knots are drawn at this many of them, which with their starts fill two rows of maps.
_MOST_KNOTS = 3
# The height of a row of panels for a fitted function, in inches. It leaves a map about square.
_ROW_HEIGHT = 3.0


class _Picture(NamedTuple):
    """The call that draws one fitted function into a part of a figure, and the size it needs."""

    draw: Callable[[Any], object]
    rows: int = 1
    columns: int = 1


def sampled_fit(fit: Fit, log: bool) -> Callable[[Any], None]:
    """Evaluate the fitted functions, and return the call that draws the whole fit. Collective."""
    pictures = []
    models = fit.model if isinstance(fit.solution, list) else [fit.model]
    curves = []
    for number, (experiment, model) in enumerate(zip(fit.experiments, models, strict=True)):
        unit = "" if experiment.sigma is None else " sigma"
        name = f"experiment {number}, " if len(models) > 1 else ""
        title = f"{name}misfit {fit.misfits[number]:.3g}{unit}"
        if fields_in(experiment):
            last = int(abscissae_of(experiment).argmax())
            labelled = {"data": experiment.data[last], "model": model[last]}
            pictures += _of_fields(f"{title}, t = {abscissae_of(experiment)[last]:g}", labelled)
        else:
            curves.append((title, experiment, model))
    for name, start, value, knots in zip(
        fit.names, fit.starts, fit.values, fit.knots, strict=False
    ):
        if knots is not None and not isinstance(value, list):
            pictures.append(_Picture(functools.partial(_draw_line, name, knots, start, value)))
        elif knots is not None:
            chosen = np.unique(np.linspace(0, len(knots) - 1, _MOST_KNOTS).round().astype(int))
            labelled = {
                f"{label} at knot {i} ({knots[i]:.3g})": functions[i]
                for label, functions in (("start", start), ("fit", value))
                for i in chosen
            }
            pictures += _of_fields(name, labelled)
        elif hasattr(value, "function_space"):
            pictures += _of_fields(name, {"start": start, "fit": value})
    if not (curves or pictures):
        raise ValueError(
            "this fit has only whole fields, on a mesh that plot cannot draw; use write"
        )
    return functools.partial(_draw_fit, curves, log, pictures)


def _of_fields(name: str, labelled: dict[str, Any]) -> list[_Picture]:
    """The picture of some Functions of one space, or none if their mesh cannot be drawn."""
    V = next(iter(labelled.values())).function_space
    if not can_draw(V.mesh):
        return []
    draw, fields = sampled_functions(name, labelled), len(fields_of(V))
    if V.mesh.topology.dim == 1:
        return [_Picture(draw, fields)]

    def with_title(figure: Any) -> None:
        draw(figure)
        figure.suptitle(name)

    # In 3D the slices of each Function fill a row.
    maps = fields * len(labelled) * (_MOST_COLUMNS if V.mesh.topology.dim == 3 else 1)
    return [_Picture(with_title, -(-maps // _MOST_COLUMNS), min(maps, _MOST_COLUMNS))]


def _draw_line(name: str, knots: Array, start: Array, values: Array, figure: Any) -> None:
    panel = figure.subplots()
    panel.plot(knots, start, "--", color="grey", label="start")
    panel.plot(knots, values, marker=".", label="fit")
    panel.set(xlabel="knots", ylabel=name)
    panel.legend(fontsize="small")


def _draw_fit(
    curves: list[tuple[str, Experiment, Array]], log: bool, pictures: list[_Picture], figure: Any
) -> None:
    """Draw experiments with their titles and models into an empty figure, and pictures below."""
    columns = min(len(curves), _MOST_COLUMNS)
    rows = -(-len(curves) // _MOST_COLUMNS)
    widest = max([columns, *(picture.columns for picture in pictures)])
    sizes = [4.8 * rows] * bool(curves) + [_ROW_HEIGHT * picture.rows for picture in pictures]
    figure.set_size_inches(6.4 if widest == 1 else 4.4 * widest, sum(sizes))
    if pictures:
        parts = figure.subfigures(len(sizes), height_ratios=sizes, squeeze=False)[:, 0]
        for picture, part in zip(pictures, parts[bool(curves) :], strict=True):
            picture.draw(part)
        figure = parts[0]
    if not curves:
        return
    grid = figure.add_gridspec(rows, columns)
    for number, (title, experiment, model) in enumerate(curves):
        heights = [3, 1] if experiment.frequencies is None else [3, 2, 2]
        own = grid[number].subgridspec(len(heights), 1, height_ratios=heights)
        panels = own.subplots(sharex=True)
        _draw_experiment(panels, experiment, model, log)
        panels[0].set_title(title)


def _draw_experiment(panels: Any, experiment: Experiment, model: Array, log: bool) -> None:
    """Draw one experiment. A spectrum is a Bode plot, with the magnitudes of its residuals."""
    is_spectrum = experiment.frequencies is not None
    order = np.argsort(abscissae_of(experiment))
    x = abscissae_of(experiment)[order]
    residuals = (experiment.data - model) / (1 if experiment.sigma is None else experiment.sigma)
    data, model, residuals = (
        array.reshape(len(x), -1)[order] for array in (experiment.data, model, residuals)
    )
    measured = np.flatnonzero(~np.isnan(data).all(axis=0))
    data, model, residuals = (array[:, measured] for array in (data, model, residuals))
    views = {"reading": (data, model)}
    if is_spectrum:
        phase = np.unwrap(np.angle(model), axis=0)
        with np.errstate(all="ignore"):
            phases = np.degrees([phase + np.angle(data / model), phase])
        views = {"magnitude": (np.abs(data), np.abs(model)), "phase in degrees": tuple(phases)}
        residuals = np.abs(residuals)

    dots = {"marker": "o", "markersize": 1.5 if data.size > _CROWDED else 3.5, "linestyle": ""}
    labels = [_shortened(curve_names(experiment)[i]) for i in measured]
    for panel, (name, (points, curves)) in zip(panels, views.items(), strict=False):
        panel.plot(x, points, label=labels if len(labels) > 1 else labels[0], **dots)
        # The curves take the colours of their dots.
        panel.set_prop_cycle(None)
        panel.plot(x, curves, linewidth=1, marker="_" if len(x) == 1 else "")
        panel.set_ylabel(name)
    panels[-1].plot(x, residuals, **dots)
    panels[-1].axhline(0, color="k", linewidth=0.5)
    residual = "|residual|" if is_spectrum else "residual"
    panels[-1].set(
        xlabel="ω" if is_spectrum else "t",
        ylabel=residual if experiment.sigma is None else f"{residual} / σ",
    )
    if _suits_logarithm(x):
        panels[0].set_xscale("log", nonpositive="mask")
    if log or (is_spectrum and _is_wide(np.abs(model))):
        panels[0].set_yscale("log", nonpositive="mask")
    if len(labels) <= _MOST_LABELS:
        panels[0].plot([], color="k", linewidth=1, label="model")
        panels[0].legend(fontsize="small")


def _is_wide(values: Array) -> bool:
    positive = values[values > 0]
    return bool(len(positive)) and positive.max() > _WIDE * positive.min()


def _suits_logarithm(x: Array) -> bool:
    """Whether sorted values are spread more evenly on a logarithmic axis than on a linear one."""
    if not _is_wide(x):
        return False
    positive = x[x > 0]
    even = np.linspace(0, 1, len(positive))
    on_log, on_linear = (
        np.abs((axis - axis[0]) / np.ptp(axis) - even).mean()
        for axis in (np.log(positive), positive)
    )
    return bool(on_log < on_linear)


def _shortened(name: str) -> str:
    """The name of a curve, with each coordinate rounded to three digits."""
    return re.sub(r"-?\d+\.\d+(e[-+]\d+)?", lambda x: f"{float(x[0]):.3g}", name).replace(" ", ", ")
