"""What `fit` returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dolfrac.checks import Array
from dolfrac.inverse.experiment import Experiment, readings_in

# From this correlation on, fixing one Constant would more than halve the error of the other.
_STRONG = 0.87

USUAL_ITERATIONS = 100
"""The Gauss-Newton method converges within this many iterations, if it does at all."""


class Optimum(NamedTuple):
    """What an optimiser has found. All but the vector is the same on all ranks."""

    vector: Array
    covariance: Array
    """The covariance of the entries of the Constants."""
    confounded: Array
    """True at the entries of the Constants that the data cannot tell apart."""
    iterations: int
    response: Array
    """The derivatives of the entries of the Constants by the weighted data."""
    weight: Any = None


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `fit`, the same on every rank. It prints as a table.

    After a fit to a list of experiments, `model`, `residuals` and `solution` are lists with an
    entry for each.

    Attributes:
        values: For each control a float, an array or a copy of the Function, and for a
            `PiecewiseLinear` a copy of its `values`. If all are scalar Constants this is an array,
            and otherwise a list.
        errors: The standard errors, laid out like `values`. A Function or a `PiecewiseLinear` has
            None, and a number that the data leave open has infinity.
        covariance: The covariance of all entries of the Constants, in their order.
        residuals: The data less the model, in the shape of the data. A missing reading has NaN.
            For whole fields, this and `model` are a Function for each time.
        misfit: The root mean square of the residuals, in units of `sigma` if that was given. If the
            noise of some experiments had to be estimated to weigh them against others, it is in
            units of that estimate.
        weight: The regularisation weight: None without a Function, and an array for several.
        iterations: The number of iterations of the optimiser.
        solution: The solution at the optimum. A spectrum has None.
        names: The names of the controls.
        model: The readings of the model at the optimum, in the shape of the data.
        misfits: For each experiment the root mean square of its residuals, in units of its `sigma`
            if it has one.
        experiments: The experiments.
        starts: For each control, the value from which the fit started.
        knots: For each control its knots, or None if it is no `PiecewiseLinear`.
    """

    values: Any
    errors: Any
    covariance: Array
    residuals: Any
    misfit: float
    weight: Any
    iterations: int
    solution: Any
    names: Sequence[str] = ()
    model: Any = None
    misfits: Any = ()
    experiments: Sequence[Experiment] = ()
    starts: Sequence[Any] = ()
    knots: Sequence[Array | None] = ()

    def __repr__(self) -> str:
        names = self.names or [f"controls[{number}]" for number in range(len(self.values))]
        controls = [("control", "value", "error")]
        constants = []
        for name, value, error in zip(names, self.values, self.errors, strict=True):
            if error is None:
                is_line = isinstance(value, list | np.ndarray)
                controls.append((name, "a PiecewiseLinear" if is_line else "a Function", ""))
                continue
            labels = entry_names(name, np.shape(value))
            constants += labels
            entries = zip(labels, np.ravel(value), np.ravel(error), strict=True)
            controls += [(label, f"{x:.6g}", f"± {spread:.2g}") for label, x, spread in entries]

        experiments = [("experiment", "readings", "misfit")]
        for number, (each, misfit) in enumerate(zip(self.experiments, self.misfits, strict=True)):
            unit = "" if each.sigma is None else " sigma"
            experiments.append((str(number), str(readings_in(each)), f"{misfit:.3g}{unit}"))

        title = f"Fit with the misfit {self.misfit:.3g} after {self.iterations} iterations"
        if self.weight is not None:
            title += ", and the weight " + ", ".join(f"{x:.3g}" for x in np.ravel(self.weight))
        parts = [title, _table(controls), _table(experiments), *self._correlations(constants)]
        return "\n\n".join(parts)

    def _correlations(self, names: list[str]) -> list[str]:
        with np.errstate(all="ignore"):
            errors = np.sqrt(self.covariance.diagonal())
            correlations = self.covariance / np.outer(errors, errors)
        rows = [
            (f"{names[i]} and {names[j]}", f"{correlations[i, j]:+.3f}")
            for i, j in np.argwhere(np.triu(np.abs(correlations) > _STRONG, 1))
        ]
        return [_table([("strong correlations", ""), *rows])] if rows else []


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """A name for each entry of a Constant, such as `k[0][1]`."""
    return [name + "".join(f"[{i}]" for i in index) for index in np.ndindex(shape)]


def _table(rows: Sequence[tuple[str, ...]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
