"""The mass matrix and the operator, linear or not, from UFL."""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch

from dolfrac.algebra.matrix import Blocks, Matrix
from dolfrac.checks import Array
from dolfrac.model.cached import Cached, inputs_of
from dolfrac.model.forms import VERTEX_RULE, require_form
from dolfrac.model.unknowns import Unknowns
from dolfrac.parallel import anywhere, require_finite


def parse_operator(V: fem.FunctionSpace, operator: Any) -> tuple[ufl.Form, Any, Any]:
    """Return (form, u, load): u is None if the form is bilinear; `load` joins the source."""
    trial, test = ufl.TrialFunction(V), ufl.TestFunction(V)
    if operator is None:
        if V.element.basix_element.discontinuous:
            raise ValueError("V is discontinuous, so it needs an operator with facet terms")
        return ufl.inner(ufl.grad(trial), ufl.grad(test)) * ufl.dx, None, None
    if isinstance(operator, ufl.Form):
        require_form(V, "operator", operator, 2)
        form = operator
    elif callable(operator) and not isinstance(operator, ufl.core.expr.Expr):
        u = fem.Function(V)
        residual = operator(u, test)
        if not isinstance(residual, ufl.Form):
            raise TypeError(f"operator(u, v) must return a UFL form, got {residual!r}")
        require_form(V, "operator(u, v)", residual, 1)
        if u not in residual.coefficients():
            raise ValueError("operator(u, v) does not depend on u")
        form = ufl.replace(residual, {u: trial})
        if not _is_affine(residual, u, trial):
            return residual, u, None
    else:
        raise TypeError(f"operator must be a UFL form or a function of (u, v), got {operator!r}")
    try:
        return ufl.lhs(form), None, ufl.rhs(form)
    except (ArityMismatch, ValueError) as error:
        raise ValueError(
            "operator is not linear in its trial function; pass a function (u, v) -> form"
        ) from error


def _is_affine(residual: ufl.Form, u: fem.Function, trial: Any) -> bool:
    # A switch such as conditional(u > 0, 1, 0) has the derivative zero, so it is looked for.
    switches = ufl.algorithms.analysis.extract_type(
        expand_derivatives(residual), ufl.classes.Condition
    )
    if any(u in ufl.algorithms.extract_coefficients(switch) for switch in switches):
        return False
    return u not in expand_derivatives(ufl.derivative(residual, u, trial)).coefficients()


class Matrices:
    """Assembles all matrices of a problem on the sparsity pattern of its operator. Collective."""

    def __init__(self, unknowns: Unknowns, operator: ufl.Form, storage: Any) -> None:
        self.unknowns, V = unknowns, unknowns.V
        self._storage, self._test = storage, ufl.TestFunction(V)
        self._mass = storage * ufl.inner(ufl.TrialFunction(V), self._test) * ufl.dx
        self._operator, self._compiled = operator, fem.form(operator)

    @cached_property
    def _pattern(self) -> Any:
        everywhere = any(
            integral.integral_type() == "cell" and integral.subdomain_id() == "everywhere"
            for integral in self._operator.integrals()
        )
        covering = self._compiled if everywhere else fem.form(self._operator + self._mass)
        pattern = fem.create_sparsity_pattern(covering)
        pattern.finalize()
        return pattern

    def release(self) -> None:
        """Free the pattern, which weighs as much as a matrix. The next assembly builds it again."""
        self.__dict__.pop("_pattern", None)

    def operator(self) -> Blocks:
        """The operator, or its Jacobian, for the current values of its coefficients."""
        return self.unknowns.assemble_matrix(
            self._operator, self._compiled, self._pattern, "operator"
        )

    def mass(self, kind: str) -> Cached[Blocks]:
        """The consistent or the lumped mass matrix."""
        form = self._mass
        if kind == "lumped":
            ones = (
                ufl.as_tensor(np.ones(self._test.ufl_shape).tolist()) if self._test.ufl_shape else 1
            )
            form = self._storage * ufl.inner(ones, self._test) * ufl.dx(metadata=VERTEX_RULE)
        compiled, unknowns = fem.form(form), self.unknowns

        def consistent() -> Blocks:
            blocks = unknowns.assemble_matrix(form, compiled, self._pattern, "storage")
            if anywhere(unknowns.comm, (blocks.free.diagonal <= 0).any()):
                raise ValueError("storage must be positive, but it gives a mass ≤ 0")
            return blocks

        def lumped() -> Blocks:
            diagonal = unknowns.assemble_vector(form, compiled)
            require_finite(unknowns.comm, "storage", diagonal)
            if unknowns.V.element.basix_element.degree > 1:
                raise ValueError(
                    "lumping by vertex quadrature gives a zero mass to the unknowns of degree "
                    f"{unknowns.V.element.basix_element.degree} that are not on vertices; use "
                    "degree 1, or mass='consistent' with projection='l2'"
                )
            if anywhere(unknowns.comm, (diagonal <= 0).any()):
                raise ValueError("storage must be positive, but it gives a lumped mass ≤ 0")
            return unknowns.diagonal_matrix(diagonal)

        return Cached(unknowns.comm, inputs_of(form), lumped if kind == "lumped" else consistent)


class NonlinearOperator:
    """N(u) and its Jacobian, for the current values of the other coefficients. Collective."""

    def __init__(self, form: ufl.Form, u: fem.Function, matrices: Matrices) -> None:
        self._form, self._compiled, self._u, self._matrices = form, fem.form(form), u, matrices

    def residual(self, state: Array) -> Array:
        """N(u)."""
        self._matrices.unknowns.fill(self._u, state)
        return self._matrices.unknowns.assemble_vector(self._form, self._compiled)

    def jacobian(self, state: Array) -> Matrix:
        """N'(u) on the free unknowns."""
        self._matrices.unknowns.fill(self._u, state)
        return self._matrices.operator().free
