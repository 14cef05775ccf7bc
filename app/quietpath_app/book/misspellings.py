"""Whether the header of a column that is not read is a misspelling of a field."""

import functools
from typing import Any

from quietpath.api.spellings import bare
from quietpath_app.book import fields
from quietpath_app.book.columns import LONGEST_HEADER, plain_names

_SHORTEST_MISSPELT, _TWICE_MISSPELT = 4, 8  # letters in a name, from which one slip is known; and two
_WORDS_IN_THEIR_OWN_RIGHT = (
    *("mode", "exercised", "contract", "state", "case", "speed", "division", "quality"),
    "forward",  # a desk's one number, where `forwards` is a curve
)


def _slips(written: str, name: str, most: int) -> bool:
    """Whether so many letters left out, added, changed or swapped make one into the other."""
    while written and name and written[0] == name[0]:
        written, name = written[1:], name[1:]
    if written == name or not most or abs(len(written) - len(name)) > most:
        return written == name
    mended = [(written[1:], name), (written, name[1:]), (written[1:], name[1:])]
    mended += [(written[2:], name[2:])] if written[:2] == name[1::-1] else []
    return any(_slips(*pair, most - 1) for pair in mended)


@functools.cache
def _names_beginning(letter: str) -> dict[str, str]:
    """A slip in the first letter is rare, and makes `rate` of `date`."""
    names = plain_names() | {"quantity": "quantity"}
    return {
        name: path for name, path in names.items() if name[0] == letter and len(name) >= _SHORTEST_MISSPELT
    }


@functools.lru_cache(1024)
def misspelt_field(header: str) -> str | None:
    header = header[:LONGEST_HEADER]
    root, dot, rest = header.lower().partition(".")
    for part in fields.TYPES if dot else ():
        if _slips(root, part, 1):
            return f"{part}.{rest}"
    written = bare(header)
    for name, path in _names_beginning("" if written in _WORDS_IN_THEIR_OWN_RIGHT else written[:1]).items():
        if written != name and _slips(written, name, 2 if len(name) >= _TWICE_MISSPELT else 1):
            return path
    return None


def leaves_open(request: dict[str, Any], field: str) -> bool:
    """Whether the row could have given the field, and has not."""
    part, _, path = field.partition(".")
    if not path or part not in fields.TYPES:
        return part not in request
    schema, name = fields.schema_of(request, part), path.partition(".")[0]
    given = request[part] if isinstance(request[part], dict) else {}
    return schema is not None and name in schema.model_fields and name not in given
