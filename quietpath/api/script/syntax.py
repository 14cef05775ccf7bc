"""From an event's text to Python's syntax tree, which is only ever read. A fault names its place."""

import ast
import re
import warnings
from dataclasses import dataclass
from typing import Any

from quietpath.api.errors import InvalidRequestError
from quietpath.api.limits import LIMITS

_UNPRINTABLE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f\ud800-\udfff]")
_MARKS = re.compile(
    r"""(?P<skipped>\#.* | "[\w:+. -]*" | '[\w:+. -]*')  # a comment, or a time in quotes
    | (?P<opens>[([{]) | (?P<closes>[])}]) | (?P<foreign>["'] | [^\x00-\x7f])""",
    re.VERBOSE | re.ASCII,
)
_MOST_BRACKETS = 16  # open at once. Python's parser can take exponential time to word an error inside them


@dataclass(frozen=True)
class Code:
    field: str
    text: str


@dataclass(frozen=True)
class Place:
    """Lines and columns count from 1."""

    field: str
    line: int
    column: int

    @classmethod
    def of(cls, code: Code, part: Any) -> "Place":
        return cls(code.field, part.lineno, part.col_offset + 1)

    @classmethod
    def at(cls, code: Code, offset: int) -> "Place":
        return cls(
            code.field, code.text.count("\n", 0, offset) + 1, offset - code.text.rfind("\n", 0, offset)
        )

    def fault(self, message: str) -> InvalidRequestError:
        return InvalidRequestError.at(self.field, f"line {self.line}, column {self.column}: {message}")


def parse(code: Code) -> list[ast.stmt]:
    _check_characters(code)
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(code.text)
    except SyntaxError as error:
        raise Place(code.field, error.lineno or 1, max(error.offset or 1, 1)).fault(error.msg) from None
    except (RecursionError, MemoryError):  # which is how the parser says that its own stack is full
        raise _too_deep(Place(code.field, 1, 1)) from None
    _check_depth(code, tree)
    return tree.body


def _check_characters(code: Code) -> None:
    if found := _UNPRINTABLE.search(code.text):
        raise Place.at(code, found.start()).fault(f"the character {found.group()!a} cannot be read")
    depth = 0
    for found in _MARKS.finditer(code.text):
        if found["foreign"]:
            rule = "only a time may be in quotes, and only a comment may go beyond ASCII"
            raise Place.at(code, found.start()).fault(
                f"the character {found.group()!a} cannot be read; {rule}"
            )
        depth = max(depth + bool(found["opens"]) - bool(found["closes"]), 0)
        if depth > _MOST_BRACKETS:
            raise Place.at(code, found.start()).fault(f"more than {_MOST_BRACKETS} brackets are open")


def _check_depth(code: Code, tree: ast.Module) -> None:
    level: list[ast.AST] = list(tree.body)
    for _ in range(LIMITS.script_depth):
        children = (child for part in level for child in ast.iter_child_nodes(part))
        level = [child for child in children if hasattr(child, "lineno")]
    if level:
        raise _too_deep(Place.of(code, level[0]))


def _too_deep(place: Place) -> InvalidRequestError:
    return place.fault(f"this is nested more than {LIMITS.script_depth} deep; split it over several lines")
