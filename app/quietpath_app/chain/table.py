"""Reading the cells of a file of quotes. A bad one is named, and costs its row unless there are many."""

import datetime
import math
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from quietpath.api.errors import QuietpathError
from quietpath_app.book import damage, dates
from quietpath_app.book.cells import CellReader, says_nothing
from quietpath_app.book.conventions import date_orders, decimal_mark
from quietpath_app.book.option_symbols import underlying_of
from quietpath_app.book.reading import DECIMAL_MARKS, Settings
from quietpath_app.book.sheets import Row, Sheet
from quietpath_app.chain.columns import QuoteColumn, Term, best
from quietpath_app.chain.quotes import Expiry
from quietpath_app.chain.tenors import read_tenor

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(?=T|$)")
# With more bad rows than both of these, the fault is in how the file is read, and not in a few of its rows.
_FEW_ROWS, _SMALL_SHARE = 3, 0.1
_MOST_NAMED = 10  # rows, in one message
_LONGEST_SHOWN = 40  # characters of a cell
_MOST_YEARS = 25  # no listed option runs for longer, so a larger number is days


class BadRowError(QuietpathError):
    """One row, or one of its cells, cannot be read."""


class Table:
    """A sheet with its columns' meanings, its decimal mark and its order of dates."""

    def __init__(
        self, sheet: Sheet, columns: list[QuoteColumn], settings: Settings, notes: list[str]
    ) -> None:
        self.sheet, self.columns, self.notes = sheet, columns, notes
        self.mark = DECIMAL_MARKS[settings.decimal] if settings.decimal else decimal_mark(sheet, columns)
        self._orders = date_orders(sheet, columns, settings.date_order)
        shown = dates.orders_shown(cell.text for cell in sheet.header.cells)
        shown |= {order for order in self._orders.values() if order}
        self.order = settings.date_order or (shown.pop() if len(shown) == 1 else None)  # outside the columns
        self._width = max(index for index, cell in enumerate(sheet.header.cells) if cell.text) + 1
        self._remarks: dict[tuple[Term | None, str], str] = {}  # the first of each kind on each term
        self._faults: dict[int, str] = {}  # by line
        self._passed_over: list[Row] = []

    def column(self, term: Term) -> QuoteColumn | None:
        return next(iter(best(self.columns, term)), None)

    def place(self, row: Row, column: QuoteColumn | None = None) -> str:
        place = self.sheet.place(row.line, column.index if column else None)
        return f"{place} ({shortened(column.header)})" if column and column.header else place

    def bad(self, row: Row, column: QuoteColumn | None, why: object) -> BadRowError:
        return BadRowError(f"{self.place(row, column)}: {why}")

    def text(self, row: Row, column: QuoteColumn | None) -> str:
        """Return a cell's text, which is empty if the cell says nothing or there is no such column."""
        return "" if column is None or says_nothing(cell := row.at(column.index), "") else cell.text

    def underlying(self, row: Row) -> str:
        return underlying_of(self.text(row, self.column(Term.UNDERLYING)))

    def number(self, row: Row, column: QuoteColumn | None) -> float | None:
        """Return the number in a cell, or None if it is empty."""
        if (value := self._value(row, column)) is not None and not _is_a_number(value):
            raise self.bad(row, column, f"'{shortened(self.text(row, column))}' is not a number")
        return None if value is None else float(value)

    def positive(self, row: Row, column: QuoteColumn | None) -> float | None:
        if (number := self.number(row, column)) is not None and number <= 0:
            raise self.bad(row, column, f"{number:g} must be more than 0")
        return number

    def date(self, row: Row, column: QuoteColumn | None) -> str | None:
        """Return the day in a cell, without any time of day, or None if the cell is empty."""
        if (value := self._value(row, column)) is not None and not _day_in(value):
            raise self.bad(row, column, f"'{shortened(self.text(row, column))}' is not a date")
        return _day_in(value)

    def expiry(self, row: Row, column: QuoteColumn | None) -> Expiry | None:
        """Return a cell's date, tenor or years, or None if it is empty."""
        if column is None or (value := self._value(row, column)) is None:
            return None
        if not _is_a_number(value):
            if expiry := _day_in(value) or read_tenor(str(value)):
                return expiry
            text = shortened(self.text(row, column))
            raise self.bad(row, column, f"'{text}' is not a whole date, a tenor such as 3M, or years")
        if not 0 <= value <= _MOST_YEARS:  # and then the column's smaller numbers are not years either
            raise QuietpathError(
                f"{self.place(row, column)}: {value:g} would be years; if it is days, call the column days."
            )
        self._remark(row, column, {"years": f"the number {value:g} was read as years"})
        return float(value)

    def _value(self, row: Row, column: QuoteColumn | None) -> Any:
        if column is None or not self.text(row, column):
            return None
        if column.unit is None:
            raise QuietpathError(
                f"{self.place(self.sheet.header, column)}: {column.written_unit} is not a known unit for it."
            )
        order = self._orders.get(column.index, self.order)
        reader = CellReader(column.field, column.unit, self.mark, order, self.sheet.epoch, False, False, {})
        try:
            value = reader.read(row.at(column.index))
        except ValueError as error:
            raise self.bad(row, column, error) from None
        self._remark(row, column, reader.remarks)
        return value

    def _remark(self, row: Row, column: QuoteColumn, remarks: dict[str, str]) -> None:
        for kind, remark in remarks.items():
            if kind != "small" or column.term in (Term.RATE, Term.DIVIDEND_YIELD):  # as butterflies all are
                self._remarks.setdefault((column.term, kind), f"{self.place(row, column)}: {remark}.")

    @contextmanager
    def skipping(self, row: Row) -> Iterator[None]:
        """Return a context in which a fault costs only what is being read of the row."""
        try:
            yield
        except BadRowError as error:
            self._faults.setdefault(row.line, error.detail)

    def check_whole(self, row: Row) -> None:
        """Raise if the row is cut off, or has more cells than the header."""
        try:
            damage.check(self.sheet, row, self._width)
        except ValueError as error:
            raise self.bad(row, None, error) from None

    def pass_over(self, row: Row) -> None:
        """Leave out a total or a remark."""
        self._passed_over.append(row)

    def report(self, has_quotes: bool) -> None:
        """Add the notes on what was skipped, or raise if that is too much."""
        faults = list(self._faults.values())
        if len(faults) > max(_FEW_ROWS, _SMALL_SHARE * len(self.sheet.rows)) or (faults and not has_quotes):
            count = f"{len(faults):,} of the {len(self.sheet.rows):,} rows"
            raise QuietpathError(f"{count} cannot be read. {'. '.join(faults[:_FEW_ROWS])}.")
        if not has_quotes:
            raise QuietpathError(f"There are no quotes below the header on {self.place(self.sheet.header)}.")
        self.notes += self._remarks.values()
        self.notes += [f"{fault}. It was skipped." for fault in faults[:_MOST_NAMED]]
        if rest := list(self._faults)[_MOST_NAMED:]:
            self.notes.append(f"These were skipped too: {listed(map(self.sheet.place, rest))}.")
        if self._passed_over:
            named = (f"{self.place(row)} ({shortened(words_of(row))})" for row in self._passed_over)
            self.notes.append(f"These hold no quote, and were skipped: {listed(named)}.")


def _is_a_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _day_in(value: Any) -> str | None:
    day = _ISO_DATE.match(value) if isinstance(value, str) else None
    try:
        return datetime.date.fromisoformat(day[0]).isoformat() if day else None
    except ValueError:
        return None


def words_of(row: Row) -> str:
    """Return a title or a heading as one text, though its commas may have made several cells of it."""
    return ", ".join(cell.text for cell in row.cells if cell.text)


def shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_SHOWN else f"{text[:_LONGEST_SHOWN]}..."


def listed(names: Iterable[str]) -> str:
    """Return the first few names, as a sentence lists them."""
    every = list(names)
    shown = every[:_MOST_NAMED] + [f"{len(every) - _MOST_NAMED:,} more"] * (len(every) > _MOST_NAMED)
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))
