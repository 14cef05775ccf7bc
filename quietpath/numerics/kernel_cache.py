"""Where a kernel's machine code is kept: in a folder named after everything that shapes that code.

Numba checks only the file that defines a kernel. But it also compiles in the functions that the kernel calls,
and freezes the global constants that any of them reads, wherever those were defined.
"""

import enum
import functools
import hashlib
import linecache
import os
import pickle
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

_LIBRARY = __name__.partition(".")[0]


def kernel_folder(function: Callable[..., Any], settings: str) -> Path:
    """Return the folder for this function's machine code, when it is compiled with these settings."""
    digest = hashlib.sha256(settings.encode())
    for ingredient in _ingredients(function, seen=set()):
        digest.update(ingredient)
    folder = cache_folder() / f"{function.__module__}.{function.__name__}-{digest.hexdigest()[:16]}"
    folder.mkdir(exist_ok=True)
    return folder


@functools.cache
def cache_folder() -> Path:
    """Return the user's cache of kernels, or a temporary folder if that cannot be written."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    root = Path(os.environ.get("QUIETPATH_KERNEL_CACHE") or home / "quietpath" / "kernels")
    try:
        root.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=root).close()
    except OSError:
        return Path(tempfile.mkdtemp(prefix="quietpath-kernels-"))
    return root


def _ingredients(function: Any, seen: set[Any]) -> Iterator[bytes]:
    """Yield the source files of a function and its callees, and every constant that they read."""
    if function in seen:
        return
    seen.add(function)
    yield "".join(linecache.getlines(function.__code__.co_filename)).encode()
    for value in _named_values(list(_names(function.__code__)), function.__globals__):
        value = getattr(value, "py_func", None) or getattr(value, "_defn", value)  # within numba's wrappers
        if isinstance(value, FunctionType):
            yield from _ingredients(value, seen)
        elif isinstance(value, enum.EnumType):
            yield repr(value.__members__).encode()
        else:
            yield pickle.dumps(value)


def _names(code: CodeType) -> Iterator[str]:
    """Yield the globals and attributes that some code reads, with those of the functions nested in it."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _named_values(names: list[str], namespace: dict[str, Any]) -> Iterator[Any]:
    """Yield what these names mean in a namespace, and in any module of the library that they name."""
    for value in (namespace[name] for name in names if name in namespace):
        if not isinstance(value, ModuleType):
            yield value
        elif value.__name__.partition(".")[0] == _LIBRARY:
            yield from _named_values(names, vars(value))
