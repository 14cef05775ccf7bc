"""What a cell means, given its field. What could be read two ways is refused, with the way to settle it."""

import datetime
import re
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

from quietpath.api.errors import QuietpathError
from quietpath.api.fractions import is_a_fraction
from quietpath.api.parsing import load_json
from quietpath_app.book import dates
from quietpath_app.book.fields import Takes, freezes_exercise, is_a_schedule, takes
from quietpath_app.book.lists import is_one_large_number, split_list
from quietpath_app.book.numbers import Number, as_json, as_shown, is_number, read_number
from quietpath_app.book.sheets import Cell
from quietpath_app.book.units import BASIS_POINTS, PERCENT, TENOR_LETTERS

_WORD_LISTS = ("greeks", "controls")
TRUTH = dict.fromkeys(("true", "yes", "y", "1"), True) | dict.fromkeys(("false", "no", "n", "0"), False)
_DASHES = ("-", "--", "\u2013", "\u2014")
_NOTHING = (*_DASHES, "n/a", "na", "nan", "nat", "null", "none", "\\n", "<na>", "<empty>")
_ERROR_VALUE = re.compile(r"#(N/A|[A-Z/0]+[!?]|#+)")
_PER_UNIT = {PERCENT: 100, BASIS_POINTS: 10_000}
# Under a header in percent, a smaller number may be a decimal. For a volatility it surely is.
_LEAST_USUAL_PERCENT, _LEAST_PERCENT_VOLATILITY = Decimal("0.15"), 1


def says_nothing(cell: Cell, field: str) -> bool:
    """As exports write an empty cell."""
    word = cell.text.lower()
    return word in _NOTHING and not (word == "none" and Takes.THE_WORD_NONE in takes(field))


def has_no_value(text: str) -> bool:
    """Return whether the cell is an uncalculated formula or a spreadsheet's error."""
    return text.startswith("=") or _ERROR_VALUE.fullmatch(text) is not None


@dataclass(frozen=True)
class CellReader:
    """For one field of one row. Its methods raise ValueError."""

    field: str
    unit: str  # that the header names
    mark: str | None  # the decimal mark
    order: str | None  # of the parts of a date
    epoch: datetime.datetime
    is_timed: bool  # whether the row has a time of day
    has_several_assets: bool | None  # None where the row does not say
    remarks: dict[str, str]  # on how it was read, by kind; the reader adds to them

    def read(self, cell: Cell) -> Any:
        name, text = self.field.rpartition(".")[2], cell.text
        if text.startswith("=") and self.field != "reference":
            raise ValueError(
                "is a formula that was saved uncalculated; recalculate the file in a spreadsheet and save it"
            )
        if _ERROR_VALUE.fullmatch(text):
            raise ValueError(f"is the spreadsheet's error {text}")
        if "code" in self.field.split("."):
            raise ValueError("a cell may lose its indents; give product.events as JSON in one cell")
        if self.field == "reference":  # text, even if it looks like a number or a date
            return text
        if re.match(r"\{|\[ ?[\[{]|\[.*\"", text, re.DOTALL):
            return self._json(text)
        if name in _WORD_LISTS:
            return re.findall(r"[^\s,;|\[\]]+", re.sub(r"(?i)(cross|black) ", r"\1_", text))
        if Takes.FLAG in takes(self.field):
            return TRUTH.get(text.lower(), text)
        if text.startswith("[") and text.endswith("]"):
            return self._list(text[1:-1].strip())
        if cell.value is None and self._is_a_list(text):
            return self._list(text)
        value = self._single(cell)
        takes_only_a_list = takes(self.field) == {Takes.LIST}
        is_one_date = is_a_schedule(self.field) and isinstance(value, str) and dates.looks_like_a_date(value)
        return [value] if takes_only_a_list or is_one_date else value  # a bare tenor stays a frequency

    @staticmethod
    def _json(text: str) -> Any:
        try:
            return load_json(text)
        except QuietpathError as error:
            raise ValueError(error.detail) from None

    def _is_a_list(self, text: str) -> bool:
        """Of a cell without brackets."""
        if Takes.LIST not in takes(self.field) or not (re.search("[;|, ]", text) and re.search(r"\d", text)):
            return False
        if not is_number(text):
            is_parted = re.search("[;|]|, ", text) or not re.search("[A-Za-z]{3}|:", text)
            return bool(is_parted) and not self._date(text)
        is_one_number = is_one_large_number(text) or not re.fullmatch(r"[\d., ]+", text)
        if is_one_number or (self.mark == "," and " " not in text):
            return False
        needs_several = self.has_several_assets or takes(self.field) == {Takes.LIST}
        if not needs_several and self.has_several_assets is None:
            self.remarks["one number"] = (
                f"'{text}' was read as one number; if it is a list, put it in brackets"
            )
        if needs_several and self.mark is None and "," in text:
            raise ValueError(f"'{text}' could be one number or a list; separate a list's entries with ;")
        return bool(needs_several) and Takes.COUNT not in takes(self.field)

    def _list(self, text: str) -> list[Any]:
        entries = split_list(text, self.mark, needs_several=bool(self.has_several_assets))
        if entries.is_doubtful:
            self.remarks["list"] = (
                f"'{text}' was read as {len(entries.texts)} entries; separate them with ; to leave no doubt"
            )
        reader = replace(self, mark=entries.mark)
        return [None if each.lower() == "null" else reader._single(Cell.of(each)) for each in entries.texts]

    def _single(self, cell: Cell) -> Any:
        if isinstance(cell.value, bool):
            return cell.value
        if isinstance(cell.value, datetime.date):
            return cell.value.isoformat()
        if isinstance(cell.value, int | float):
            return self._number(as_shown(cell.value, cell.number_format))
        is_count = Takes.COUNT in takes(self.field) and Takes.LIST not in takes(self.field)
        if number := read_number(cell.text, self.mark, is_count):
            return self._number(number)
        return self._date(cell.text) or cell.text

    def _date(self, text: str) -> str | None:
        date = dates.read_date(text, self.order, self.is_timed) if freezes_exercise(self.field) else None
        if date and dates.rests_on_order(text):
            self.remarks["order"] = f"'{text}' was read as {date}; --date-order says if that is wrong"
        return date

    def _number(self, number: Number) -> Any:
        unit = PERCENT if number.is_percent else self.unit
        if unit in _PER_UNIT:
            if not is_a_fraction(self.field):
                shown = f"{as_json(number.digits)}{'%' if unit == PERCENT else ' bp'}"
                raise ValueError(f"'{shown}' does not say a percentage of what; give the amount itself")
            if (
                not number.is_percent
                and "volatility" in self.field
                and 0 < number.digits < _LEAST_PERCENT_VOLATILITY
            ):
                raise ValueError(f"{number.digits} is under a header in {unit}, but seems to be a decimal")
            if not number.is_percent and 0 < abs(number.digits) < _LEAST_USUAL_PERCENT:
                self.remarks["small"] = (
                    f"{number.digits} was read in {unit}, as the header says, and not as a decimal"
                )
            return as_json(number.digits / _PER_UNIT[unit])
        value = as_json(number.digits)
        if unit in TENOR_LETTERS:
            if not freezes_exercise(self.field) or not isinstance(value, int):
                raise ValueError(f"{value} cannot be read in {unit}; a time takes a whole number of them")
            return f"{value}{TENOR_LETTERS[unit]}"
        if freezes_exercise(self.field) and (date := dates.date_in_number(value, self.epoch, self.order)):
            self.remarks["date in a number"] = f"the number {value} was read as the date {date}"
            return date
        return value
