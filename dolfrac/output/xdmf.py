"""An XDMF time series that is whole on disk after every write, and that can be carried on.

DOLFINx writes the HDF5 file, which is open only during a write. The XML index is kept here, and
names data only once they are on disk.
"""

import fcntl
import os
import re
import shutil
import uuid
from pathlib import Path
from xml.etree import ElementTree

from dolfinx import fem, io
from dolfinx.mesh import Mesh

from dolfrac.parallel import collective

_XINCLUDE = "https://www.w3.org/2001/XInclude"
ElementTree.register_namespace("xi", _XINCLUDE)
_COLLECTIONS = "Domain/Grid[@GridType='Collection']"

# The index has room for at least this many bytes at the end of each series: some dozen times.
_LEAST_ROOM = 2**14


class XdmfSeries:
    """An XDMF series of `functions` with values at the mesh's nodes. All calls are collective."""

    def __init__(self, path: Path, functions: list[fem.Function], append: bool) -> None:
        mesh = functions[0].function_space.mesh
        self._comm = mesh.comm
        self._data_path = path.with_suffix(".h5")
        self._functions = {u.name: u for u in functions}
        # With this name DOLFINx uses the same HDF5 file, and keeps its own index out of the way.
        self._scratch = path.with_suffix(".partial")
        earlier = None
        with collective(self._comm):
            if self._comm.rank == 0 and append and path.exists():
                earlier = _read_index(path, list(self._functions))
                _take_from_readers(self._data_path)
            elif self._comm.rank == 0:
                # A program that is reading the old data keeps them, under no name.
                path.unlink(missing_ok=True)
                self._data_path.unlink(missing_ok=True)
        # Another run can have other ranks, which order the nodes in another way. So it has a mesh
        # of its own in the file, and a group of its own, where times can repeat.
        suffix = self._comm.bcast("" if earlier is None else f"_{uuid.uuid4().hex[:8]}")
        for u in functions:
            u.name = _plain(u.name) + suffix
        mesh_name = _plain(mesh.name) + suffix
        self._mesh_path = f"/Xdmf/Domain/Grid[@Name='{mesh_name}']" if suffix else None
        self._write_mesh(mesh, mesh_name, append=bool(suffix))

        # Only rank 0 keeps the index, and DOLFINx's own index of the mesh alone.
        self._mesh_only = b""
        self._index: _Index | None = None
        with collective(self._comm):
            if self._comm.rank == 0:
                self._mesh_only = self._scratch.read_bytes()
                root = ElementTree.fromstring(self._mesh_only)
                if earlier is not None:
                    earlier[0].extend(root[0])
                self._index = _Index(path, self._scratch, root if earlier is None else earlier)

    def _write_mesh(self, mesh: Mesh, name: str, append: bool) -> None:
        with collective(self._comm):
            if self._comm.rank == 0 and append:
                self._scratch.write_text(f'<Xdmf xmlns:xi="{_XINCLUDE}"><Domain/></Xdmf>')
        own_name = mesh.name
        try:
            mesh.name = name
            with io.XDMFFile(self._comm, self._scratch, "a" if append else "w") as file:
                file.write_mesh(mesh)
        finally:
            mesh.name = own_name

    def write(self, t: float) -> None:
        """Add a time. It replaces those of an earlier run from that time on."""
        with collective(self._comm):
            if self._comm.rank == 0:
                _take_from_readers(self._data_path)
                self._scratch.write_bytes(self._mesh_only)
        with io.XDMFFile(self._comm, self._scratch, "a") as file:
            for u in self._functions.values():
                file.write_function(u, t, *([self._mesh_path] if self._mesh_path else []))
        with collective(self._comm):
            if self._index is not None:
                written = ElementTree.parse(self._scratch).getroot().findall(_COLLECTIONS)
                self._scratch.unlink()
                for (name, u), new in zip(self._functions.items(), written, strict=True):
                    for element in new.iter():
                        if element.get("Name") == u.name:
                            element.set("Name", name)
                self._index.add(written)

    def close(self) -> None:
        """Take the spare room out of the index."""
        with collective(self._comm):
            if self._index is not None:
                self._index.rewrite(with_room=False)


class _Index:
    """The XML index of an XDMF file. Adding a time has a constant cost. Not collective.

    Each series ends in blank space, which new times overwrite. When that is used up, the file is
    replaced in one step by one with as much room as it has content.
    """

    def __init__(self, path: Path, scratch: Path, root: ElementTree.Element) -> None:
        self._path = path
        self._scratch = scratch
        self._root = root
        self._room: dict[str, range] = {}
        """For each series by its name, the blank bytes of the file."""
        self.rewrite(with_room=False)

    def add(self, collections: list[ElementTree.Element]) -> None:
        """Add one time, given as a collection for each series."""
        known = {series.attrib["Name"]: series for series in self._root.findall(_COLLECTIONS)}
        texts = {}
        fits = True
        for new in collections:
            name = new.attrib["Name"]
            [grid] = new
            if name not in known:
                self._root[0].append(new)
            else:
                while len(known[name]) and _time(known[name][-1]) >= _time(grid):
                    del known[name][-1]
                    fits = False
                known[name].append(grid)
            texts[name] = ElementTree.tostring(grid)
            fits &= len(texts[name]) <= len(self._room.get(name, ()))
        if not fits:
            self.rewrite(with_room=True)
            return
        with self._path.open("r+b", buffering=0) as file:
            for name, text in texts.items():
                os.pwrite(file.fileno(), text, self._room[name].start)
                self._room[name] = self._room[name][len(text) :]

    def rewrite(self, with_room: bool) -> None:
        """Replace the file in one step."""
        ElementTree.indent(self._root)
        collections = self._root.findall(_COLLECTIONS) if with_room else []
        marker = f"room-{uuid.uuid4().hex}"
        for series in collections:
            series[-1].tail = marker
        text = ElementTree.tostring(self._root, "utf-8", xml_declaration=True)
        for series in collections:
            series[-1].tail = None
        *parts, last = text.split(marker.encode())
        self._room = {}
        with self._scratch.open("wb") as file:
            for series, part in zip(collections, parts, strict=True):
                file.write(part)
                room = max(len(part), _LEAST_ROOM)
                self._room[series.attrib["Name"]] = range(file.tell(), file.tell() + room)
                file.write(b" " * room)
            file.write(last)
        self._scratch.replace(self._path)


def _plain(name: str) -> str:
    """A name that DOLFINx can paste into an XPath query and into an HDF5 path."""
    return re.sub(r"[^\w-]", "_", name) or "_"


def _take_from_readers(path: Path) -> None:
    """Let a file be opened for writing. HDF5 refuses that while a reader holds its lock.

    A copy takes the name, and the reader keeps the file that it has open.
    """
    with path.open("rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            copy = path.with_name(path.name + ".partial")
            shutil.copy2(path, copy)
            copy.replace(path)
        except OSError:
            pass  # Where the file system has no locks, HDF5 does without them too.


def _time(grid: ElementTree.Element) -> float:
    return float(grid.findall("Time")[0].attrib["Value"])


def _read_index(path: Path, names: list[str]) -> ElementTree.Element:
    refusal = f"cannot append to {path}"
    try:
        index = ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise ValueError(f"{refusal}: it is no XDMF file ({error})") from error
    if index.tag != "Xdmf" or index.find("Domain") is None:
        raise ValueError(f"{refusal}: it is no XDMF file")
    fields = [collection.get("Name") for collection in index.findall(_COLLECTIONS)]
    if fields not in ([], names):
        raise ValueError(f"{refusal}: it holds the fields {fields}, and not {names} alone")
    data = path.with_suffix(".h5")
    if not data.is_file():
        raise FileNotFoundError(f"{refusal}: its data file {data} is missing")
    return index
