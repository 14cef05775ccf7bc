"""How many cores this process may really use. A container sees all of its host's, whatever its quota."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path


def usable_cores(root: Path = Path("/")) -> int:
    """A fraction of a core counts as one, so that none of the quota is left unused."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([cores, *map(math.ceil, _quotas(root))])


def _quotas(root: Path) -> Iterator[float]:
    """In cores: those of this process's control group and of its ancestors, under cgroup v2 or v1."""
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, path in (line.split(":", 2) for line in memberships):
        if controllers and "cpu" not in controllers.split(","):
            continue
        group = Path(path.lstrip("/"))
        for ancestor in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):  # no such file, or the word "max"
                quota, period = _quota_and_period(
                    root / "sys/fs/cgroup" / controllers / ancestor, controllers
                )
                if int(quota) > 0:
                    yield int(quota) / int(period)


def _quota_and_period(folder: Path, controllers: str) -> list[str]:
    if controllers:
        return [(folder / name).read_text() for name in ("cpu.cfs_quota_us", "cpu.cfs_period_us")]
    return (folder / "cpu.max").read_text().split()
