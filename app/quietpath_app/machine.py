"""The cores and memory that this process may really use. A container sees its host's, whatever its quota."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path


def usable_cores(root: Path = Path("/")) -> int:
    """Count the cores. A fraction of one counts as one, so that none of a quota is left unused."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for folder, version in _control_groups(root, "cpu"):
        with contextlib.suppress(OSError, ValueError):  # no such file, or the word "max"
            quota, period = map(int, _quota_and_period(folder, version))
            if quota > 0:
                cores = min(cores, math.ceil(quota / period))
    return cores


def usable_memory(root: Path = Path("/")) -> int:
    """Return the machine's memory in bytes, or a control group's limit if that is less."""
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    for folder, version in _control_groups(root, "memory"):
        limit = folder / ("memory.limit_in_bytes" if version == 1 else "memory.max")
        with contextlib.suppress(OSError, ValueError):  # no such file, or the word "max"
            memory = min(memory, int(limit.read_text()))
    return memory


def _control_groups(root: Path, controller: str) -> Iterator[tuple[Path, int]]:
    """Yield the folders of this process's control group and its ancestors, each with its cgroup version."""
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, path in (line.split(":", 2) for line in memberships):
        if controllers and controller not in controllers.split(","):
            continue
        group = Path(path.lstrip("/"))
        for ancestor in (group, *group.parents):
            yield root / "sys/fs/cgroup" / controllers / ancestor, 1 if controllers else 2


def _quota_and_period(folder: Path, version: int) -> list[str]:
    if version == 1:
        return [(folder / name).read_text() for name in ("cpu.cfs_quota_us", "cpu.cfs_period_us")]
    return (folder / "cpu.max").read_text().split()
