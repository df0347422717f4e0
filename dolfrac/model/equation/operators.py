"""The mass matrix and the operator, linear or not, from UFL."""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfrac.algebra.matrix import Blocks, Matrix
from dolfrac.checks import Array
from dolfrac.model.space.unknowns import Unknowns
from dolfrac.model.symbolic.cached import Cached, inputs_of
from dolfrac.model.symbolic.forms import compile_form
from dolfrac.parallel import anywhere, require_finite


class Matrices:
    """Assembles all matrices of a problem on the sparsity pattern of its operator. Collective."""

    def __init__(self, unknowns: Unknowns, operator: ufl.Form, storage: Any, dx: Any) -> None:
        self.unknowns, V = unknowns, unknowns.V
        self._storage, self._test, self._dx = storage, ufl.TestFunction(V), dx
        self._mass = storage * ufl.inner(ufl.TrialFunction(V), self._test) * dx
        self._operator, self._compiled = operator, compile_form("operator", operator)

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
            # These are the row sums. Values at the vertices would give no mass where ρ = 0.
            form = self._storage * ufl.inner(ones, self._test) * self._dx
        compiled, unknowns = compile_form("storage", form), self.unknowns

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
                    "lumping can give a negative or zero mass to unknowns of degree "
                    f"{unknowns.V.element.basix_element.degree}; use "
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
