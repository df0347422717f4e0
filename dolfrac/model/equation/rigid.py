"""The operator's form applied to constants and rotations."""

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from dolfrac.checks import Array
from dolfrac.model.space.fields import flat_components
from dolfrac.model.space.unknowns import Unknowns
from dolfrac.model.symbolic.forms import with_fixed_degrees
from dolfrac.parallel import anywhere


class FormAction:
    """The `RigidAction` of a bilinear form, for the present values of its coefficients."""

    def __init__(self, unknowns: Unknowns, form: ufl.Form) -> None:
        self._unknowns, self._form = unknowns, form
        self._compiled: dict[bool, tuple[ufl.Form, fem.Form | None]] = {}
        mesh, block = unknowns.V.mesh, unknowns.block
        self._offset = fem.Constant(mesh, np.zeros(block))
        self._slope = fem.Constant(mesh, np.zeros((block, mesh.geometry.dim)))

    def motions(self) -> Array:
        """The rigid modes that vanish on all Dirichlet unknowns."""
        unknowns = self._unknowns
        rows = [unknowns.affine(*field)[unknowns.free] for field in self._allowed()]
        return np.reshape(rows, (len(rows), len(unknowns.free)))

    def products(self, transposed: bool) -> Array:
        """K, or Kᵀ, times each of the motions."""
        if transposed not in self._compiled:
            form = self._applied(transposed)
            self._compiled[transposed] = form, None if form.empty() else fem.form(form)
        (form, compiled), fields = self._compiled[transposed], self._allowed()
        rows = np.zeros((len(fields), len(self._unknowns.free)))
        for row, (offset, slope) in zip(rows, fields, strict=True):
            self._offset.value, self._slope.value = offset, slope
            if compiled is not None:
                row[:] = self._unknowns.assemble_vector(form, compiled)
        return rows

    def _allowed(self) -> list[tuple[Array, Array]]:
        unknowns = self._unknowns
        return [
            field
            for field in unknowns.rigid_fields()
            if not anywhere(unknowns.comm, unknowns.affine(*field)[unknowns.fixed].any())
        ]

    def _applied(self, transposed: bool) -> ufl.Form:
        V, (test, trial) = self._unknowns.V, self._form.arguments()
        field = self._offset
        if len(self._unknowns.rigid_fields()) > self._unknowns.block:
            field = field + self._slope * ufl.SpatialCoordinate(V.mesh)
        entries = np.vectorize(lambda i: field[int(i)], otypes=[object])(flat_components(V))
        shaped = ufl.as_tensor(entries.tolist())
        mapping = {test: shaped, trial: test} if transposed else {trial: shaped}
        return expand_derivatives(ufl.replace(with_fixed_degrees(self._form), mapping))
