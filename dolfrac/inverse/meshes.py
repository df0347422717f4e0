"""The error in space of a fit: refining for its sensors, or else checking what the mesh does."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError, without_warnings
from dolfrac.inverse.forward import ForwardModel, Prediction
from dolfrac.inverse.misfit import Misfit, noise_of
from dolfrac.inverse.result import Optimum
from dolfrac.methods.base import Method
from dolfrac.model.discretisation import Discretisation
from dolfrac.refinement.estimate import better_space, comparable_method
from dolfrac.refinement.loop import Refinement
from dolfrac.refinement.refine import Refine

# The start may be far from the optimum, so the first space is only this good, and this large.
_ROUGH_RTOL = 0.01
_ROUGH_UNKNOWNS = 20_000
# The optimum moves less each time, so the space settles within this many fits.
_MOST_FITS = 8
# Readings differ by up to this many times the tolerance in time, even where the mesh is exact.
_TIME_NOISE = 10.0


def fit_with_refinement(
    misfit: Misfit, refine: Refine, optimise: Callable[[Misfit], Optimum], progress: bool
) -> tuple[Misfit, Optimum]:
    """Refine and optimise in turn, until each space is good at the optimum. Collective.

    `optimise` starts from the present values of the controls, and leaves them at the optimum.
    """
    rough = dataclasses.replace(
        refine,
        rtol=max(refine.rtol, _ROUGH_RTOL),
        max_unknowns=int(min(refine.max_unknowns or math.inf, _ROUGH_UNKNOWNS)),
    )
    refinements = [_refinement(model, refine, progress) for model in misfit.models]
    with without_warnings():
        results = [
            _refinement(model, rough, progress).run(must_converge=False).result
            for model in misfit.models
        ]
    iterations = 0
    for _ in range(_MOST_FITS):
        models = [
            model.restated(result.system.discretisation, model.method or _tight(result.method))
            for model, result in zip(misfit.models, results, strict=True)
        ]
        fitted = misfit.restated(models)
        optimum = optimise(fitted)
        iterations += optimum.iterations
        results = [refinement.run().result for refinement in refinements]
        spaces = [result.system.discretisation.unknowns.V for result in results]
        if all(V is model.problem.V for V, model in zip(spaces, models, strict=True)):
            return fitted, optimum._replace(iterations=iterations)
    raise ConvergenceError(
        f"the optimum has needed a finer space after each of {_MOST_FITS} fits; give bounds, or "
        "start closer. If a control is the place of a jump, smooth the jump, as with tanh"
    )


def _refinement(model: ForwardModel, refine: Refine, progress: bool) -> Refinement:
    refine = dataclasses.replace(refine, sensors=model.all_sensors())
    return Refinement(model.discretisation, refine, model.solver(refine.rtol), progress)


def _tight(method: Any) -> Method:
    """The method with at least its default accuracy in time, which finite differences need."""
    return type(method)(min(method.rtol, type(method)().rtol))


def shift_by_mesh(misfit: Misfit, predictions: list[Prediction], optimum: Optimum) -> Array:
    """How far better spaces would move the Constants, to first order. Collective."""
    on_finer = [_on_finer_space(*pair) for pair in zip(misfit.models, predictions, strict=True)]
    change = misfit.of(on_finer) - misfit.of(predictions)
    noise = _TIME_NOISE * noise_of(predictions) * np.linalg.norm(misfit.target)
    if noise < np.linalg.norm(change) < np.inf:
        return -optimum.response @ change
    return np.zeros(len(optimum.response))


def _on_finer_space(model: ForwardModel, prediction: Prediction) -> Prediction:
    """The prediction on a finer space, or the given one if there is none or its solve fails.

    A lack of memory counts as a failure.
    """
    # Whatever goes wrong here, the fit itself stands.
    with contextlib.suppress(Exception), without_warnings():
        space = better_space(model.discretisation, model.all_sensors(), model.abscissae[-1])
        if space is not None:
            method = comparable_method(prediction.method)
            other = model.restated(Discretisation(space), method)
            return other.predict().readings_alone()
    return prediction
