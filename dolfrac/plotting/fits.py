"""Pictures of fits: for each experiment the data and the model, with the residuals below."""

import re
from typing import Any

import numpy as np

from dolfrac.checks import Array
from dolfrac.inverse.experiment import Experiment, abscissae_of, curve_names
from dolfrac.inverse.result import Fit

_MOST_COLUMNS = 3
# A longer legend would cover the curves.
_MOST_LABELS = 8
# An axis is logarithmic only if its values span this factor.
_WIDE = 30.0
# The readings are dots, which are small from this many on.
_CROWDED = 200


def draw_fit(fit: Fit, log: bool, figure: Any) -> None:
    """Draw the data, the model and the residuals of each experiment into an empty figure."""
    count = len(fit.experiments)
    models = fit.model if isinstance(fit.model, list) else [fit.model]
    columns = min(count, _MOST_COLUMNS)
    rows = -(-count // columns)
    figure.set_size_inches(6.4 if count == 1 else 4.4 * columns, 4.8 * rows)
    grid = figure.add_gridspec(rows, columns)
    for number, (experiment, model) in enumerate(zip(fit.experiments, models, strict=True)):
        heights = [3, 1] if experiment.frequencies is None else [3, 2, 2]
        own = grid[number].subgridspec(len(heights), 1, height_ratios=heights)
        panels = own.subplots(sharex=True)
        _draw_experiment(panels, experiment, model, log)
        unit = "" if experiment.sigma is None else " sigma"
        name = f"experiment {number}, " if count > 1 else ""
        panels[0].set_title(f"{name}misfit {fit.misfits[number]:.3g}{unit}")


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
