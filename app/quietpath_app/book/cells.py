"""What a spreadsheet's cell means. Whatever could be read two ways is refused, with the way to settle it."""

import datetime
import re
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

from quietpath.api.errors import QuietpathError
from quietpath.api.parsing import load_json

_WORD_LISTS = ("greeks", "controls")
_COUNTS = ("paths", "training_paths", "mesh_paths", "database_size", "steps_per_year", "seed")
_FRACTIONS = re.compile(
    r"fraction|rate|volatilit|yield|correlation|rho|theta|xi|v0|jump_mean|drift|weights|relative"
    r"|autocall|coupon(?!s)|protection$|floor|cap|accrued|moneyness"
)
_FLAGS = ("breached", "memory", "sensitivities")
_TRUTH = dict.fromkeys(("true", "yes", "y", "1"), True) | dict.fromkeys(("false", "no", "n", "0"), False)
_NUMBER = re.compile(
    r"([+-]?)[$€£¥]?\s?([+-]?)([.,]?\d[\d.,'\u2019\s]*?)(e[+-]?\d{1,3})?\s?(%|[$€£¥])?", re.ASCII
)
_EITHER_WAY = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")  # 1,234: a thousand and more, or one and a bit?
_WRITTEN_WITH = {
    mark: re.compile(rf"(\d*|[1-9]\d{{0,2}}([{other}'\u2019 ]\d{{3}})+)(\{mark}\d*)?")
    for mark, other in (".,", ",.")
}
_DATE_FORMATS = (
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%Y.%m.%d",
    "%d.%m.%Y",
    "%d %b %Y",
    "%d %B %Y",
    "%d-%b-%Y",
    "%d-%b-%y",
    "%b %d, %Y",
    "%B %d, %Y",
)
_TIME_OF_DAY = re.compile(
    r"[T ](?P<hour>\d?\d):(?P<minute>\d\d)(?P<second>:\d\d([.,]\d+)?)?"
    r" ?(?P<half>[AP]M)? ?(?P<offset>Z|UTC|[+-]\d\d(:?\d\d)?)?",
    re.ASCII | re.IGNORECASE,
)


def tidy(cell: str) -> str:
    """Without the spaces, invisible marks and text guards that editors add. A script keeps its indents."""
    cell = re.sub("[\u200b\u200e\u200f\ufeff]", "", cell)
    cell = cell.strip() if '"code"' in cell else " ".join(cell.split())
    guarded = re.fullmatch(r"=\"(.*)\"|'([^']*)", cell)
    return guarded[1] or guarded[2] or "" if guarded else cell


def _number_parts(cell: str) -> re.Match[str] | None:
    return _NUMBER.fullmatch(re.sub(r"^\((.*)\)$", r"-\1", cell.lower().replace("\u2212", "-")))


def decimal_mark(cells: Iterable[str], delimiter: str) -> str | None:
    """The mark that the file's own unambiguous numbers use, if they agree."""
    marks = set()
    for parts in filter(None, map(_number_parts, cells)):
        fits = {mark for mark, pattern in _WRITTEN_WITH.items() if pattern.fullmatch(parts[3])}
        marks |= fits if len(fits) == 1 else set()
    return marks.pop() if len(marks) == 1 else "." if not marks and delimiter == "," else None


def _number(parts: re.Match[str], column: list[str], mark: str | None) -> int | float | None:
    digits = parts[3]
    fits = [each for each, pattern in _WRITTEN_WITH.items() if pattern.fullmatch(digits)]
    if not fits:
        return None
    if _EITHER_WAY.fullmatch(digits):
        if column[-1] in _COUNTS and not parts[4]:
            mark = "." if "," in digits else ","
        if mark is None:
            whole, fraction = re.split("[.,]", digits)
            raise ValueError(f"'{parts[0]}' could be {whole}{fraction} or {whole}.{fraction}; pass --decimal")
        fits = [mark]
    plain = re.sub(rf"[^\d{fits[0]}]", "", digits).replace(",", ".")
    value = Decimal(("-" if "-" in parts[1] + parts[2] else "") + plain + (parts[4] or ""))
    if parts[5] == "%":
        if not _FRACTIONS.search(".".join(column[1:] or column)):
            raise ValueError(f"'{parts[0]}' does not say a percentage of what; give the amount itself")
        value /= 100
    return int(value) if value == value.to_integral_value() and abs(value) < 2**63 else float(value)


def _date(cell: str) -> str | None:
    """03/04/2027 is left alone, for the request's own check to refuse; 25/04/2027 can only mean one day."""
    found = set()
    for form in (*_DATE_FORMATS, "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y"):
        try:
            found.add(datetime.datetime.strptime(cell, form).date().isoformat())
        except ValueError:
            continue
    return found.pop() if len(found) == 1 else None


def _iso_time(written: re.Match[str]) -> str:
    hour, half = int(written["hour"]), (written["half"] or "").upper()
    if half and hour <= 12:
        hour = hour % 12 + (12 if half == "PM" else 0)
    offset = (written["offset"] or "").upper().replace("UTC", "Z")
    return f"{hour:02}:{written['minute']}{written['second'] or ''}{offset}"


def _is_midnight(written: re.Match[str]) -> bool:
    return re.fullmatch(r"00:00(:00([.,]0+)?)?Z?", _iso_time(written)) is not None


def has_time_of_day(cell: str) -> bool:
    """Midnight does not count, since exports add it to plain dates."""
    return not all(map(_is_midnight, _TIME_OF_DAY.finditer(cell)))


def _date_or_timestamp(cell: str, is_timed: bool) -> str | None:
    time = _TIME_OF_DAY.search(cell)
    if time is None or time.end() < len(cell):
        return _date(cell)
    date = _date(cell[: time.start()])
    is_iso = time[0].startswith("T") or time["offset"]  # a spreadsheet pads a date with neither
    if date is None or (_is_midnight(time) and not (is_timed and is_iso)):
        return date
    return f"{date}T{_iso_time(time)}"


def read_cell(cell: str, column: list[str], mark: str | None, is_timed: bool = False) -> Any:
    """`column` is the dotted name's parts, and `is_timed` whether the row has a time of day.

    Raises ValueError.
    """
    if "code" in column:
        raise ValueError("a cell may lose its indents; give product.events as JSON in one cell")
    if cell.startswith(("{", "[[", "[{")) or (cell.startswith("[") and '"' in cell):
        try:
            return load_json(cell)
        except QuietpathError as error:
            raise ValueError(error.detail) from None
    if column[-1] in _WORD_LISTS:
        return re.findall(r"[^\s,;|\[\]]+", cell)
    if column[-1] in _FLAGS:
        return _TRUTH.get(cell.lower(), cell)
    if cell.startswith("[") and cell.endswith("]"):
        inside = cell[1:-1].strip()
        if mark == "," and ";" not in inside and re.search(r"\d,\d", inside):
            raise ValueError(f"the commas in '{cell}' could be decimal; separate a list's entries with ;")
        by_semicolon = ";" in inside
        entries = re.split(";" if by_semicolon else ",", inside) if inside else []
        mark = mark if by_semicolon else "."
        return [
            None if entry == "null" else read_cell(entry, column, mark, is_timed)
            for entry in map(str.strip, entries)
        ]
    if (parts := _number_parts(cell)) and (number := _number(parts, column, mark)) is not None:
        return number
    return (re.search(r"\d", cell) and _date_or_timestamp(cell, is_timed)) or cell
