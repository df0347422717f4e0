"""The error in space of a fit: refining for its sensors, or else checking what the mesh does."""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from dolfrac.algebra.options import parse_options
from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.inverse.misfit import Experiment
from dolfrac.inverse.result import Optimum
from dolfrac.methods.base import Method
from dolfrac.model.discretisation import Discretisation
from dolfrac.refinement.estimate import comparable_method
from dolfrac.refinement.loop import Refinement
from dolfrac.refinement.refine import Refine
from dolfrac.refinement.spaces import finer, memory_fraction
from dolfrac.refinement.time_error import TimeSolver
from dolfrac.solution import Solution

# The start may be far from the optimum, so the first space is only this good, and this large.
_ROUGH_RTOL = 0.01
_ROUGH_UNKNOWNS = 20_000
# The optimum moves less each time, so the space settles within this many fits.
_MOST_FITS = 8
# Readings differ by up to this many times the tolerance in time, even where the mesh is exact.
_TIME_NOISE = 10.0
# Fixed steps repeat their readings to about this.
_NOISE_OF_STEPS = 1e-10


def fit_with_refinement(
    experiment: Experiment,
    refine: Refine,
    optimise: Callable[[Experiment], Optimum],
    progress: bool,
) -> tuple[Experiment, Optimum]:
    """Refine and optimise in turn, until the space is good at its own optimum. Collective.

    `optimise` starts from the present values of the controls, and leaves them at the optimum.
    """
    rough = dataclasses.replace(
        refine,
        rtol=max(refine.rtol, _ROUGH_RTOL),
        max_unknowns=int(min(refine.max_unknowns or math.inf, _ROUGH_UNKNOWNS)),
    )
    refinement = _refinement(experiment, refine, progress)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = _refinement(experiment, rough, progress).run(must_converge=False).result
    iterations = 0
    for _ in range(_MOST_FITS):
        discretisation = result.system.discretisation
        fitted = experiment.restated(
            discretisation, experiment.how["method"] or _tight(result.method)
        )
        optimum = optimise(fitted)
        iterations += optimum.iterations
        result = refinement.run().result
        if result.system.discretisation.unknowns.V is discretisation.unknowns.V:
            return fitted, optimum._replace(iterations=iterations)
    raise ConvergenceError(
        f"the optimum has needed a finer space after each of {_MOST_FITS} fits; give bounds, or "
        "start closer"
    )


def _refinement(experiment: Experiment, refine: Refine, progress: bool) -> Refinement:
    how = experiment.how
    original = experiment.discretisation
    options = parse_options(how["petsc_options"])
    solver = TimeSolver(
        original, np.unique(experiment.times), refine.rtol, how["method"], None, options
    )
    return Refinement(original, refine, solver, progress)


def _tight(method: Any) -> Method:
    """Finite differences need at least the default accuracy in time."""
    return type(method)(min(method.rtol, type(method)().rtol))


def shift_by_mesh(experiment: Experiment, solution: Solution, optimum: Optimum) -> Array:
    """How far the next finer space would move the Constants, to first order. Collective.

    It is zero if there is no such space, or if it does not fit in memory or cannot be solved on.
    """
    # Whatever goes wrong here, the fit itself stands.
    with contextlib.suppress(Exception), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        space = finer(experiment.discretisation.definition)
        if space is not None and memory_fraction(space.definition.V) <= 1:
            method = comparable_method(solution.method)
            other = experiment.restated(Discretisation(space.definition), method)
            change = other.misfit(other.solve()) - experiment.misfit(solution)
            noise = _TIME_NOISE * getattr(method, "rtol", _NOISE_OF_STEPS)
            if np.linalg.norm(change) > noise * np.linalg.norm(experiment.target):
                return -optimum.response @ change
    return np.zeros(len(optimum.response))
