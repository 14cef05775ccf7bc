"""Dataclasses as text, for the cache and the job store. Every number keeps its bits."""

from typing import Any, TypeVar

from pydantic import TypeAdapter

from quietpath.pauses import pause_point

T = TypeVar("T")
_ADAPTERS: dict[type, TypeAdapter[Any]] = {}


def _adapter(kind: type) -> TypeAdapter[Any]:
    pause_point()
    if kind not in _ADAPTERS:
        _ADAPTERS[kind] = TypeAdapter(kind)
    return _ADAPTERS[kind]


def written(record: object) -> str:
    return _adapter(type(record)).dump_json(record).decode()


def read(kind: type[T], text: str | bytes) -> T:
    record: T = _adapter(kind).validate_json(text)
    return record
