"""How many cores this process may keep busy, which sets the default threads and workers."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")


def available_cores() -> int:
    """Those that it may run on, or fewer where a container or a batch job rations their time."""
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    return math.ceil(min([cores, *map(_quota, _control_groups())]))


def _control_groups() -> Iterator[Path]:
    """The folders of Linux's cgroups that hold this process. The quota of each one applies."""
    # A line is ID:CONTROLLERS:PATH. Version 2 has one hierarchy, and names no controllers.
    paths = {}
    for line in _lines(_PROCESS / "cgroup"):
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or "cpu" in controllers.split(","):
            paths["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _lines(_PROCESS / "mountinfo"):
        with suppress(ValueError):
            mount, _, filesystem = line.partition(" - ")
            (root, place), (kind, *_, options) = mount.split()[3:5], filesystem.split()
            if kind in paths and (kind == "cgroup2" or "cpu" in options.split(",")):
                # A container has its own group mounted as the root.
                is_below = paths[kind].is_relative_to(root)
                own = paths[kind].relative_to(root) if is_below else PurePosixPath()
                yield from (Path(place, each) for each in (own, *own.parents))


def _quota(group: Path) -> float:
    """In cores. No limit is written as "max" in version 2, and as -1 in version 1."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        words = [word for name in names for line in _lines(group / name) for word in line.split()]
        with suppress(ValueError):
            allowed, period = map(int, words)
            if allowed > 0 and period > 0:
                return allowed / period
    return math.inf


def _lines(path: Path) -> list[str]:
    try:
        return os.fsdecode(path.read_bytes()).splitlines()
    except OSError:
        return []
