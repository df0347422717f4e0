"""`fit`: check the arguments, choose an optimiser, and report."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt

from dolfrac import checks
from dolfrac.checks import Array, brief
from dolfrac.errors import ConvergenceError, warn, without_warnings
from dolfrac.inverse.bounds import keep_within_orders, parse_bounds
from dolfrac.inverse.constants import fit_constants
from dolfrac.inverse.experiment import Experiment, fields_in, table_of
from dolfrac.inverse.forward import Prediction
from dolfrac.inverse.functions import fit_functions
from dolfrac.inverse.meshes import fit_with_refinement, shift_by_mesh
from dolfrac.inverse.misfit import Misfit
from dolfrac.inverse.parameters import ON_ITS_OWN_MESH, Parameters
from dolfrac.inverse.result import USUAL_ITERATIONS, Fit, Optimum, entry_names
from dolfrac.methods.base import Method
from dolfrac.model.problem import Problem, definition_of
from dolfrac.parallel import collective, one_blas_thread, require_same
from dolfrac.refinement.refine import Refine, require_refine
from dolfrac.sensitivity.controls import Controls
from dolfrac.sensitivity.jacobian import require_adjoint

# PETSc counts in 32 bits.
_MOST_ITERATIONS = 10**9
# Estimates of the noise, and fits with them, settle within this many rounds.
_MOST_REWEIGHTINGS = 10
# A bias of this fraction of a standard error begins to matter beside it.
_MESH_FRACTION = 1 / 3

_NOT_WITH_REFINE = "is a PiecewiseLinear, and refine is for Constants alone; leave it out"


def fit(
    problem: Problem | Experiment | Sequence[Experiment],
    controls: Sequence[Any] | Mapping[str, Any],
    sensors: Any = None,
    times: npt.ArrayLike | None = None,
    data: Any = None,
    *,
    sigma: npt.ArrayLike | None = None,
    bounds: Sequence[Any] | Mapping[str, Any] | None = None,
    regularisation: str | None = None,
    weight: npt.ArrayLike | None = None,
    method: Method | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    max_iterations: int | None = None,
    progress: bool = True,
    refine: Refine | None = None,
    check_mesh: bool = True,
) -> Fit:
    """Fit Constants and Functions of a problem to measured readings, by least squares. Collective.

    It starts from the values that the controls have, and leaves them at the nearest optimum. After
    an error they are as they were. Each Function adds `weight` · ‖m - start‖² to the sum of
    squares. A `PiecewiseLinear` counts as one Function in all that follows.

    Args:
        problem: The problem. Or a list of `Experiment`, and then no `sensors`, `times`, `data` or
            `sigma`. A problem that several of them have is solved once for all.
        controls: A list of the problems' own Constants and Functions, or a dict that names them. A
            tuple of Constants, as from several meshes, is one control that starts from the first.
        sensors: As for `Solution.sample`, or None if the data are whole fields.
        times: The times of the readings, in any order.
        data: As for `Experiment`.
        sigma: The standard deviation of the noise: a number, or an array like `data`. Without it,
            it is estimated from the residuals: one value for all curves, and one for all spectra.
        bounds: For each control a pair (lower, upper), in which None leaves a side open. Or a dict
            of such pairs for some names.
        regularisation: The norm of the Functions, `"L2"` or `"H1"`. The default is H1 for a
            continuous one, and otherwise L2.
        weight: A positive number, or one for each Function. The default follows from `sigma`.
        method: As for `solve`.
        petsc_options: As for `solve`.
        max_iterations: The limit for the optimiser, for each weight that is tried. The default is
            100, and more where a Function has so many sensors that it takes cheaper iterations.
        progress: Whether a long fit shows a counter, as `solve` does.
        refine: A tolerance on the true error of the readings, which is then met at the optimum.
            The controls must be Constants, and the data those of sensors.
        check_mesh: Without `refine`, whether to solve once more at the optimum with the next
            degree, and to warn if that moves a Constant by over a third of its standard error.
            Whole fields have no such check.

    Raises:
        ValueError: If the input is invalid, or a Function is to be fitted without an adjoint.
        ConvergenceError: If the optimiser does not converge.
    """
    misfit = Misfit(_experiments(problem, sensors, times, data, sigma), method, petsc_options)
    comm = misfit.comm
    chosen = Parameters(comm, controls)
    functions = [member for member in chosen.groups if member.is_regularised]
    require_refine(comm, refine)
    with collective(comm):
        most = max_iterations
        if most is not None:
            most = checks.count("max_iterations", most, _MOST_ITERATIONS)
        if functions and refine is not None:
            fault = ON_ITS_OWN_MESH if functions[0].knots is None else _NOT_WITH_REFINE
            raise ValueError(f"{functions[0].name} {fault}")
        if misfit.fields and refine is not None:
            raise ValueError("whole fields can be fitted only on their own mesh; leave out refine")
        if method is not None and not isinstance(method, Method):
            raise TypeError(
                f"method must be an instance such as Krylov() or L1(100), got {brief(method)}"
            )
        if functions:
            _require_adjoints(misfit)
        kind, weights = _penalty(len(functions), regularisation, weight, misfit.has_sigma)
    require_same(comm, "the options of fit", repr((most, kind, weights, bool(check_mesh), method)))
    limits = parse_bounds(chosen, bounds)
    by_model = chosen.by_model(misfit.models, needs_adjoint=bool(functions))
    for model, own in zip(misfit.models, by_model, strict=True):
        keep_within_orders(limits, chosen.vector(), model.discretisation, own)

    def optimise(misfit: Misfit) -> Optimum:
        if functions:
            optimum = fit_functions(misfit, chosen, by_model, limits, most, kind, weights)
        else:
            optimum = fit_constants(misfit, chosen, by_model, limits, most or USUAL_ITERATIONS)
        chosen.assign(optimum.vector)
        return optimum

    start = chosen.vector()
    reweighted = functools.partial(_with_estimated_noise, optimise)
    with chosen.restored_on_error(), one_blas_thread(), misfit.showing("fit", progress):
        if refine is None:
            optimum = reweighted(misfit)
        else:
            misfit, optimum = fit_with_refinement(misfit, refine, reweighted, progress)
        predictions = misfit.predict()
        _warn_of_result(misfit, misfit.of(predictions), chosen, optimum)
        if check_mesh and refine is None and len(optimum.response) and not misfit.fields:
            _warn_of_mesh(chosen, optimum, limits, shift_by_mesh(misfit, predictions, optimum))
        as_lists = isinstance(problem, list | tuple)
        return _result(misfit, predictions, chosen, start, optimum, as_lists)


def _experiments(problem: Any, sensors: Any, times: Any, data: Any, sigma: Any) -> list[Experiment]:
    arguments = {"sensors": sensors, "times": times, "data": data}
    if not isinstance(problem, Experiment | list | tuple):
        definition_of(problem)
        needed = arguments if data is None else {"times": times}
        if missing := [name for name, value in needed.items() if value is None]:
            raise TypeError(f"fit of a problem needs {' and '.join(missing)}")
        return [Experiment(problem, sensors, data, times=times, sigma=sigma)]
    experiments = [problem] if isinstance(problem, Experiment) else list(problem)
    if not experiments or not all(isinstance(each, Experiment) for each in experiments):
        raise TypeError(f"fit takes a Problem or a list of Experiment, got {brief(problem)}")
    arguments["sigma"] = sigma
    if given := [name for name, value in arguments.items() if value is not None]:
        raise TypeError(f"give {' and '.join(given)} to each Experiment, and not to fit")
    return experiments


def _require_adjoints(misfit: Misfit) -> None:
    for model in misfit.models:
        if model.periodic:
            raise ValueError(
                "fitting a Function needs an adjoint, and a spectrum has none yet; fit Constants, "
                "or curves in time alone"
            )
        for sensors in model.sensors:
            require_adjoint(sensors, "fitting a Function")
    if misfit.needs_noise:
        raise ValueError("fitting a Function needs sigma for all experiments, or for none")


def _with_estimated_noise(optimise: Callable[[Misfit], Optimum], misfit: Misfit) -> Optimum:
    """Iteratively reweighted least squares, where unknown noise decides how experiments count."""
    iterations = 0
    for _ in range(_MOST_REWEIGHTINGS):
        optimum = optimise(misfit)
        iterations += optimum.iterations
        if not misfit.needs_noise:
            return optimum
        with without_warnings():
            left = misfit.of(misfit.predict())
        if misfit.estimate_noise(left, len(optimum.covariance)):
            return optimum._replace(iterations=iterations)
    raise ConvergenceError(
        f"the noise of the experiments without sigma has not settled after {_MOST_REWEIGHTINGS} "
        "fits; give each a sigma"
    )


def _penalty(
    functions: int, kind: Any, weight: Any, has_sigma: bool
) -> tuple[str | None, Array | None]:
    if not functions:
        if kind is not None or weight is not None:
            raise ValueError("regularisation and weight are for Functions, and no control is one")
        return None, None
    if kind is not None:
        kind = kind.upper() if isinstance(kind, str) else kind
        checks.choice("regularisation", kind, ("L2", "H1"))
    if weight is None:
        if not has_sigma:
            raise ValueError(
                "fitting a Function needs sigma, from which its weight follows, or a weight"
            )
        return kind, None
    weights = checks.real_array("weight", weight)
    if weights.shape not in ((), (functions,)) or weights.min() <= 0:
        raise ValueError(
            f"weight must be a positive number, or one for each Function, got {weights.tolist()}"
        )
    return kind, np.broadcast_to(weights, functions)


def _names_of_constants(controls: Controls) -> list[str]:
    constants = (group.members[0] for group in controls.groups if not group.is_regularised)
    return [name for member in constants for name in entry_names(member.name, member.array.shape)]


def _warn_of_mesh(controls: Controls, optimum: Optimum, bounds: Array, shift: Array) -> None:
    places = np.r_[tuple(member.place for member in controls.groups if not member.is_regularised)]
    shift = np.clip(shift, *controls.comm.bcast((bounds - optimum.vector)[:, places]))
    errors = np.sqrt(optimum.covariance.diagonal())
    moved = [
        f"{name} by {change:.2g}, beside a standard error of {error:.2g}"
        for name, change, error in zip(_names_of_constants(controls), shift, errors, strict=True)
        if abs(change) > _MESH_FRACTION * error
    ]
    if moved:
        warn(
            f"the fit depends on the mesh: a finer space would move {', and '.join(moved)}; pass "
            "refine=dolfrac.Refine() or a finer mesh, or check_mesh=False to skip this check"
        )


def _warn_of_result(misfit: Misfit, left: Array, controls: Controls, optimum: Optimum) -> None:
    names = _names_of_constants(controls)
    if optimum.weight is None:
        misfit.warn_of_poor_start(left)
    if confounded := [name for name, is_so in zip(names, optimum.confounded, strict=True) if is_so]:
        fault = "tell apart" if len(confounded) > 1 else "determine"
        warn(f"the data cannot {fault} {' and '.join(confounded)}; fix one, or add other readings")
    if optimum.weight is None:
        misfit.warn_if_poor(misfit.norm(left) ** 2, "its standard errors are too small")


def _result(
    misfit: Misfit,
    predictions: list[Prediction],
    controls: Controls,
    start: Array,
    optimum: Optimum,
    as_lists: bool,
) -> Fit:
    constants = [member for member in controls.groups if not member.is_regularised]
    spread = np.zeros(controls.size)
    if controls.comm.rank == 0 and constants:
        spread[np.r_[tuple(member.place for member in constants)]] = np.sqrt(
            optimum.covariance.diagonal()
        )
    values: Any = [member.shaped(optimum.vector) for member in controls.groups]
    errors: Any = [
        None if member.is_regularised else member.shaped(spread) for member in controls.groups
    ]
    if all(isinstance(value, float) for value in values):
        values = np.array(values)
        errors = np.array(errors)

    experiments = misfit.experiments
    readings = misfit.by_experiment([prediction.readings for prediction in predictions])
    model, residuals = [], []
    for table, each in zip(readings, experiments, strict=True):
        data, fields = table_of(each), fields_in(each)
        as_given: Any = fields.functions if fields else np.asarray
        model.append(as_given(table.reshape(data.shape)))
        residuals.append(as_given(data - table.reshape(data.shape)))
    solutions = misfit.by_experiment([[p.solution] * len(p.readings) for p in predictions])
    weighted = misfit.of(predictions)
    plain = weighted / misfit.weights
    misfits = [
        misfit.root_mean_square(plain if each.sigma is None else weighted, [number])
        for number, each in enumerate(experiments)
    ]
    return Fit(
        values=values,
        errors=errors,
        covariance=optimum.covariance,
        residuals=residuals if as_lists else residuals[0],
        misfit=misfit.root_mean_square(weighted if misfit.has_sigma else plain),
        weight=optimum.weight,
        iterations=optimum.iterations,
        solution=solutions if as_lists else solutions[0],
        names=[member.name for member in controls.groups],
        model=model if as_lists else model[0],
        misfits=np.array(misfits),
        experiments=experiments,
        starts=[group.shaped(start) for group in controls.groups],
        knots=[group.knots for group in controls.groups],
    )
