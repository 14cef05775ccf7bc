"""Faults of the machine itself: descriptors, a damaged kernel cache, and a quota of CPU."""

import shutil
from pathlib import Path

import psutil
import pytest

from quietpath.exercise.bases.basis import _chebyshev
from quietpath.exercise.policies.stochastic_mesh import _exponentiate
from quietpath.numerics.jit import cache_folder, compile_all
from quietpath_app import cores
from tests.processes import Service, eventually
from tests.support import ASIAN_MODEL, asian

SMALL = {"model": ASIAN_MODEL, "product": asian(), "paths": 1000}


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


def test_damaged_files_in_the_kernel_cache_are_replaced(tmp_path):
    compile_all(print)
    folder = shutil.copytree(cache_folder(), tmp_path / cache_folder().name)

    def stored(kernel, suffix):
        """Other checkouts of the same sources have folders here too, which this service never reads."""
        own = folder / Path(kernel.compiled.stats.cache_path).name
        return max(own.glob(f"*.{kernel.name}-*.{suffix}"), key=lambda file: file.stat().st_mtime)

    index, code = stored(_exponentiate, "nbi"), stored(_chebyshev, "nbc")
    index.write_bytes(b"")
    code.write_bytes(code.read_bytes()[:1000])
    with Service(QUIETPATH_KERNEL_CACHE=str(tmp_path)) as service:
        assert service.price(SMALL).converged
    assert "died" not in service.log
    assert (index.stat().st_size > 0, code.stat().st_size > 1000) == (True, True)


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
    monkeypatch.setattr(cores.os, "sched_getaffinity", lambda _: range(64), raising=False)
    files = files | {"cpu,cpuacct/cpu.cfs_period_us": "100000\n", "../../../proc/self/cgroup": membership}
    for name, text in files.items():
        file = (tmp_path / "sys/fs/cgroup" / name).resolve()
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text)
    assert cores.usable_cores(tmp_path) == expected
