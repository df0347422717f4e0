"""A band of frequencies that one shift serves, and the error of the basis at those frequencies.

As in a window of times, the error is the change of the solution since the basis was smaller.
Nothing here is collective: it runs on one rank, which tells the others.
"""

from typing import NamedTuple

import numpy as np

from dolfrac.checks import Array
from dolfrac.methods.stepfree.expansion import UNDERFLOW
from dolfrac.methods.stepfree.galerkin.projected_system import ProjectedSystem
from dolfrac.methods.stepfree.galerkin.residuals import (
    SearchDirection,
    finite_solutions,
    leading_residual,
)
from dolfrac.scalar.floats import ROUNDOFF

# The basis grows by the residuals at no more than this many frequencies of the band.
_SAMPLED = 12
# The dense systems of this many frequencies are solved at once.
_BATCH = 256
# One sample of the rounding can fall short of its effect by this factor.
_SAMPLING_MARGIN = 2.0
# A change within this many times the rounding is rounding.
_NOISY = 4.0
# The solution at ω is compared with the damped one at z = (i + this) ω.
_DAMPING = 0.01
# If it is this many times larger, then ω is within about 1e-10 of a pole.
_RESONANT = 1e8


class BandEstimate(NamedTuple):
    """The solution at each frequency of a band, with the relative errors of the worst field."""

    coefficients: Array
    errors: Array
    assembly: Array
    """The effect of the rounding of the assembled matrices."""
    noise: float
    """The largest effect of the rounding of the projection."""
    beyond_noise: float
    """The largest relative change since the smaller basis that `noise` does not explain."""


class PoleError(ValueError):
    """The error for a frequency ω at which T(iω) is singular."""

    @classmethod
    def at(cls, frequency: float) -> "PoleError":
        """The error for one frequency."""
        return cls(
            f"the frequency {frequency:.15g} is at a pole of the equation, where it has no "
            "periodic state: an undamped resonance, or 0 where nothing holds u in place; leave "
            "that frequency out, or add damping"
        )


def band_estimate(
    projected: ProjectedSystem, earlier_size: int, frequencies: Array
) -> BandEstimate:
    """The solution in a basis, which is compared with that in its first `earlier_size` vectors."""
    earlier = projected.leading(earlier_size)
    batches = np.split(frequencies, range(_BATCH, len(frequencies), _BATCH))
    parts = zip(*(_solved(projected, earlier, batch) for batch in batches), strict=True)
    y, change, of_projection, of_assembly = map(np.concatenate, parts)
    noise = _SAMPLING_MARGIN * of_projection + ROUNDOFF
    return BandEstimate(
        coefficients=y,
        errors=np.minimum(change + noise, 1).max(axis=1),
        assembly=np.minimum(of_assembly, 1).max(axis=1),
        noise=float(noise.max()),
        beyond_noise=float(np.where(change <= _NOISY * noise, 0, change).max()),
    )


def _solved(
    projected: ProjectedSystem, earlier: ProjectedSystem, frequencies: Array
) -> tuple[Array, Array, Array, Array]:
    """The coefficients, and by field their relative change and the effects of rounding."""
    z = 1j * frequencies
    y, samples = (part[..., 0, :] for part in projected.solve(z))
    norms = projected.field_norms(y) + UNDERFLOW
    damped = projected.solve(z + _DAMPING * frequencies, with_errors=False).y[:, 0]
    resonant = (norms > _RESONANT * (projected.field_norms(damped) + UNDERFLOW)).any(axis=1)
    singular = np.isfinite(damped).all(axis=1) & ~np.isfinite(y).all(axis=1)
    if (resonant | singular).any():
        raise PoleError.at(frequencies[resonant | singular][0])

    difference = y.copy()
    before = y if earlier is projected else earlier.solve(z, with_errors=False).y[:, 0]
    difference[:, : earlier.size] -= before
    change = np.nan_to_num(projected.field_norms(difference) / norms, nan=np.inf, posinf=np.inf)
    # The first sample of rounding has the precision of y, and the last the ordinary one.
    effects = np.nan_to_num(projected.field_norms(samples) / norms)
    return y, change, effects[0], effects[-1]


def next_direction(
    projected: ProjectedSystem, frequencies: Array, shift: complex
) -> tuple[SearchDirection, Array]:
    """The leading combination of the residuals, and the size of each field that it refers to."""
    places = np.unique(np.linspace(0, len(frequencies) - 1, _SAMPLED).astype(int))
    z = 1j * frequencies[places]
    y = finite_solutions(projected, z)
    norms = projected.field_norms(y[:, 0])
    sizes = norms.max(axis=0)
    smallest_field = np.where(norms > UNDERFLOW, norms / sizes, 1.0).min(axis=1)
    direction, _ = leading_residual(projected, z, y, 1 / smallest_field[:, None], sizes, shift)
    return direction, sizes
