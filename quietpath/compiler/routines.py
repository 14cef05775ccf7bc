"""Machine code for a listing's structure: compiled on first use, and kept on the local disk.

The disk only saves time. What comes from it is the very code that compiling gives, so no bit depends on it.
"""

import contextlib
import functools
import hashlib
from pathlib import Path

import llvmlite.binding as llvm

from quietpath.compiler import emitter, tables
from quietpath.compiler.listing import Structure
from quietpath.graph.nodes import Op
from quietpath.numerics import functions, lanes
from quietpath.numerics.groups import GROUPS
from quietpath.numerics.jit import numba
from quietpath.numerics.kernel_cache import cache_folder

# The processor is numba's, so that its settings NUMBA_CPU_NAME and NUMBA_CPU_FEATURES govern both.
_TRIPLE, _CPU, _FEATURES = numba.core.registry.cpu_target.target_context.codegen().magic_tuple()
# Paths in a tile. Four vectors in flight keep the pipelines full, since polynomials are long chains.
WIDTH = 32 if "+avx512f" in _FEATURES else 16 if "+avx" in _FEATURES else 8
assert GROUPS % WIDTH == 0

# Measured: a routine, and each plain instruction in it. The others are as large as so many of those.
_SECONDS, _SECONDS_AN_INSTRUCTION = 4e-3, 2e-4
_SIZES = {Op.EXP: 20, Op.LOG: 22, Op.NORMAL: 40, Op.QUANTILE: 65, Op.POWER: 20, Op.CHECK: 4}

_FILES = 1 << 14  # on disk, of about 10 KB each. Scripts have no end of shapes, so they share the files
_LOADED = 1024  # routines that a process keeps, beside those in use


class Routine:
    """Its `address` is good for as long as it lives."""

    def __init__(self, object_code: bytes) -> None:
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(object_code))
        self._engine.finalize_object()
        self._object_code = object_code  # which the engine does not copy
        self.address: int = self._engine.get_function_address(emitter.NAME)


@functools.lru_cache(_LOADED)
def routine_for(structure: Structure) -> Routine:
    with numba.core.compiler_lock.global_compiler_lock:  # under which a run's clock stands still
        key = hashlib.sha256(_settings() + repr(structure).encode()).digest()
        file = cache_folder() / "generated" / f"{int.from_bytes(key) % _FILES:04x}"
        if (object_code := _read(file, key)) is None:
            object_code = compiled(structure)
            _write(file, key, object_code)
        return Routine(object_code)


def compile_cost(structure: Structure) -> float:
    """Return about how many seconds compiling takes. It is counted, so it is the same on any machine."""
    sizes = (_SIZES.get(instruction.op, 1) for instruction in structure.instructions)
    return _SECONDS + _SECONDS_AN_INSTRUCTION * (sum(sizes) + len(structure.outputs))


def compiled(structure: Structure) -> bytes:
    """Return an object file. The graph has merged equal parts already, so no optimising pass is run."""
    module = llvm.parse_assembly(str(emitter.emit(structure, WIDTH)))
    # As emitted, a tile's vectors take each operation in turn, so that their latencies overlap. LLVM's
    # scheduler would finish one vector after another to save registers, which is up to 60% slower.
    llvm.set_option("", "-enable-misched=false")
    try:
        return _target_machine().emit_object(module)
    finally:
        llvm.set_option("", "-enable-misched=true")


def _target_machine() -> llvm.TargetMachine:
    target = llvm.Target.from_triple(_TRIPLE)
    return target.create_target_machine(_CPU, _FEATURES, opt=2, reloc="pic", codemodel="small", jit=True)


@functools.cache
def _settings() -> bytes:
    """Return a digest of all that shapes machine code, beside the structure."""
    sources = [Path(file).read_bytes() for file in (__file__, emitter.__file__, tables.__file__)]
    sources += [Path(file).read_bytes() for file in (functions.__file__, lanes.__file__)]
    coefficients = [value for value in vars(functions).values() if isinstance(value, tuple)]
    machine = _TRIPLE, _CPU, _FEATURES, llvm.llvm_version_info, WIDTH, GROUPS, coefficients
    return hashlib.sha256(b"".join(sources) + repr(machine).encode()).digest()


def _seal(key: bytes, object_code: bytes) -> bytes:
    return hashlib.sha256(key + object_code).digest()


def _read(file: Path, key: bytes) -> bytes | None:
    """Return the file's code, unless it is missing, damaged or another routine's."""
    with contextlib.suppress(OSError):
        stored = file.read_bytes()
        seal, object_code = stored[: len(key)], stored[len(key) :]
        if seal == _seal(key, object_code):
            return object_code
    return None


def _write(file: Path, key: bytes, object_code: bytes) -> None:
    """Store the object code on disk, with its seal.

    A full disk is done without, and a file that two processes write at once fails its seal.
    """
    with contextlib.suppress(OSError):
        file.parent.mkdir(exist_ok=True)
        file.write_bytes(_seal(key, object_code) + object_code)
