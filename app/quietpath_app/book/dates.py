"""Dates and timestamps as people and spreadsheets write them. Each becomes ISO text."""

import datetime
import re
from collections.abc import Iterable

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_WEEKDAY = r"(?:(?:[a-z]+day|mon|tue|wed|thu|fri|sat|sun),? )?"
_WITH_NO_DOUBT = [
    re.compile(_WEEKDAY + pattern, re.ASCII | re.IGNORECASE)
    for pattern in (
        r"(?P<y>\d{4})[/.-](?P<m>\d\d?)[/.-](?P<d>\d\d?)",
        r"(?P<d>\d\d?)[ /-]?(?P<m>[a-z]{3,9})[ /-]?(?P<y>\d{4}|\d\d)",
        r"(?P<m>[a-z]{3,9}) (?P<d>\d\d?),? (?P<y>\d{4})",
        r"(?P<m>[a-z]{3,9}) (?P<d>\d\d?),? '(?P<y>\d\d)",
    )
]
_IN_DIGITS = re.compile(r"(?<![\d./-])(\d\d?)([/.-]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?![\d./-])", re.ASCII)
_TIME_OF_DAY = re.compile(
    r"[T ](?P<hour>\d?\d):(?P<minute>\d\d)(?P<second>:\d\d([.,]\d+)?)?"
    r" ?(?P<half>[AP]M)? ?(?P<offset>Z|UTC|[+-]\d\d(:?\d\d)?)?",
    re.ASCII | re.IGNORECASE,
)
# The years 1954 to 2119. No time in years is so large, and no count of dates.
_LEAST_SERIAL, _MOST_SERIAL = 20_000, 80_000
_LONGEST = 60  # characters


def _day(year: str, month: str, day: str) -> datetime.date | None:
    named = (number for number, name in enumerate(_MONTHS, 1) if name.startswith(month.lower()))
    try:
        number = int(month) if month.isdecimal() else next(named, 0)
        return datetime.date(int(year) + (2000 if len(year) <= 2 else 0), number, int(day))
    except ValueError:
        return None


def _reading(parts: re.Match[str], order: str) -> datetime.date | None:
    named = dict(zip(order, (parts[1], parts[3], parts[4]), strict=True))
    return _day(named["y"], named["m"], named["d"])


def _readings(parts: re.Match[str]) -> dict[str, datetime.date]:
    return {order: date for order in ("dmy", "mdy") if (date := _reading(parts, order))}


def orders_shown(cells: Iterable[str]) -> set[str]:
    """By dates such as 25/04/2027, which can be read in only one."""
    found = (_readings(parts) for cell in cells for parts in _IN_DIGITS.finditer(cell))
    return {order for readings in found if len(readings) == 1 for order in readings}


def looks_like_a_date(text: str) -> bool:
    return any(form.match(text) for form in (_IN_DIGITS, *_WITH_NO_DOUBT))


def has_points(text: str) -> bool:
    return any(parts[2] == "." for parts in _IN_DIGITS.finditer(text))


def rests_on_order(text: str) -> bool:
    """Whether a reader should be shown how it was read."""
    parts = _IN_DIGITS.match(text)
    return bool(parts and (len(set(_readings(parts).values())) > 1 or len(parts[4]) == 2))


def _in_digits(parts: re.Match[str], order: str | None) -> datetime.date:
    if order == "ymd" and len(parts[4]) > 2:
        order = None
    if order:
        if date := _reading(parts, order):
            return date
        raise ValueError(f"'{parts[0]}' is no date when it is read {ORDERS[order]}")
    readings = _readings(parts)
    if parts[2] == "." and "dmy" in readings:  # no country puts the month first with points
        return readings["dmy"]
    if not readings:
        raise ValueError(f"'{parts[0]}' is no date")
    if len(set(readings.values())) > 1:
        raise ValueError(
            f"'{parts[0]}' could be {readings['dmy']} or {readings['mdy']}; pass --date-order dmy or mdy"
        )
    return next(iter(readings.values()))


def _date(text: str, order: str | None) -> str | None:
    if parts := _IN_DIGITS.fullmatch(text):
        return _in_digits(parts, order).isoformat()
    for form in _WITH_NO_DOUBT:
        if (parts := form.fullmatch(text)) and (date := _day(parts["y"], parts["m"], parts["d"])):
            return date.isoformat()
    return None


def _iso_time(written: re.Match[str]) -> str:
    hour, half = int(written["hour"]), (written["half"] or "").upper()
    if half and hour <= 12:
        hour = hour % 12 + (12 if half == "PM" else 0)
    offset = (written["offset"] or "").upper().replace("UTC", "Z")
    return f"{hour:02}:{written['minute']}{written['second'] or ''}{offset}"


def _is_midnight(written: re.Match[str]) -> bool:
    return re.fullmatch(r"00:00(:00([.,]0+)?)?Z?", _iso_time(written)) is not None


def has_time_of_day(text: str) -> bool:
    """Midnight does not count, since exports add it to plain dates."""
    return not all(map(_is_midnight, _TIME_OF_DAY.finditer(text)))


def read_date(text: str, order: str | None, is_timed: bool = False) -> str | None:
    """None if it is no date. `is_timed` says whether its row has a time of day. Raises ValueError."""
    if len(text) > _LONGEST or not re.search(r"\d", text):
        return None
    time = _TIME_OF_DAY.search(text)
    if time is None or time.end() < len(text):
        return _date(text, order)
    date = _date(text[: time.start()], order)
    is_iso = time[0].startswith("T") or time["offset"]  # a spreadsheet pads a date with neither
    if date is None or (_is_midnight(time) and not (is_timed and is_iso)):
        return date
    return f"{date}T{_iso_time(time)}"


def date_within(text: str, order: str | None) -> str | None:
    """Return the first date in a sentence, such as a title, or None. Raise ValueError if it could be two."""
    for word in re.finditer(r"(?<![\w:./-])\w", text):
        for form in (_IN_DIGITS, *_WITH_NO_DOUBT):
            parts = form.match(text, word.start())
            if parts and not text[parts.end() :][:1].isdecimal() and (date := _date(parts[0], order)):
                return date
    return None


def date_in_number(number: float, epoch: datetime.datetime, order: str | None) -> str | None:
    """Of a spreadsheet's serial date, or a compact one such as 20280104. None for a smaller number."""
    if number < _LEAST_SERIAL:
        return None
    if number <= _MOST_SERIAL:
        moment = epoch + datetime.timedelta(minutes=round(number * 24 * 60))
        return moment.isoformat(timespec="minutes").removesuffix("T00:00")
    digits = f"{number:08}"
    if re.fullmatch(r"(19|20|21)\d{6}", digits) and (
        date := _date(f"{digits[:4]}-{digits[4:6]}-{digits[6:]}", None)
    ):
        return date
    if re.fullmatch(r"\d{4}20\d\d", digits) and number > 1e6:
        return _date(f"{digits[:2]}/{digits[2:4]}/{digits[4:]}", order)
    raise ValueError(f"{number} is not a serial date, or a compact one such as 20280104; write YYYY-MM-DD")
