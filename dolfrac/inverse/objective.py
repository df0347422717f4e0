"""The Tikhonov functional ½ ‖weighted misfit‖² + ½ Σ βᵢ ‖mᵢ - startᵢ‖², and its derivatives."""

from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from dolfrac.algebra.linear import LinearSolver
from dolfrac.algebra.matrix import Matrix
from dolfrac.checks import Array
from dolfrac.geometry.cells import bounding_box
from dolfrac.inverse.experiment import abscissae_of
from dolfrac.inverse.forward import Prediction
from dolfrac.inverse.misfit import Misfit, attempt
from dolfrac.inverse.parameters import OwnControls
from dolfrac.model.space.fields import fields_of
from dolfrac.model.space.pattern import Pattern
from dolfrac.model.space.unknowns import Unknowns
from dolfrac.model.symbolic.compiling import compile_form
from dolfrac.parallel import largest, reduce
from dolfrac.sensitivity.controls import Control, Controls
from dolfrac.sensitivity.jacobian import Jacobian
from dolfrac.solution import jacobian_of

# A Jacobian still holds if it has predicted the change of the readings to this fraction.
_LINEAR = 1e-6
# That is a test only if every control has moved by at least this fraction.
_MOVED = 1e-3
# This many random readings tell how strongly a Function acts on them.
_PROBES = 4


class _Point(NamedTuple):
    x: Array
    predictions: list[Prediction]
    misfit: Array


class _JacobianBlock(NamedTuple):
    """The Jacobian of one experiment, by the entries at these places in the vector of controls."""

    number: int
    places: Array
    jacobian: Jacobian


class Objective:
    """A function of the vector of controls. All calls are collective."""

    def __init__(
        self, misfit: Misfit, controls: Controls, by_model: list[OwnControls], kind: str | None
    ) -> None:
        self._misfit = misfit
        self._by_model = by_model
        self.controls = controls
        self.comm = controls.comm
        self.functions = [member for member in controls.members if member.is_function]
        self.norms = [Norm(member, kind) for member in self.functions]
        self.start = controls.vector()
        self.has_constants = len(self.functions) < len(controls.members)
        self.weights = np.ones(len(self.norms))
        """The βᵢ."""
        predictions = misfit.predict()
        self._point = _Point(self.start, predictions, misfit.of(predictions))
        self._linearised = self._point, self._new_jacobian()
        self._curvatures = self._constant_curvatures()

    def misfit(self, x: Array) -> Array | None:
        """The weighted model less the weighted data, or None where the problem is invalid."""
        if largest(self.comm, x - self._point.x):
            self.controls.assign(x)
            found = self._misfit.of_trial(map(attempt, self._misfit.models))
            if found is None:
                return None
            self._point = _Point(x.copy(), *found)
        return self._point.misfit

    def value(self, x: Array) -> float:
        """It is infinite where the problem is invalid."""
        misfit = self.misfit(x)
        change = x - self.start
        if misfit is None:
            return np.inf
        return float(misfit @ misfit + reduce(self.comm, change @ self._penalty(change))) / 2

    def gradient(self, x: Array) -> Array:
        """The partial derivatives. The Hessian is then that at x."""
        misfit = self.misfit(x)
        assert misfit is not None
        if self._linearised[0] is not self._point and not self._is_linear():
            self._linearised = self._point, self._new_jacobian()
            self._curvatures = self._constant_curvatures()
        return self._backward(misfit) + self._penalty(x - self.start)

    def curvature(self, change: Array) -> Array:
        """The Gauss-Newton Hessian times a vector."""
        return self._backward(self.forward(change)) + self._penalty(change)

    def preconditioner(self) -> Any:
        """A PETSc matrix: the penalty of the Functions, and the Hessian's diagonal elsewhere."""
        penalties = iter(zip(self.norms, self.weights, strict=True))
        blocks = []
        for member in self.controls.members:
            if member.is_function:
                norm, weight = next(penalties)
                blocks.append(norm.matrix.scaled(weight))
                continue
            diagonal = sparse.csr_array(np.diag(self._curvatures[member.place]))
            csr = (
                diagonal.indptr.astype(PETSc.IntType),
                diagonal.indices.astype(PETSc.IntType),
                diagonal.data,
            )
            blocks.append(Matrix.from_csr(self.comm, csr, member.size))
        if len(blocks) == 1:
            return blocks[0].mat
        nest = [[block.mat if block is row else None for block in blocks] for row in blocks]
        return PETSc.Mat().createNest(nest, comm=self.comm).convert("aij")

    def preconditioned(self, gradient: Array) -> Array:
        """The inverse of `preconditioner` times a vector."""
        step = gradient / self._curvatures
        for member, norm, weight in zip(self.functions, self.norms, self.weights, strict=True):
            step[member.place] = norm.represent(gradient[member.place]) / weight
        return step

    def strengths(self) -> Array:
        """For each Function, about the β from which on the data move it: the trace of J R⁻¹ Jᵀ."""
        traces = np.zeros(len(self.norms))
        for signs in np.random.default_rng(0).choice(
            [-1.0, 1.0], (_PROBES, len(self._point.misfit))
        ):
            gradient = self._backward(signs)
            parts = [gradient[member.place] for member in self.functions]
            traces += [g @ norm.represent(g) for g, norm in zip(parts, self.norms, strict=True)]
        return reduce(self.comm, traces) / _PROBES

    def constant_units(self) -> list[Array]:
        """A unit vector for each entry of the Constants."""
        units = []
        for member in self.controls.members:
            for entry in () if member.is_function else range(member.array.size):
                units.append(np.zeros(self.controls.size))
                units[-1][member.place][entry : entry + 1] = 1
        return units

    def _is_linear(self) -> bool:
        new = self._point
        old = self._linearised[0]
        step, change = new.x - old.x, new.misfit - old.misfit
        moved = [
            largest(self.comm, step[member.place])
            > _MOVED * largest(self.comm, new.x[member.place])
            for member in self.controls.members
        ]
        missed = np.linalg.norm(change - self.forward(step))
        return self.comm.bcast(all(moved) and bool(missed <= _LINEAR * np.linalg.norm(change)))

    def _constant_curvatures(self) -> Array:
        diagonal = np.zeros(self.controls.size)
        for unit in self.constant_units():
            diagonal += unit * np.sum(self.forward(unit) ** 2)
        return np.where(diagonal > 0, diagonal, 1.0)

    def _penalty(self, change: Array) -> Array:
        result = np.zeros_like(change)
        for member, norm, weight in zip(self.functions, self.norms, self.weights, strict=True):
            result[member.place] = weight * (norm.matrix @ np.array(change[member.place]))
        return result

    def _new_jacobian(self) -> list[_JacobianBlock]:
        misfit = self._misfit
        self.controls.assign(self._point.x)
        blocks = []
        for model, numbers, own, (solution, *_) in zip(
            misfit.models, misfit.numbers, self._by_model, self._point.predictions, strict=True
        ):
            if own.controls is None:
                continue
            assert solution is not None
            for number, sensors in zip(numbers, model.sensors, strict=True):
                times = abscissae_of(misfit.experiments[number])
                jacobian = jacobian_of(solution, own.controls, sensors, times)
                blocks.append(_JacobianBlock(number, own.places, jacobian))
        return blocks

    def forward(self, change: Array) -> Array:
        """The Jacobian of the weighted readings times a vector."""
        misfit = self._misfit
        result = np.zeros(len(misfit.data))
        for number, places, jacobian in self._linearised[1]:
            result[misfit.places[number]] = misfit.entries(number, jacobian.forward(change[places]))
        return misfit.weights * result

    def _backward(self, vector: Array) -> Array:
        weighted = self._misfit.weights * vector
        gradient = np.zeros(self.controls.size)
        for number, places, jacobian in self._linearised[1]:
            part = jacobian.backward(self._misfit.spread(number, weighted))
            gradient += np.bincount(places, part, minlength=len(gradient))
        return gradient


# Solves with a norm's matrix only scale and test, so they may be this rough.
_SOLVE_RTOL = 1e-6
# A fit takes about this many of them.
_EXPECTED_SOLVES = 30


class Norm:
    """∫ m², and for H1 also d² ∫ |∇m|², where d is the diagonal of the mesh's box. Collective."""

    def __init__(self, control: Control, kind: str | None) -> None:
        Q = control.given.function_space
        continuous = all(field.space.ufl_element() in ufl.H1 for field in fields_of(Q))
        if kind == "H1" and not continuous:
            raise ValueError(
                f"regularisation='H1' needs a continuous Function, and {control.name} is not; "
                "use 'L2'"
            )
        m, v = ufl.TrialFunction(Q), ufl.TestFunction(Q)
        form = ufl.inner(m, v) * ufl.dx
        if continuous and kind != "L2":
            lower, upper = bounding_box(Q.mesh)
            square = fem.Constant(Q.mesh, np.sum((upper - lower) ** 2))
            form += square * ufl.inner(ufl.grad(m), ufl.grad(v)) * ufl.dx
        unknowns = Unknowns(Q, np.zeros(len(control.array), dtype=bool))
        compiled = compile_form(form)
        self.matrix = Pattern(unknowns, compiled).assemble(form, compiled, control.name).free
        self.layout = unknowns.layout
        self._solver = LinearSolver(self.layout, {}, _SOLVE_RTOL, _EXPECTED_SOLVES, own=True)

    def represent(self, gradient: Array) -> Array:
        """The Function whose inner products are these partial derivatives."""
        return self._solver.solve(self.matrix, np.ascontiguousarray(gradient))
