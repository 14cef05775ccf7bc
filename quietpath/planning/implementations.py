"""Which code simulates each schema. The API process knows only the schemas; a worker adds these."""

import importlib
import pkgutil
from collections.abc import Callable
from typing import Any, TypeVar

from quietpath.api.fields import Spec

T = TypeVar("T", bound=Callable[..., Any])

_IMPLEMENTATIONS: dict[type[Spec], Any] = {}


def implements(schema: type[Spec]) -> Callable[[T], T]:
    """Mark the class or function that builds exactly this schema, and none of its subclasses."""

    def register(builder: T) -> T:
        _IMPLEMENTATIONS[schema] = builder
        if isinstance(builder, type):
            builder.schema = schema  # type: ignore[attr-defined]
        return builder

    return register


def implementation_of(spec: Spec) -> Any:
    return _IMPLEMENTATIONS[type(spec)]


def discover(package: str) -> None:
    """Import every module of a package, so that a new file needs no entry elsewhere."""
    for module in pkgutil.iter_modules(importlib.import_module(package).__path__):
        importlib.import_module(f"{package}.{module.name}")
