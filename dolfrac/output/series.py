"""Time series for ParaView, and sensor curves for spreadsheets."""

import contextlib
import itertools
import os
import shutil
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import numpy as np
import numpy.typing as npt
from dolfinx import fem, io

from dolfrac import checks
from dolfrac.compat import unwritable_cells
from dolfrac.geometry.cells import coordinate_element
from dolfrac.model.problem import definition_of
from dolfrac.model.space.fields import degree_of, fields_of
from dolfrac.model.transfer.elements import shifted_element
from dolfrac.model.transfer.functions import interpolate_fields
from dolfrac.output.written_fields import WrittenFields
from dolfrac.output.xdmf import XdmfSeries
from dolfrac.parallel import collective, on_first_rank, prepare_path, require_same
from dolfrac.readings.derived import DerivedField
from dolfrac.solution import Solution, checked_times, derived_fields, inside_of, sensors_for


class _VtxSeries:
    """A time series in VTX format, in a `.bp` file.

    ADIOS2 puts each step on disk as it ends. DOLFINx cannot open its files again.
    """

    def __init__(self, path: Path, functions: list[fem.Function], append: bool) -> None:
        comm = functions[0].function_space.mesh.comm
        parts = (path.with_stem(f"{path.stem}_part{n}") for n in itertools.count(2))
        if append and comm.rank == 0 and path.exists():
            path = next(part for part in parts if not part.exists())
        self._file = io.VTXWriter(comm, comm.bcast(path), functions, "BP4", io.VTXMeshPolicy.reuse)

    def write(self, t: float) -> None:
        self._file.write(t)

    def close(self) -> None:
        self._file.close()


def _opened(path: Path, fields: WrittenFields, append: bool) -> _VtxSeries | XdmfSeries:
    return (_VtxSeries if path.suffix == ".bp" else XdmfSeries)(path, fields.functions, append)


def _rehearse(path: Path, fields: WrittenFields) -> None:
    """Write one time beside `path`, and remove it. Collective.

    DOLFINx empties an old series before it finds out that it cannot write the new one.
    """
    comm = fields.functions[0].function_space.mesh.comm
    folder = on_first_rank(comm, lambda: tempfile.mkdtemp(dir=path.parent))
    try:
        with contextlib.closing(_opened(Path(folder) / path.name, fields, append=False)) as series:
            series.write(0.0)
    finally:
        comm.barrier()
        if comm.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)


def _new_series(
    path: str | os.PathLike[str], spaces: dict[str, fem.FunctionSpace], append: bool
) -> tuple[WrittenFields, _VtxSeries | XdmfSeries]:
    """Open a series for the Functions of some named spaces on one mesh. Collective."""
    mesh = next(iter(spaces.values())).mesh
    path = prepare_path(mesh.comm, path, (".bp", ".xdmf"))
    if (cell := mesh.topology.cell_name()) in unwritable_cells(path.suffix):
        raise ValueError(
            f"this DOLFINx cannot write {cell} cells to {path.suffix}; version 0.11 writes all "
            "cells to .bp"
        )
    fields = WrittenFields(spaces, path.suffix)
    if mesh.comm.bcast(path.exists()):
        _rehearse(path, WrittenFields(spaces, path.suffix))
    return fields, _opened(path, fields, append)


class Writer:
    """Writes a time series for ParaView, one function at a time. All calls are collective.

    Use it in a `with` block, or call `close`. A run that is killed leaves what it had written.
    Vectors and tensors are padded with zeros to 3 and to 3 × 3 entries, as ParaView reads them.

    Args:
        path: Ends in `.bp` for VTX, or in `.xdmf`. XDMF needs a continuous element with the degree
            of the mesh geometry.
        V: The space of the functions.
        name: The name of the field in the file. A mixed space has `u_0`, `u_1`, ….
        append: Whether to carry on a series at `path`, in place of replacing it. In XDMF, the new
            times replace the old ones from the first of them on. `u.bp` stays as it is, and goes
            on in `u_part2.bp`, then `u_part3.bp`.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        V: fem.FunctionSpace,
        name: str = "u",
        *,
        append: bool = False,
    ) -> None:
        if not isinstance(V, fem.FunctionSpace):
            raise TypeError(f"V must be a dolfinx.fem.FunctionSpace, got {checks.brief(V)}")
        self._file: _VtxSeries | XdmfSeries | None
        self._fields, self._file = _new_series(path, {name: V}, append)
        self._V = V
        self._last = -np.inf

    def write(self, u: fem.Function, t: float) -> None:
        """Append `u` at the time `t`, which must be later than the last."""
        with collective(self._V.mesh.comm):
            t = checks.real_number("t", t)
            if self._file is None:
                raise ValueError("the writer is closed")
            if not isinstance(u, fem.Function) or u.function_space != self._V:
                raise ValueError("u must be a Function in the space that the writer was made for")
            if t <= self._last:
                raise ValueError(f"t must increase, but {t:g} follows {self._last:g}")
        assert self._file is not None
        self._fields.fill(u)
        self._file.write(t)
        self._last = t

    def close(self) -> None:
        """Finish the file."""
        if self._file is not None:
            self._file.close()
        self._file = None

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self.close()


def write(
    solution: Solution | fem.Function,
    path: str | os.PathLike[str],
    times: npt.ArrayLike | None = None,
    *,
    fields: Mapping[str, Callable[[Any], Any]] | None = None,
) -> None:
    """Write a solution's time series for ParaView. Collective.

    Args:
        solution: The solution, or one Function, which is written under its name.
        path: As for `Writer`. After `Refine`, XDMF takes any degree, and gets the values at the
            nodes of the mesh. A `.bp` file keeps the whole solution.
        times: Default: `solution.times`, or 0 for a Function.
        fields: Further fields for a `.bp` file: a dict from a name to a function of u, as
            `Solution.field` takes it.
    """
    if isinstance(solution, fem.Function):
        if fields:
            raise TypeError("fields derive from a Solution, and this is a Function")
        V = solution.function_space
        times = np.unique(checked_times(V, "times", 0 if times is None else times))
        with Writer(path, V, solution.name) as writer:
            for t in times:
                writer.write(solution, t)
        return
    if not isinstance(solution, Solution):
        raise TypeError(f"write takes a Solution or a Function, got {checks.brief(solution)}")
    times = (
        solution.times if times is None else np.unique(checked_times(solution.V, "times", times))
    )
    derived = _derived(solution, {} if fields is None else fields, Path(path).suffix)
    compiled = list(derived.values())
    # These prove that every time can be had, before an older file is replaced.
    solution.sample(np.empty((0, 3)), times)
    for _ in derived_fields(solution, compiled, times) if compiled else ():
        pass
    u = fem.Function(_written_space(solution, Path(path).suffix))
    spaces = {"u": u.function_space} | {name: field.space for name, field in derived.items()}
    written, series = _new_series(path, spaces, append=False)
    others = derived_fields(solution, compiled, times) if compiled else itertools.repeat([])
    with contextlib.closing(series):
        for t, functions in zip(times.tolist(), others, strict=False):
            found = solution(t)
            if u.function_space is not solution.V:
                interpolate_fields(u, found)
            written.fill(found if u.function_space is solution.V else u, *functions)
            series.write(t)


def _derived(solution: Solution, fields: Any, suffix: str) -> dict[str, DerivedField]:
    """The user's further fields, checked and compiled. Collective."""
    comm = solution.V.mesh.comm
    with collective(comm):
        if not isinstance(fields, Mapping) or not all(isinstance(n, str) and n for n in fields):
            raise TypeError(
                f"fields must be a dict from names to functions of u, got {checks.brief(fields)}"
            )
        if taken := {"u", *(field.label("u") for field in fields_of(solution.V))} & set(fields):
            raise ValueError(
                f"fields must not have the name {min(taken)!r}, which the solution has"
            )
        if fields and suffix == ".xdmf":
            raise ValueError("fields are discontinuous, which XDMF cannot hold; write a .bp file")
    require_same(comm, "the names of fields", repr(list(fields)))
    discretisation = inside_of(solution)[0].discretisation
    return {
        name: DerivedField(discretisation, f"fields[{name!r}]", f) for name, f in fields.items()
    }


def _written_space(solution: Solution, suffix: str) -> fem.FunctionSpace:
    """The solution's space, or one of the mesh's degree if XDMF cannot hold what `Refine` chose."""
    V = solution.V
    if suffix != ".xdmf" or definition_of(solution.problem).transfer is None:
        return V
    shift = coordinate_element(V.mesh).degree - degree_of(V)
    element = shifted_element(V.mesh, V.ufl_element(), shift)
    return V if element is None else fem.functionspace(V.mesh, element)


def write_sensors(
    solution: Solution,
    path: str | os.PathLike[str],
    sensors: Any = None,
    times: npt.ArrayLike | None = None,
    *,
    points: Any = None,
) -> None:
    """Write `solution.sample(sensors, times)` as CSV, to full precision. Collective.

    The first column is `t`. Columns of points are named like `u(0.3 0.4)`, or `u0(0.3 0.4)` and
    `u1(0.3 0.4)` for the components of a vector or of a mixed space. The others are named by their
    place in the list, like `sensor0` and `outflow1`. `points` is another name for `sensors`.
    """
    if (sensors is None) == (points is None):
        raise TypeError("write_sensors takes sensors once, as its third argument")
    if not isinstance(solution, Solution):
        raise TypeError(f"write_sensors takes a Solution, got {checks.brief(solution)}")
    V = solution.V
    times = solution.times if times is None else checked_times(V, "times", times)
    compiled = sensors_for(solution, points if sensors is None else sensors)
    names = compiled.names
    values = solution.sample(compiled, times)
    table = np.column_stack([times, values.reshape(len(times), -1)])
    path = prepare_path(V.mesh.comm, path)
    with collective(V.mesh.comm):
        if V.mesh.comm.rank == 0:
            rows = [["t", *names], *(map(repr, row) for row in table.tolist())]
            path.write_text("".join(",".join(row) + "\n" for row in rows))
