"""Faults of the machine itself: descriptors, and a quota of CPU."""

import psutil
import pytest

from quietpath_app import machine
from tests.processes import Service, eventually
from tests.support import ASIAN_MODEL, asian

SMALL = {"model": ASIAN_MODEL, "product": asian(), "paths": 1000}


@pytest.mark.long
@pytest.mark.skipif(not hasattr(psutil.Process, "rlimit"), reason="needs Linux")
def test_the_supervisor_outlasts_a_lack_of_descriptors():
    with Service() as service:
        parent = psutil.Process(service.process.pid)
        limits = parent.rlimit(psutil.RLIMIT_NOFILE)
        parent.rlimit(psutil.RLIMIT_NOFILE, (3, limits[1]))
        service.worker_processes()[0].kill()
        eventually(lambda: "A worker cannot be started" in service.log)
        assert "Too many open files" in service.log
        parent.rlimit(psutil.RLIMIT_NOFILE, limits)
        assert service.price(SMALL).converged


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/pods/ours", {"pods/cpu.max": "400000 100000", "pods/ours/cpu.max": "max 100000"}, 4),
        ("0::/", {"cpu.max": "20000 100000"}, 1),
        ("4:cpu,cpuacct:/docker/1f", {"cpu,cpuacct/cpu.cfs_quota_us": "300000\n"}, 3),
        ("4:cpu,cpuacct:/", {"cpu,cpuacct/cpu.cfs_quota_us": "-1\n"}, 64),
        ("3:memory:/", {}, 64),
    ],
)
def test_the_default_worker_count_honours_a_quota(tmp_path, monkeypatch, membership, files, expected):
    monkeypatch.setattr(machine.os, "sched_getaffinity", lambda _: range(64), raising=False)
    files = files | {"cpu,cpuacct/cpu.cfs_period_us": "100000\n", "../../../proc/self/cgroup": membership}
    for name, text in files.items():
        file = (tmp_path / "sys/fs/cgroup" / name).resolve()
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text)
    assert machine.usable_cores(tmp_path) == expected
