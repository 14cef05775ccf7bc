"""The disk cache of machine code, tried on a small program of its own in a folder of its own."""

import os
import subprocess
import sys

import pytest

FILES = {
    "constants.py": "SLOPE = 2.0\n",
    "callee.py": """
from constants import SLOPE
from quietpath.numerics.jit import scalar

@scalar
def line(x):
    return SLOPE * x + 1.0
""",
    "program.py": """
from callee import line
from quietpath.numerics.jit import kernel

@kernel
def value(x: float) -> float:
    return line(x)

print(value(10.0), "compiled" if value.compiled.stats.cache_misses else "loaded")
""",
}


@pytest.fixture
def run(tmp_path):
    """Run the program in a new process. It has been run once already."""

    def run_program():
        environment = os.environ | {"QUIETPATH_KERNEL_CACHE": str(tmp_path / "kernels")}
        command = [sys.executable, "-B", tmp_path / "program.py"]
        return subprocess.check_output(command, env=environment, text=True).strip()

    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    assert run_program() == "21.0 compiled"
    return run_program


def test_a_kernel_is_compiled_again_when_a_constant_or_a_callee_in_another_file_changes(run, tmp_path):
    assert run() == "21.0 loaded"
    (tmp_path / "constants.py").write_text("SLOPE = 3.0\n")
    assert run() == "31.0 compiled"
    (tmp_path / "callee.py").write_text(FILES["callee.py"].replace("1.0", "5.0"))
    assert run() == "35.0 compiled"


@pytest.mark.long
@pytest.mark.parametrize(("suffix", "bytes_kept"), [("nbi", 0), ("nbc", 1000)])
def test_a_damaged_file_is_replaced(run, tmp_path, suffix, bytes_kept):
    [file] = (tmp_path / "kernels").rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[:bytes_kept])
    assert run() == "21.0 compiled"
    assert run() == "21.0 loaded"
