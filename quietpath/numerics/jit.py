"""How kernels are compiled: one signature each, on first use, cached on disk."""

import contextlib
import fcntl
import functools
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast, get_type_hints

import llvmlite.binding as llvm
import numpy as np

from quietpath.numerics import lanes
from quietpath.numerics.kernel_cache import kernel_folder
from quietpath.pauses import pause_point

# LLVM keeps to 256-bit vectors on AVX-512 machines unless told otherwise. Must precede numba's import.
_features = llvm.get_host_cpu_features()
if _features.get("avx512f") and "NUMBA_CPU_NAME" not in os.environ:
    os.environ.setdefault("NUMBA_CPU_FEATURES", _features.flatten() + ",-prefer-256-bit")

import numba  # noqa: E402
from numba.core import event  # noqa: E402

F = TypeVar("F", bound=Callable[..., Any])

# Not nnan, ninf or reassoc: they delete NaN checks and break range reduction.
_FASTMATH = {"contract", "nsz"}
_LLVM_OPTIONS = {  # our value and LLVM's own, which is put back for the caller's kernels
    # Polynomials are long dependency chains: four vectors in flight keep the pipelines full.
    "force-vector-interleave": ("4", "0"),
    # Checked once for all steps, row n and row n + 1 of an array seem to overlap, and the loop runs scalar.
    "hoist-runtime-checks": ("false", "true"),
}
_SCALARS = {float: "float64", int: "int64", bool: "boolean"}

# Freeing one large array raises glibc's mmap threshold, so a block's arrays reuse warm heap pages.
np.empty(30 << 20, np.uint8)


class Kernel:
    """A serial `nogil` loop over paths, compiled for the types that its annotations name."""

    def __init__(self, function: Callable[..., Any], fastmath: set[str]) -> None:
        self.function = function
        self.fastmath = fastmath
        self.name = function.__name__
        KERNELS.append(self)

    @functools.cached_property
    def folder(self) -> Path:
        """Return the folder for the machine code. It also depends on the files that instruct the compiler."""
        sources = "".join(Path(file).read_text("utf-8") for file in (__file__, lanes.__file__))
        return kernel_folder(self.function, os.environ.get("NUMBA_CPU_FEATURES", "") + sources)

    def compile(self, *, cache: bool = True) -> Any:
        hints = get_type_hints(self.function, include_extras=True)
        hints.pop("return")
        types = [_SCALARS.get(hint) or hint.__metadata__[0] for hint in hints.values()]
        callers_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(self.folder)
        try:
            options = {"nogil": True, "error_model": "numpy", "fastmath": self.fastmath}
            dispatcher = numba.njit(cache=cache, **options)(self.function)
        finally:
            numba.config.CACHE_DIR = callers_folder
        try:
            for option, (ours, _) in _LLVM_OPTIONS.items():
                llvm.set_option("", f"-{option}={ours}")
            dispatcher.compile(f"({', '.join(types)},)")
        finally:
            for option, (_, default) in _LLVM_OPTIONS.items():
                llvm.set_option("", f"-{option}={default}")
        return dispatcher

    @functools.cached_property
    def compiled(self) -> Any:
        """Return the compiled kernel, from the disk cache if it is there.

        The cache only saves time, so a damaged file is replaced and a full disk is done without.
        """
        with contextlib.suppress(Exception):  # unpickling a damaged file may raise anything
            return self.compile()
        with contextlib.suppress(OSError):
            for file in self.folder.glob("*/*.nb[ci]"):
                file.unlink(missing_ok=True)
            return self.compile()
        return self.compile(cache=False)

    def __call__(self, *args: Any) -> Any:
        pause_point()
        return self.compiled(*args)


KERNELS: list[Kernel] = []


def compile_all(report: Callable[[str], None]) -> None:
    """Compile or load every imported kernel. Processes that start together share the work."""
    for patience in (fcntl.LOCK_NB, 0):
        for number, each in enumerate(KERNELS, 1):
            with open(each.folder / "lock", "a") as lock:
                try:
                    fcntl.flock(lock, fcntl.LOCK_EX | patience)
                except BlockingIOError:
                    continue
                if "compiled" not in vars(each) and each.compiled.stats.cache_misses:
                    report(f"Compiled kernel {number} of {len(KERNELS)} (first start only)")


def kernel(function: F) -> F:
    return cast(F, Kernel(function, _FASTMATH))


def summing_kernel(function: F) -> F:
    """Make a kernel that sums across its vector lanes, and so may reorder additions.

    It must not call exp or log.
    """
    return cast(F, Kernel(function, _FASTMATH | {"reassoc"}))


def scalar(function: F) -> F:
    """Compile a small function of numbers or of rows, to be inlined into the kernels that call it."""
    return cast(F, numba.njit(forceinline=True, error_model="numpy", fastmath=_FASTMATH)(function))


def called(function: F) -> F:
    """Compile a part of several kernels that is too large to be worth inlining into each caller's loop."""
    return cast(F, numba.njit(error_model="numpy", fastmath=_FASTMATH)(function))


class _CompileTimer(event.Listener):
    seconds = 0.0
    depth = 0

    def on_start(self, _: object) -> None:
        self.depth += 1
        if self.depth == 1:
            self.began = time.perf_counter()

    def on_end(self, _: object) -> None:
        self.depth -= 1
        if self.depth == 0:
            self.seconds += time.perf_counter() - self.began


_compiling = _CompileTimer()
event.register("numba:compiler_lock", _compiling)


def clock() -> float:
    """Return the seconds on a clock that stands still while numba compiles or loads a kernel."""
    return time.perf_counter() - _compiling.seconds
