"""Numbers as people and spreadsheets write them: `$1,250.50`, `1.250,5`, `(50)`, `20%`."""

import functools
import re
from collections.abc import Iterable
from decimal import Decimal
from typing import NamedTuple

_NUMBER = re.compile(
    r"([+-]?)[$€£¥]?\s?([+-]?)([.,]?\d[\d.,'\u2019\s]*?)(e[+-]?\d{1,3})?\s?(%|[$€£¥])?", re.ASCII
)
_EITHER_WAY = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")  # 1,234: a thousand and more, or one and a bit?
_WRITTEN_WITH = {
    mark: re.compile(rf"(\d*|[1-9]\d{{0,2}}([{other}'\u2019 ]\d{{3}})+)(\{mark}\d*)?")
    for mark, other in (".,", ",.")
}
# Full-width characters, and the minus sign.
_AS_ASCII = {code + 0xFEE0: code for code in range(ord("!"), ord("~"))} | {0x2212: ord("-")}
_LONGEST = 100  # characters
_NEGATIVE = re.compile(r"^\((.*)\)$|^(\d.*)-$")  # as accounts write it
_MOST_KEPT = 4096  # texts. Each cell is looked at several times, and most columns repeat a few values


class Number(NamedTuple):
    digits: Decimal
    is_percent: bool = False


def _parts(text: str) -> re.Match[str] | None:
    return _parts_of_short(text) if len(text) <= _LONGEST else None


@functools.lru_cache(_MOST_KEPT)
def _parts_of_short(text: str) -> re.Match[str] | None:
    return _NUMBER.fullmatch(_NEGATIVE.sub(r"-\1\2", text.translate(_AS_ASCII).lower()))


@functools.lru_cache(_MOST_KEPT)
def _marks_that_fit(digits: str) -> tuple[str, ...]:
    return tuple(mark for mark, pattern in _WRITTEN_WITH.items() if pattern.fullmatch(digits))


def is_number(text: str) -> bool:
    parts = _parts(text)
    return bool(parts and _marks_that_fit(parts[3]))


def reads_either_way(text: str) -> bool:
    """Return whether it takes the file's decimal mark to read the number, as it does for 1.250."""
    parts = _parts(text)
    return bool(parts and _EITHER_WAY.fullmatch(parts[3]))


def marks_shown(cells: Iterable[str]) -> set[str]:
    """The decimal marks of those numbers that can be read in only one way."""
    fitting = (_marks_that_fit(parts[3]) for parts in filter(None, map(_parts, cells)))
    return {fits[0] for fits in fitting if len(fits) == 1}


def read_number(text: str, mark: str | None, is_count: bool = False) -> Number | None:
    """None if it is no number. Raises ValueError if it could be two."""
    if not (parts := _parts(text)) or not (fits := _marks_that_fit(parts[3])):
        return None
    sign, digits, exponent = "-" if "-" in parts[1] + parts[2] else "", parts[3], parts[4] or ""
    if _EITHER_WAY.fullmatch(digits):
        if is_count and not exponent:
            mark = "." if "," in digits else ","
        if mark is None:
            whole, fraction = re.split("[.,]", digits)
            raise ValueError(f"'{parts[0]}' could be {whole}{fraction} or {whole}.{fraction}; pass --decimal")
        fits = (mark,)
    plain = re.sub(rf"[^\d{fits[0]}]", "", digits).replace(",", ".")
    return Number(Decimal(sign + plain + exponent), parts[5] == "%")


def as_json(value: Decimal) -> int | float:
    return int(value) if value == value.to_integral_value() and abs(value) < 2**63 else float(value)


def as_shown(value: float, number_format: str) -> Number:
    """Return a workbook's number as its cell shows it. A % in quotes is a label, and does not scale it."""
    digits = Decimal(str(value))
    if "%" in re.sub(r'"[^"]*"|\\.', "", number_format):
        return Number(digits.scaleb(2), is_percent=True)
    return Number(digits, is_percent="%" in number_format)
