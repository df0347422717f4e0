"""`fit`: check the arguments, choose an optimiser, and report."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt

from dolfrac import checks
from dolfrac.checks import Array, brief
from dolfrac.errors import warn
from dolfrac.inverse.constants import fit_constants
from dolfrac.inverse.functions import fit_functions
from dolfrac.inverse.meshes import fit_with_refinement, shift_by_mesh
from dolfrac.inverse.misfit import Experiment
from dolfrac.inverse.result import Fit, Optimum
from dolfrac.methods.base import Method, SpectralMethod
from dolfrac.model.discretisation import Discretisation
from dolfrac.model.problem import Problem
from dolfrac.parallel import collective, one_blas_thread, require_same
from dolfrac.refinement.refine import Refine, require_refine
from dolfrac.sensitivity.controls import Control, Controls, validate_controls
from dolfrac.sensitivity.jacobian import require_adjoint

# PETSc counts in 32 bits.
_MOST_ITERATIONS = 10**9
# A bias of this fraction of a standard error begins to matter beside it.
_MESH_FRACTION = 1 / 3


def fit(
    problem: Problem,
    controls: Sequence[Any],
    sensors: Any,
    times: npt.ArrayLike,
    data: npt.ArrayLike,
    *,
    sigma: npt.ArrayLike | None = None,
    bounds: Sequence[Any] | None = None,
    regularisation: str | None = None,
    weight: npt.ArrayLike | None = None,
    method: Method | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    max_iterations: int = 100,
    progress: bool = True,
    refine: Refine | None = None,
    check_mesh: bool = True,
) -> Fit:
    """Fit Constants and Functions of a problem to measured readings, by least squares. Collective.

    It starts from the values that the controls have, and leaves them at the nearest optimum. After
    an error they are as they were. Constants can be fitted in any problem. Functions need one that
    `Krylov` solves, and add `weight` · ‖m - start‖² to the sum of squares.

    Args:
        problem: The problem.
        controls: A list of its own Constants and Functions.
        sensors: As for `Solution.sample`.
        times: The times of the readings, in any order.
        data: An array of the shape that `sample` returns. A missing reading is NaN or masked.
        sigma: The standard deviation of the noise: a number, or an array like `data`. Without it,
            one value for all readings is estimated from the residuals.
        bounds: For each control a pair (lower, upper), in which None leaves a side open.
        regularisation: The norm of the Functions, `"L2"` or `"H1"`. The default is H1 for a
            continuous one, and otherwise L2.
        weight: A positive number, or one for each Function. The default follows from `sigma`.
        method: As for `solve`.
        petsc_options: As for `solve`.
        max_iterations: The limit for the optimiser, for each weight that is tried.
        progress: Whether a long fit shows a counter. It appears on rank 0, on a terminal only.
        refine: A tolerance on the true error of the readings, which is then met at the optimum.
            The controls must be Constants.
        check_mesh: Without `refine`, whether to solve once more at the optimum with the next
            degree, and to warn if that moves a Constant by over a third of its standard error.

    Raises:
        ValueError: If the input is invalid, or a Function is to be fitted without an adjoint.
        ConvergenceError: If the optimiser does not converge.
    """
    experiment = Experiment(
        problem, sensors, times, data, sigma, method=method, petsc_options=petsc_options
    )
    comm, discretisation = experiment.comm, experiment.discretisation
    chosen = Controls(comm, controls, discretisation.definition.transfer)
    functions = sum(member.is_function for member in chosen.members)
    require_refine(comm, refine)
    for member, given in zip(chosen.members, controls, strict=True):
        if member.is_function and (refine is not None or member.given is not given):
            raise ValueError(
                f"{member.name} is a Function, which can be fitted only on its own mesh; leave "
                "out refine, and pass the problem that it was written for"
            )
    with collective(comm):
        most = checks.count("max_iterations", max_iterations, _MOST_ITERATIONS)
        kind, weights = _penalty(functions, regularisation, weight, experiment.has_sigma)
    require_same(comm, "the options of fit", repr((most, kind, weights, bool(check_mesh))))
    limits = parse_bounds(discretisation, chosen, bounds)
    if functions:
        require_adjoint(discretisation, experiment.sensors, "fitting a Function")
        if method is not None and not isinstance(method, SpectralMethod):
            raise ValueError(
                f"fitting a Function needs an adjoint, and {method} has none yet; use Krylov"
            )
    validate_controls(
        chosen, discretisation, experiment.sensors, experiment.times, needs_adjoint=bool(functions)
    )

    def optimise(experiment: Experiment) -> Optimum:
        if functions:
            optimum = fit_functions(experiment, chosen, limits, most, kind, weights)
        else:
            optimum = fit_constants(experiment, chosen, limits, most)
        chosen.assign(optimum.vector)
        return optimum

    with chosen.restored_on_error(), one_blas_thread(), experiment.showing("fit", progress):
        if refine is None:
            optimum = optimise(experiment)
        else:
            refine = dataclasses.replace(refine, sensors=sensors)
            experiment, optimum = fit_with_refinement(experiment, refine, optimise, progress)
        result = _report(experiment, chosen, optimum)
        if check_mesh and refine is None and len(optimum.response):
            shift = shift_by_mesh(experiment, result.solution, optimum)
            _warn_of_mesh(chosen, optimum, limits, shift)
        return result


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
    """One for each of their entries."""
    return [
        member.name + "".join(f"[{i}]" for i in index)
        for member in controls.members
        if not member.is_function
        for index in np.ndindex(member.array.shape)
    ]


def _warn_of_mesh(controls: Controls, optimum: Optimum, bounds: Array, shift: Array) -> None:
    places = np.r_[tuple(member.place for member in controls.members if not member.is_function)]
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


def _report(experiment: Experiment, controls: Controls, optimum: Optimum) -> Fit:
    solution = experiment.solve()
    misfit = experiment.misfit(solution)
    constants = [member for member in controls.members if not member.is_function]
    names = _names_of_constants(controls)
    if confounded := [name for name, is_so in zip(names, optimum.confounded, strict=True) if is_so]:
        fault = "tell apart" if len(confounded) > 1 else "determine"
        warn(f"the data cannot {fault} {' and '.join(confounded)}; fix one, or add other readings")
    if constants and optimum.weight is None:
        experiment.warn_if_poor(float(misfit @ misfit), "its standard errors are too small")

    spread = np.zeros(controls.size)
    if controls.comm.rank == 0 and constants:
        spread[np.r_[tuple(member.place for member in constants)]] = np.sqrt(
            optimum.covariance.diagonal()
        )
    values: Any = [member.shaped(optimum.vector) for member in controls.members]
    errors: Any = [
        None if member.is_function else member.shaped(spread) for member in controls.members
    ]
    if all(isinstance(value, float) for value in values):
        values = np.array(values)
        errors = np.array(errors)
    residuals = -misfit / experiment.weights
    return Fit(
        values=values,
        errors=errors,
        covariance=optimum.covariance,
        residuals=experiment.spread(residuals, np.nan),
        misfit=float(np.sqrt(np.mean((misfit if experiment.has_sigma else residuals) ** 2))),
        weight=optimum.weight,
        iterations=optimum.iterations,
        solution=solution,
    )


# An order stays this far from an end that its range leaves out.
_OFF_THE_END = 1e-3


def parse_bounds(discretisation: Discretisation, controls: Controls, given: Any) -> Array:
    """The lower and the upper limits of the vector of controls, in two rows. Collective."""
    members = controls.members
    with collective(controls.comm):
        pairs = [None] * len(members) if given is None else given
        if not hasattr(pairs, "__len__") or len(pairs) != len(members):
            raise ValueError(
                f"bounds must be a list with a pair (lower, upper) for each of the {len(members)} "
                f"controls, got {brief(given)}"
            )
        limits = [
            _limits(f"bounds[{i}]", *both)
            for i, both in enumerate(zip(members, pairs, strict=True))
        ]
    require_same(controls.comm, "bounds", *limits)
    rows = [
        np.broadcast_to(pair, (2, m.array.size))[:, : m.size]
        for m, pair in zip(members, limits, strict=True)
    ]
    return _within_orders(discretisation, controls, np.hstack(rows))


def _within_orders(discretisation: Discretisation, controls: Controls, bounds: Array) -> Array:
    """A control that is an order keeps to the range of one."""
    start = controls.vector()
    for derivative in discretisation.derivatives:
        for order, riemann_liouville, _ in derivative.order.summands:
            most = 1 - _OFF_THE_END if riemann_liouville else derivative.highest_order
            for place in (member.place for member in controls.members if member.given is order):
                limits = np.minimum(start[place], _OFF_THE_END), np.maximum(start[place], most)
                bounds[:, place] = bounds[:, place].clip(*limits)
    return bounds


def _limits(name: str, control: Control, pair: Any) -> Array:
    """Two rows, with a column for each entry of a Constant, or one for a whole Function."""
    shape = () if control.is_function else control.array.shape
    try:
        lower, upper = (None, None) if pair is None else pair
        given = -np.inf if lower is None else lower, np.inf if upper is None else upper
        limits = np.array(
            [np.broadcast_to(np.asarray(x, dtype=float), shape).ravel() for x in given]
        )
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be a pair (lower, upper) of numbers or None, got {brief(pair)}"
        ) from None
    if not (limits[0] < limits[1]).all():
        raise ValueError(f"{name} must have its lower limit below its upper, got {brief(pair)}")
    values = control.array.ravel()
    outside = ~((limits[0] <= values) & (values <= limits[1]))
    if outside.any():
        raise ValueError(
            f"{control.name} starts at {values[outside][0]:g}, outside its bounds {brief(pair)}"
        )
    return limits
