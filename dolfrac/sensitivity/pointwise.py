"""How data that are taken at points change with the controls. All calls are collective."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from ufl.algorithms.analysis import extract_type

from dolfrac.checks import Array
from dolfrac.compat import interpolation_points
from dolfrac.model.data.loads import UnfittedMeasure
from dolfrac.model.data.quadrature import density_degree
from dolfrac.model.space.fields import fields_of, flat_components
from dolfrac.model.space.unknowns import Unknowns
from dolfrac.model.symbolic.compiling import compile_expression
from dolfrac.model.symbolic.expressions import interpolator, require_cellwise
from dolfrac.model.symbolic.forms import refresh_ghosts
from dolfrac.sensitivity.controls import Control, Controls
from dolfrac.sensitivity.maps import Map, chain, from_rows, total

Entries = tuple[Array, Array, Array]
"""Entries of a sparse matrix: values, rows and global columns, in shapes that broadcast."""


def measure_change(
    unknowns: Unknowns, controls: Controls, density: Any, measure: UnfittedMeasure
) -> Map | None:
    """The linearised map from controls to the load of a density on points, curves or surfaces."""
    rule = measure.rule
    changes = []
    for control, slope in controls.derivatives(density):
        if control.is_function:
            sample = rule.sampler(slope, density_degree(density), control.cell_size)
            changes.append(_by_function(unknowns, control, measure, sample()))
        else:
            sample = rule.sampler(slope, density_degree(density))
            loads = [measure.load(sample()) for _ in control.units()]
            changes.append(control.spanning(np.array(loads)))
    return total(changes)


def _by_function(
    unknowns: Unknowns, control: Control, measure: UnfittedMeasure, slopes: Array
) -> Map | None:
    rule = measure.rule
    u = fem.Function(unknowns.V)
    by_entry = slopes.reshape(len(slopes), slopes.shape[1] // control.cell_size, control.cell_size)
    amounts = (rule.weights * measure.factors())[..., None] * by_entry
    amounts = np.broadcast_to(amounts, (len(slopes), len(rule.stencils), control.cell_size))
    columns = control.global_columns(rule.cells)[:, None]
    entries = [
        (basis[..., None] * amounts[:, None, component], dofs[..., None], columns)
        for component, (dofs, basis) in enumerate(rule.stencils)
    ]

    def with_ghosts(free: Array) -> Array:
        unknowns.fill(u, np.pad(free, (0, len(unknowns.fixed))))
        return u.x.array.copy()

    local = _matrix(unknowns.comm, control, entries, len(u.x.array))
    return chain(local, Map(unknowns.load, with_ghosts))


def interpolant_change(
    V: fem.FunctionSpace, controls: Controls, expression: Any, cells: Array | None = None
) -> Map | None:
    """The linearised map from the controls to the owned entries of an interpolant on some cells."""
    owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
    changes = []
    chosen = np.arange(len(V.dofmap.list), dtype=np.int32) if cells is None else cells
    for control, slope in controls.derivatives(expression):
        if control.is_function:
            entries = _nodal_entries(V, control, slope, chosen, owned)
            changes.append(_matrix(controls.comm, control, entries, owned))
            continue
        u = fem.Function(V)
        rows = []
        fill = interpolator("a derivative", slope, u, chosen)
        for _ in control.units():
            fill()
            rows.append(u.x.array[:owned].copy())
        changes.append(control.spanning(np.array(rows)))
    return total(changes)


def _nodal_entries(
    V: fem.FunctionSpace, control: Control, slope: Any, cells: Array, owned: int
) -> list[Entries]:
    require_cellwise("a derivative", slope)
    refresh_ghosts(slope)
    entries = []
    for field in fields_of(V):
        part = field.part_of(slope) if field.path else slope
        if not extract_type(part, ufl.Argument):
            continue
        if not (field.lagrange and field.holds_values):
            raise ValueError(
                f"{control.name} is interpolated into a field without nodes, which has no adjoint "
                "yet; use projection='l2', or pass it to fem.dirichletbc itself"
            )
        points = interpolation_points(field.space)
        places = flat_components(field.space).ravel()
        compiled = compile_expression(part, points, V.mesh)
        if not len(cells):
            continue
        values = compiled.eval(V.mesh, cells).reshape(-1, len(places), control.cell_size)
        dofs = field.dofs(cells).reshape(len(values), -1)[:, places].ravel()
        # As in the interpolation itself, the last cell at a node gives its value.
        last = len(dofs) - 1 - np.unique(dofs[::-1], return_index=True)[1]
        last = last[dofs[last] < owned]
        columns = control.global_columns(cells[last // (len(points) * len(places))])
        entries.append((values.reshape(len(dofs), -1)[last], dofs[last, None], columns))
    return entries


def _matrix(comm: Any, control: Control, entries: list[Entries], count: int) -> Map | None:
    """The map from the controls, through a Function's entries, to `count` local rows."""
    shape = count, comm.allreduce(control.size)
    matrix = sparse.csr_array(shape)
    for values, rows, columns in (np.broadcast_arrays(*entry) for entry in entries):
        matrix += sparse.csr_array((values.ravel(), (rows.ravel(), columns.ravel())), shape=shape)
    return chain(control.selection, from_rows(comm, matrix, control.size))
