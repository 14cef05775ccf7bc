"""What is compiled and when, and that no number depends on it."""

import json
import os
import platform
import subprocess
import sys
from pathlib import Path

import pytest

import quietpath
from quietpath.api.limits import LIMITS
from quietpath.compiler import routines
from quietpath.products.script import machine, scripted
from tests.notes import NOTE, NOTE_MODEL, SCRIPTED_NOTE
from tests.scripts.support import script
from tests.support import asian, heston, numbers, price

ROOT = Path(__file__).parents[2]


@pytest.fixture
def asked_for(monkeypatch):
    """The structures that this test asks for, whether or not a cache holds them."""
    structures = set()

    def noted(structure):
        structures.add(structure)
        return routines.routine_for(structure)

    monkeypatch.setattr("quietpath.compiler.schedule.routine_for", noted)
    scripted._code.cache_clear()
    yield structures
    scripted._code.cache_clear()


def test_new_numbers_and_dates_compile_nothing(asked_for):
    def price_both(spot, coupon, protection, count):
        terms = {"coupon": coupon, "protection": protection, "observations": count}
        price(NOTE_MODEL | {"rate": coupon}, NOTE | terms, paths=256, greeks=["rho"])
        price(heston(spot, xi=protection), asian(spot, count), paths=256, sensitivities=True)

    price_both(100, 0.02, 0.6, 12)
    first = set(asked_for)
    price_both(93, 0.035, 0.55, 6)
    assert first and asked_for == first


def test_one_operation_at_a_time_gives_the_same_bits(asked_for, monkeypatch):
    whole = price(NOTE_MODEL, SCRIPTED_NOTE, paths=1024, technique="plain")
    structures = set(asked_for)
    scripted._code.cache_clear()
    monkeypatch.setattr(machine, "_MOST_COMPILING", 0.0)
    assert numbers(price(NOTE_MODEL, SCRIPTED_NOTE, paths=1024, technique="plain")) == numbers(whole)
    assert asked_for > structures


def test_the_longest_script_is_priced_with_next_to_no_compiling(asked_for):
    """The lines multiply by 1 + 1 / S and divide by it in turn, so the script pays the spot."""
    pairs = (LIMITS.script_lines - 2) // 2
    lines = ["x = S", *["x=x*(1+1/S)", "x=x/(1+1/S)"] * pairs, "pay(x)"]
    result = quietpath.price(script(lines, technique="plain", paths=1024, greeks=["delta"]))
    assert abs(result.price.value - 100) < 4 * result.price.std_error < 3
    assert result.greeks.delta.value == pytest.approx(result.price.value / 100, rel=1e-6)
    assert sum(map(routines.compile_cost, asked_for)) < 0.5


PROGRAM = """
import json, numpy as np
from quietpath.compiler import routines
from tests.graph.test_recurrences import Walk

compiled, count = routines.compiled, []
routines.compiled = lambda structure: count.append(1) or compiled(structure)
print(json.dumps([Walk(3, 70).compiled()[2].tobytes().hex(), len(count)]))
"""


@pytest.mark.long
def test_the_disk_cache_changes_no_bit_and_outlives_damage(tmp_path):
    def run():
        environment = os.environ | {"QUIETPATH_KERNEL_CACHE": str(tmp_path)}
        return json.loads(subprocess.check_output([sys.executable, "-c", PROGRAM], env=environment, cwd=ROOT))

    bits, count = run()
    files = sorted((tmp_path / "generated").iterdir())
    assert len(files) == count > 1
    assert run() == [bits, 0]

    files[1].write_bytes(files[0].read_bytes())  # sound, but another routine's
    files[0].write_bytes(files[0].read_bytes()[:-100])
    assert run() == [bits, 2]
    assert run() == [bits, 0]


@pytest.mark.long
@pytest.mark.skipif(platform.machine() != "x86_64", reason="The processors named are of that kind.")
@pytest.mark.parametrize(("processor", "features"), [("x86-64", ""), ("haswell", "+avx,+avx2,+fma")])
def test_generated_code_is_right_on_narrower_vectors(processor, features, tmp_path):
    settings = {"NUMBA_CPU_NAME": processor, "NUMBA_CPU_FEATURES": features}
    environment = os.environ | settings | {"QUIETPATH_KERNEL_CACHE": str(tmp_path)}
    command = [sys.executable, "-m", "pytest", "-q", "--noconftest", "tests/graph/test_recurrences.py"]
    finished = subprocess.run(command, env=environment, cwd=ROOT, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stdout
