"""Recognising the structure of a form: affine in u, a mass matrix, or a plain sum of squares.

An operator that is not recognised as semidefinite has its matrix tested, which costs a
factorisation.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.corealg.traversal import traverse_unique_terminals

from dolfrac.model.space.fields import fields_of
from dolfrac.model.symbolic.numeric import constant_value, evaluate_tree, is_zero, scalar_tree
from dolfrac.model.symbolic.rewriting import substituted
from dolfrac.model.symbolic.separation import space_free


def is_affine(expression: Any, u: ufl.Coefficient, unknowns: list[Any]) -> bool:
    """Whether a form or expression is affine in u, with a slope that is free of all `unknowns`."""
    # A switch such as conditional(u > 0, 1, 0) has the derivative zero, so it is looked for.
    switches = extract_type(expand_derivatives(expression), classes.Condition)
    if any(u in extract_coefficients(switch) for switch in switches):
        return False
    direction = ufl.Coefficient(u.ufl_function_space())
    slope = expand_derivatives(ufl.derivative(expression, u, direction))
    return not set(unknowns) & set(extract_coefficients(slope))


def vanishes_with(expression: Any, u: ufl.Coefficient) -> bool:
    """Whether a form or expression that is affine in u is zero where u is.

    UFL's own check of linearity lets a vector have components without u, and tells u from conj(u).
    """
    at_zero = substituted(expand_derivatives(expression), {u: ufl.zero(*u.ufl_shape)})
    if isinstance(at_zero, ufl.Form):
        return all(is_zero(integral.integrand()) for integral in at_zero.integrals())
    return is_zero(at_zero)


def density_of(form: ufl.Form) -> Any:
    """ρ if the form is ρ · inner(u, v) over all cells, and otherwise None."""
    whole = all(
        (integral.integral_type(), integral.subdomain_id()) == ("cell", "everywhere")
        for integral in form.integrals()
    )
    if not whole or not is_diagonal(form):
        return None
    first, *others = (sum(entries) for entries in zip(*_diagonals(form), strict=True))
    return first if all(other == first for other in others) else None


def is_pointwise(form: ufl.Form) -> bool:
    """Whether a form has no derivative and no jump of u or v."""
    has_jumps = any("interior" in integral.integral_type() for integral in form.integrals())
    return not (has_jumps or _derivatives(form))


def is_diagonal(form: ufl.Form) -> bool:
    """Whether a form is Σᵢ ρᵢ uᵢ vᵢ."""
    if not is_pointwise(form):
        return False
    units = _units(form)
    return all(
        isinstance(_entry(form, integral, trial, test), classes.Zero)
        for integral in form.integrals()
        for i, trial in enumerate(units)
        for test in units[:i] + units[i + 1 :]
    )


def has_mass(form: ufl.Form) -> bool:
    """Whether some term of a form has no derivative of u or v."""
    zeros = {node: ufl.zero(*node.ufl_shape) for node in _derivatives(form)}
    return not substituted(expand_derivatives(form), zeros).empty()


def _derivatives(form: ufl.Form) -> list[Any]:
    gradients = extract_type(expand_derivatives(form), classes.Grad)
    return [node for node in gradients if extract_type(node, ufl.Argument)]


def _units(form: ufl.Form) -> list[Any]:
    shape = form.arguments()[0].ufl_shape
    rows = np.eye(math.prod(shape), dtype=int)
    return [ufl.as_tensor(row.reshape(shape).tolist()) if shape else ufl.as_ufl(1) for row in rows]


def _diagonals(form: ufl.Form) -> list[list[Any]]:
    return [[_entry(form, i, unit, unit) for unit in _units(form)] for i in form.integrals()]


def _entry(form: ufl.Form, integral: ufl.Integral, trial: Any, test: Any) -> Any:
    mapping = dict(zip(form.arguments(), (test, trial), strict=True))
    entry = substituted(expand_derivatives(integral.integrand()), mapping)
    return scalar_tree(entry) if trial.ufl_shape else entry


# A zero eigenvalue of a matrix with a unit diagonal comes out no lower than minus this.
_ROUNDING = 1e-14
_NEVER_NEGATIVE = (classes.Abs, classes.Exp, classes.Sqrt, classes.Cosh)
_KEEP_SIGN = (classes.Sum, classes.Product, classes.Division, classes.MinValue, classes.Conj)


Test = Callable[[], bool]
"""A question about the present values of Constants and Functions, with its work on UFL done."""


def sum_of_squares_test(form: ufl.Form) -> Test:
    """A test that each term is c · inner(A(u), A(v)), or a sum of such, with c ≥ 0 on this rank."""
    test, trial = form.arguments()
    return _all([_squares(integral.integrand(), trial, test) for integral in form.integrals()])


def _all(tests: list[Test]) -> Test:
    return lambda: all(test() for test in tests)


def _squares(integrand: Any, trial: Any, test: Any) -> Test:
    weights, factors = _factors(integrand)
    has_sign = _product_nonnegative(weights)
    ways = []
    if len(factors) == 1 and isinstance(factors[0], classes.Sum):
        terms = [_squares(term, trial, test) for term in factors[0].ufl_operands]
        ways.append(_all([has_sign, *terms]))
    of_constants = functools.cache(functools.partial(_semidefinite_test, factors, trial, test))
    if len(factors) == 1 and isinstance(factors[0], classes.Inner | classes.Dot):
        (left_weights, left), (right_weights, right) = map(_factors, factors[0].ufl_operands)
        weights = weights + left_weights + right_weights
        factors = left + right
    if len(factors) == 2 and not any(factor.ufl_free_indices for factor in factors):
        left, right = (substituted(factor, {trial: test}) for factor in factors)
        ways += [_product_nonnegative(weights)] if left == right else []
    ways.append(lambda: has_sign() and of_constants()())
    return lambda: any(way() for way in ways)


def _semidefinite_test(factors: list[Any], trial: Any, test: Any) -> Test:
    """A test that a product is ξ(v)ᵀ B ξ(u), with ξ = (u, ∇u) and one semidefinite B."""
    if not factors or any(factor.ufl_shape or factor.ufl_free_indices for factor in factors):
        return lambda: False
    leaves = {leaf for factor in factors for leaf in traverse_unique_terminals(factor)}
    if not all(map(space_free, leaves - {trial, test})):
        return lambda: False
    tree = scalar_tree(math.prod(factors))
    gradients = extract_type(tree, classes.Grad)
    if extract_type(tree, classes.Restricted) or not gradients <= {ufl.grad(trial), ufl.grad(test)}:
        return lambda: False
    count = math.prod(trial.ufl_shape)
    given = {}
    size = count + math.prod(ufl.grad(trial).ufl_shape)
    for argument, axes in [(test, (size, 1)), (trial, (1, size))]:
        for node, rows in zip(
            (argument, ufl.grad(argument)), np.split(np.eye(size), [count]), strict=True
        ):
            given[node] = rows.reshape(*node.ufl_shape, *axes)

    def is_semidefinite() -> bool:
        matrix = evaluate_tree(tree, given) + np.zeros((size, size))
        # u and ∇u have different units.
        scale = np.sqrt(np.abs(matrix.diagonal()) + np.finfo(float).tiny ** 0.5)
        scaled = (matrix + matrix.T) / np.outer(scale, scale)
        return bool(np.isfinite(scaled).all() and np.linalg.eigvalsh(scaled)[0] > -_ROUNDING)

    return is_semidefinite


def _factors(node: Any) -> tuple[list[Any], list[Any]]:
    """The factors of a product: those without a test or trial function, and those with."""
    if not extract_type(node, ufl.Argument):
        return [node], []
    operands = node.ufl_operands
    if isinstance(node, classes.Product | classes.Conj | classes.Division):
        parts = [_factors(operand) for operand in operands]
        return [w for weights, _ in parts for w in weights], [
            f for _, found in parts for f in found
        ]
    if isinstance(node, classes.ComponentTensor):
        # This is how UFL writes a scalar times a tensor.
        weights, found = _factors(operands[0])
        if (
            len(found) == 1
            and isinstance(found[0], classes.Indexed)
            and found[0].ufl_operands[1] == operands[1]
        ):
            return weights, [found[0].ufl_operands[0]]
    return [], [node]


def _product_nonnegative(weights: list[Any]) -> Test:
    if any(weight.ufl_shape or weight.ufl_free_indices for weight in weights):
        return lambda: False
    numbers = [scalar_tree(weight) for weight in weights if space_free(weight)]
    fields = [weight for weight in weights if not space_free(weight)]

    def is_nonnegative() -> bool:
        sign = math.prod(np.sign(evaluate_tree(number)) for number in numbers)
        return bool(sign >= 0) and all(map(_nonnegative, fields))

    return is_nonnegative


def _nonnegative(node: Any) -> bool:
    """Whether a scalar is surely ≥ 0 on this rank's cells."""
    operands = node.ufl_operands
    if node.ufl_shape or node.ufl_free_indices:
        return False
    if space_free(node):
        return constant_value(node)[0] >= 0
    if isinstance(node, fem.Function):
        # Any other element can dip below its entries.
        [field] = fields_of(node.function_space)
        has_nodes = not node.ufl_element().is_quadrature and field.has_usual_nodes
        return has_nodes and field.element.degree <= 1 and bool((node.x.array >= 0).all())
    if isinstance(node, classes.Indexed) and isinstance(operands[0], classes.SpatialCoordinate):
        mesh = ufl.domain.extract_unique_domain(node)
        straight = mesh.ufl_coordinate_element().degree == 1
        return straight and bool((mesh.ufl_cargo().geometry.x[:, int(operands[1][0])] >= 0).all())
    if isinstance(node, classes.Power):
        even = isinstance(operands[1], classes.ScalarValue) and float(operands[1]) % 2 == 0
        return even or _nonnegative(operands[0])
    if isinstance(node, classes.Conditional):
        return all(map(_nonnegative, operands[1:]))
    if isinstance(node, classes.MaxValue):
        return any(map(_nonnegative, operands))
    return isinstance(node, _NEVER_NEGATIVE) or (
        isinstance(node, _KEEP_SIGN) and all(map(_nonnegative, operands))
    )
