"""The units that a header may name, as in `Vol (%)`, and the fields that each suits."""

import re

from quietpath_app.book.fields import freezes_exercise

PERCENT, BASIS_POINTS = "percent", "basis points"
TENOR_LETTERS = {"days": "D", "weeks": "W", "months": "M"}

_ANNUAL = re.compile(r"rate|volatilit|yield|funding")  # a note's coupon is for each observation
_AMOUNT = re.compile(
    r"spot|strike|\.barrier|lower|upper|rebate|cash|notional|initial|fixing|extreme|forwards\.values"
)
_A_YEAR = r"p\.? ?a\.?|annual(i[sz]ed)?"
_WRITTEN = {  # each unit, and how it may be written
    PERCENT: r"%|pct|percent",
    "percent a year": rf"(%|pct|percent) ?({_A_YEAR})",
    BASIS_POINTS: r"bps?",
    "a year": rf"{_A_YEAR}|cont(\.|inuous)?",
    "days": r"d|days?",
    "weeks": r"wks?|weeks?",
    "months": r"mths?|months?",
    "years": r"y|yrs?|years?|yyyy\Wmm\Wdd|date",
    "dmy": r"dd?\Wmm?\Wyy(yy)?",
    "mdy": r"mm?\Wdd?\Wyy(yy)?",
    "units": r"lots?|contracts?|units?|shares?",
    "as it stands": r"dec(imal)?|mid",
    "currency": r"[$€£¥]|usd|eur|gb[px]|jpy|chf|aud|cad|nzd|hkd|sgd"
    r"|dkk|nok|sek|cn[hy]|inr|krw|brl|mxn|zar|pln",
}
_IN_A_HEADER = re.compile(
    r"(.+?)(?: ?[(\[](.+)[)\]]|[ _](?:in[ _])?(pct|percent|bps?|days|weeks|months|years|yrs))", re.IGNORECASE
)


def split_unit(header: str) -> tuple[str, str]:
    """The name, and the unit as it is written."""
    if parts := _IN_A_HEADER.fullmatch(header):
        return parts[1], parts[2] or parts[3]
    return header.replace("%", "").strip(), "%" if "%" in header else ""


def unit_called(written: str) -> str | None:
    word = written.lower().strip("()[]").removeprefix("in ")
    return next((unit for unit, pattern in _WRITTEN.items() if re.fullmatch(pattern, word)), None)


def conversion(written: str, field: str) -> str | None:
    """The unit that the field's cells are converted from, if any. None if it does not suit the field."""
    unit = unit_called(written) if written else "as it stands"
    if unit in (PERCENT, BASIS_POINTS):  # a cell that is no fraction says so itself
        return unit
    if unit in ("percent a year", "a year") and _ANNUAL.search(field):
        return PERCENT if unit == "percent a year" else ""
    if unit in (*TENOR_LETTERS, "dmy", "mdy", "years") and freezes_exercise(field):
        return "" if unit == "years" else unit
    is_plain = (unit == "currency" and _AMOUNT.search(field)) or (unit == "units" and field == "quantity")
    return "" if is_plain or unit == "as it stands" else None
