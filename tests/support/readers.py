"""Reading the series that dolfrac writes."""

import json
import subprocess
import sys
from xml.etree import ElementTree

from support import COMM

# These readers bring libraries that clash with DOLFINx's, so they get a process of their own.
READ_VTX = """
import adios2, json, sys
with adios2.Stream(sys.argv[1], "r") as stream:
    steps = []
    # After a killed run, the reader would wait for more steps.
    for _ in stream.steps(timeout=1.0):
        def blocks(name):
            infos = stream.engine.blocks_info(name, stream.current_step())
            # This reader fails on the block of a rank without cells.
            filled = [b for b, info in enumerate(infos) if info["Count"].split(",")[0] != "0"]
            return [row for b in filled for row in stream.read(name, block_id=b).tolist()]
        if not steps:
            x = blocks("geometry")
        steps.append([float(stream.read("step").ravel()[0]), x, blocks(sys.argv[2])])
print(json.dumps(steps))
"""
READ_HDF5 = """
import h5py, json, sys
with h5py.File(sys.argv[1]) as file:
    print(json.dumps([file[name][()].tolist() for name in sys.argv[2:]]))
"""


def elsewhere(script, *arguments):
    COMM.barrier()
    text = None
    if COMM.rank == 0:
        text = subprocess.run(
            [sys.executable, "-c", script, *map(str, arguments)],
            capture_output=True,
            text=True,
            check=True,
            timeout=120,
        ).stdout
    return json.loads(COMM.bcast(text).splitlines()[-1])


def read(path, name="u"):
    """A list of (t, points, values)."""
    if path.suffix == ".bp":
        return elsewhere(READ_VTX, path, name)
    COMM.barrier()
    root = ElementTree.parse(path).getroot()
    grids, names = root.findall(f".//Grid[Time][@Name='{name}']"), []
    for grid in grids:
        pointer = grid.find("{*}include").get("xpointer")
        mesh = root.find(pointer.removeprefix("xpointer(/Xdmf/").split("/*")[0])
        items = mesh.find("Geometry/DataItem"), grid.find(f"Attribute[@Name='{name}']/DataItem")
        names += [item.text.split(":")[1] for item in items]
    arrays = elsewhere(READ_HDF5, path.with_suffix(".h5"), *names)
    times = [float(grid.find("Time").get("Value")) for grid in grids]
    return list(zip(times, arrays[::2], arrays[1::2], strict=True))
