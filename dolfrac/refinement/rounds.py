"""What two solutions of successive degrees on one mesh say of the error.

Their difference d measures the error of the lower. It is shared among the cells, as the
contributions c. If a cell's error falls like the power r of the resolution, and the higher degree
has raised that by the factor g, then c / (gʳ - 1) is left there in the higher solution.

A cell whose error has not been seen to fall may hold a layer that no degree resolves. A polynomial
then takes up only about the part of it that the layer takes of the cell. So there, c times the
ratio of their widths may be left.
"""

from typing import NamedTuple

import numpy as np

from dolfrac.algebra.options import Options
from dolfrac.checks import Array
from dolfrac.geometry.cells import cell_volumes
from dolfrac.geometry.subdivision import Subdivision
from dolfrac.model.space.fields import degree_of
from dolfrac.parallel import reduce
from dolfrac.refinement.comparison import Comparison
from dolfrac.refinement.indicators import MOST_LUCK, Contributions, contributions
from dolfrac.refinement.marking import SLOWEST_RATE, UNMEASURED_RATE, CellRates
from dolfrac.refinement.spaces import resolution, tail

# Rates are measured roughly, so what follows from them is taken this many times.
_SAFETY = 2.0


class PairEstimate(NamedTuple):
    """The relative errors of two solutions of successive degrees, from their difference.

    The arrays have an entry for each owned cell of the background mesh.
    """

    difference: float
    remainder: float
    """The error of the higher solution."""
    rounding: float
    """The part of the difference that only rounding accounts for."""
    power: int
    cell_errors: Array
    """Each cell's part of the lower solution's error to the `power`."""
    explained: Array
    """The `cell_errors` without the part that the contributions fail to account for."""
    cells: CellRates


def estimated(
    comparison: Comparison,
    gain: float,
    cuts: Subdivision,
    earlier: CellRates | None,
    time_error: float,
    options: Options,
) -> PairEstimate:
    """Estimate the error of two solutions from their difference. Collective.

    `gain` is the ratio of their resolutions, and `cuts` has their mesh within the background mesh.
    `time_error` is the relative error in time that each has.
    """
    V = comparison.results[0].system.discretisation.unknowns.V
    comm = comparison.finest.unknowns.comm
    degree = degree_of(V)
    difference, power = comparison.difference, comparison.power
    found = contributions(comparison, options)
    if V.mesh is not cuts.fine:
        found = Contributions.unknown(cuts.fine)
    parts = cuts.totals(found.errors)
    in_layers = cuts.totals(found.errors * found.cells_over_layers)
    volumes = cell_volumes(cuts.coarse)
    volume, explained, part_squares = reduce(comm, [volumes.sum(), parts.sum(), parts @ parts])

    # What neither they nor rounding nor the method in time account for may come from anywhere.
    measured = difference**power
    rounding = float(np.clip(measured - explained, 0, found.rounding))
    of_time = 2 * time_error * difference ** (power - 1)
    unexplained = max(measured - explained - rounding - of_time, 0)

    # At a given error, the difference between two degrees falls like 1/degree.
    shares = parts * (1 + unexplained / (explained or np.inf)) * (degree + 1) ** power
    resolutions = resolution(degree) / volumes ** (1 / V.mesh.topology.dim)
    cells = CellRates.unmeasured(shares, volumes, resolutions)
    if earlier is not None:
        cells = earlier.measured(cells, power)

    # No error falls faster than that of the best approximation.
    left = parts * tail(cells.rates.clip(max=degree + 1), gain) ** power
    has_fallen = (cells.levels > 0) & (cells.rates > SLOWEST_RATE)
    left = np.where(has_fallen, left, np.maximum(left, in_layers))
    left_sum, left_squares = reduce(comm, [left.sum(), left @ left])
    # What is left cancels as the contributions do, but no better than random numbers.
    cancelled = left_sum * measured / max(explained, measured, np.finfo(float).tiny)
    # The contributions come from a stationary problem, so the difference limits them.
    trusted = min(1, MOST_LUCK**power * measured / (part_squares**0.5 or 1))
    total = max(cancelled, trusted * left_squares**0.5)
    total += unexplained * tail(UNMEASURED_RATE, gain) ** power
    extrapolated = (parts ** (1 / power) + left ** (1 / power)) ** power
    return PairEstimate(
        difference=difference,
        remainder=_SAFETY * float(total ** (1 / power)),
        rounding=difference - max(measured - rounding, 0) ** (1 / power),
        power=power,
        cell_errors=extrapolated + unexplained * volumes / volume,
        explained=extrapolated,
        cells=cells,
    )


def rest_of_series(first: PairEstimate, second: PairEstimate, degree: int) -> float:
    """The sum of the differences after two successive ones, if they go on falling by their ratio.

    None fall more slowly than 1/degree, as they do at a logarithmic singularity.
    """
    ratio = min(second.difference / (first.difference or np.inf), degree / (degree + 1))
    return _SAFETY * (second.difference - second.rounding) * ratio / (1 - ratio)
