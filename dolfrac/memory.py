"""How much more memory this process may take."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import psutil

# For each version of control groups: the folder, the files of the limit and of the use, and the
# entry of memory.stat for the file cache that the kernel would give back.
_UNIFIED = ("", "memory.max", "memory.current", "inactive_file")
_LEGACY = ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")


def available_memory(root: Path = Path("/")) -> int:
    """The bytes that are free on the machine and in every control group around this process.

    psutil sees the host alone. The limit of a container or of a batch job is in a control group.
    """
    return min([psutil.virtual_memory().available, *_headrooms(root)])


def _headrooms(root: Path) -> Iterator[int]:
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for membership in memberships:
        _, controllers, path = membership.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, limit, use, cache = _LEGACY if controllers else _UNIFIED
        group = Path(path.lstrip("/"))
        for level in (group, *group.parents):
            folder = root / "sys/fs/cgroup" / mount / level
            # A level can be hidden from a container, and "max" means no limit.
            with contextlib.suppress(OSError, ValueError):
                free = int((folder / limit).read_text()) - int((folder / use).read_text())
                yield free + _statistic(folder, cache)


def _statistic(folder: Path, name: str) -> int:
    with contextlib.suppress(OSError, ValueError):
        return int(
            dict(map(str.split, (folder / "memory.stat").read_text().splitlines())).get(name, 0)
        )
    return 0
