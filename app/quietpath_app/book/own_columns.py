"""Whether a column that is carried, and not read, seems to hold one of its row's terms after all."""

import functools
import re
from typing import Any

from quietpath.api.spellings import bare
from quietpath_app.book import fields
from quietpath_app.book.columns import LONGEST_HEADER, plain_names
from quietpath_app.book.descriptions import sign_of, terms_in

_SHORTEST_MISSPELT, _TWICE_MISSPELT = 4, 8  # letters in a name, from which one slip is known; and two
_WORDS_IN_THEIR_OWN_RIGHT = ("mode", "exercised", "contract", "state", "case", "speed", "division", "quality")
_SHORTEST_TELLING = 3  # letters; `vol` and `div` say something, and `S` or `q` nothing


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


@functools.lru_cache(1024)
def fields_mentioned(header: str) -> list[str]:
    """The terms of a model or a product that one of its words names, as in `Autocall Trigger %`."""
    words = re.findall(r"[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", header[:LONGEST_HEADER]).lower())
    named = (plain_names().get(word, "") for word in words if len(word) >= _SHORTEST_TELLING)
    return [path for path in named if path.startswith(("model.", "product.")) and not path.endswith(".type")]


def leaves_open(request: dict[str, Any], field: str) -> bool:
    """Whether the row could have given the field, and has not."""
    part, _, path = field.partition(".")
    if not path or part not in fields.TYPES:
        return part not in request
    schema, name = fields.schema_of(request, part), path.partition(".")[0]
    given = request[part] if isinstance(request[part], dict) else {}
    return schema is not None and name in schema.model_fields and name not in given


def doubt_about(header: str, text: str, request: dict[str, Any], quantity: float | None) -> str | None:
    """What to say of the column, where a price may have gone without what the cell says."""
    if len(text) >= _SHORTEST_TELLING:
        if quantity and (sign := sign_of(text)) and sign * quantity < 0 and " " not in text:
            return f"is not read, though it says {text}; if it is the trade's side, call it side"
        product = request["product"] if isinstance(request["product"], dict) else {}
        taken = {"exercise": "european"} | {name: str(value).lower() for name, value in product.items()}
        if any(taken.get(name, value)[0] != value[0] for name, value in (terms_in(text) or {}).items()):
            return f"is not read, though it says {text}; if it describes the trade, call it type"
    for field in fields_mentioned(header):
        if leaves_open(request, field):
            name = field.partition(".")[2]
            return f"is not read, and the trade has no {name}; if it is that, call it {name}"
    return None
