"""What each field of a request takes, as its schema says. A cell is read in that light."""

import functools
from collections import defaultdict
from collections.abc import Iterator
from enum import Enum, auto
from typing import Any

from quietpath.api.models import MODELS
from quietpath.api.products import PRODUCTS
from quietpath.api.requests import CompareRequest, PriceRequest
from quietpath.api.spellings import canonical


class Takes(Enum):
    NUMBER = auto()
    COUNT = auto()
    FLAG = auto()
    DATE = auto()
    LIST = auto()
    OBJECT = auto()
    WORD = auto()
    THE_WORD_NONE = auto()


_BY_JSON_TYPE = {
    "number": Takes.NUMBER,
    "integer": Takes.COUNT,
    "boolean": Takes.FLAG,
    "array": Takes.LIST,
    "object": Takes.OBJECT,
    "string": Takes.WORD,
}
_ENTRY = "*"  # stands in a path for any place in a list

TYPES = {
    part: {schema.model_fields["type"].default: schema for schema in schemas}
    for part, schemas in (("model", MODELS), ("product", PRODUCTS))
}


def _walk(schema: dict[str, Any], path: str, parts: dict[str, Any]) -> Iterator[tuple[str, Takes]]:
    schema = parts[schema["$ref"].rpartition("/")[2]] if "$ref" in schema else schema
    if kind := _BY_JSON_TYPE.get(schema.get("type", "")):
        yield path, Takes.DATE if schema.get("format") == "date" else kind
    if "none" in schema.get("enum", ()):
        yield path, Takes.THE_WORD_NONE
    inner = {f"{path}.{name}".lstrip("."): each for name, each in schema.get("properties", {}).items()}
    inner |= {f"{path}.{_ENTRY}": schema["items"]} if "items" in schema else {}
    members = [(path, each) for key in ("oneOf", "anyOf") for each in schema.get(key, ())]
    for place, each in [*members, *inner.items()]:
        yield from _walk(each, place, parts)


@functools.cache
def _taken() -> dict[str, set[Takes]]:
    taken = defaultdict(set)
    for request in (PriceRequest, CompareRequest):
        schema = request.model_json_schema()
        for path, kind in _walk(schema, "", schema["$defs"]):
            taken[path].add(kind)
    return dict(taken)


def paths() -> list[str]:
    """Of every field that is not inside a list."""
    return [path for path in _taken() if path and _ENTRY not in path]


def takes(path: str) -> set[Takes]:
    """Under any model or product. Empty for a field that is not known."""
    if path in _taken():  # as it is unless it names a place in a list
        return _taken()[path]
    return _taken().get(".".join(_ENTRY if part.isdecimal() else part for part in path.split(".")), set())


def freezes_exercise(path: str) -> bool:
    return Takes.DATE in takes(path) | takes(f"{path}.0")


def is_a_schedule(path: str) -> bool:
    """Return whether the field takes a list of dates, and no single date outside a list."""
    return Takes.DATE in takes(f"{path}.0") and Takes.DATE not in takes(path)


def schema_of(request: dict[str, Any], part: str) -> Any:
    """Of the `model` or `product` that a request names; None if it names none that is known."""
    given = request.get(part)
    name = canonical(given.get("type") if isinstance(given, dict) else given, TYPES[part])
    return TYPES[part].get(name) if isinstance(name, str) else None
