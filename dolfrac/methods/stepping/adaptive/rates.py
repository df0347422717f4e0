"""The time derivatives Pⱼ(∂ₜ)u between the stages, for a run that is to give them to its tolerance.

They are interpolated from the stages. A step can be exact for u and far too long for that: u = t²
has the derivative t^(2 - α). So a step that holds a reading is kept short beside the age of its
interval, and the companion measures the error that is left.
"""

import numpy as np

from dolfrac.checks import Array
from dolfrac.methods.stepping.adaptive.equations import CollocationScheme
from dolfrac.methods.stepping.norms import FieldNorms
from dolfrac.scalar.schemes.scheme import lagrange_weights

# On a step of x times the age, s stages interpolate a power of the age to about (x/2)ˢ.
_RELATIVE_LENGTH = 2.0


def short_step(age: float, degree: int, rtol: float) -> float:
    """The longest step that gives the derivatives to rtol, at an age since the last breakpoint."""
    return age * min(_RELATIVE_LENGTH * rtol ** (1 / degree), 1 / 2)


def length_for_rates(length: float, ahead: float, age: float, degree: int, rtol: float) -> float:
    """A length up to this one, of a step that is short if it reaches a reading.

    The reading lies `ahead` of the step's start, and has that `age` since the last breakpoint.
    """
    short = short_step(age, degree, rtol)
    return min(length, max(short, ahead - short / 2)) if length >= ahead else length


def rates_between(formula: CollocationScheme, rates: Array, place: float) -> Array:
    """The `derivative_terms` at a place from 0 to 1 in a step, from those at its stages."""
    return np.tensordot(lagrange_weights(formula.radau.stages, place), rates, axes=1)


def rate_error(
    formula: CollocationScheme, norms: FieldNorms, t: float, u: Array, rates: Array, better: Array
) -> float:
    """The largest error of a derivative in a field, over ‖P(∂ₜ)u‖ + |P(1/t)| ‖u‖. Collective.

    The second term serves near a steady state, where the derivative is a small difference.
    """
    count = formula.system.linear_terms
    kernels = formula.system.kernels[:count]
    symbols = np.abs([P.at(t).symbol(np.array(1 / t + 0j)) for P in kernels])
    sizes = norms(rates[:count]) + np.outer(symbols, norms(u[None])[0] + norms.floor)
    errors = norms(rates[:count] - better[:count]) / sizes
    return float(np.max(errors, where=formula.acts_on_field[:count], initial=0.0))
