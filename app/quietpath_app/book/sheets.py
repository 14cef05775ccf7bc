"""A file's cells, whichever kind of file they came from."""

import datetime
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from quietpath.api.errors import QuietpathError

Typed = bool | int | float | datetime.date | datetime.time | datetime.timedelta
USUAL_EPOCH = datetime.datetime(1899, 12, 30)


@dataclass(frozen=True)
class Room:
    """The most that a file may hold."""

    unpacked_bytes: int
    cells: int
    trades: int


class Cell(NamedTuple):
    written: str  # as it stands in the file
    text: str  # the same, tidied
    value: Typed | None = None  # where a workbook holds it as more than text
    number_format: str = "General"

    @classmethod
    def of(cls, written: str) -> "Cell":
        return cls(written, tidy(written)) if written else EMPTY


EMPTY = Cell("", "")


class Row(NamedTuple):
    line: int  # on which it begins
    cells: list[Cell]

    def at(self, index: int) -> Cell:
        return self.cells[index] if index < len(self.cells) else EMPTY


@dataclass(frozen=True)
class TableKind:
    """What a file is to hold, and how the header of such a table is known."""

    contents: str  # what its rows are, such as `trades`
    header_strength: Callable[[Row], int]  # 0 for a row that cannot be the header
    advice: str  # for a file in which none is found
    rare_delimiters: str = ""  # tried only where the usual ones show no header

    def no_header(self) -> QuietpathError:
        return QuietpathError(f"No header was found. {self.advice}")


@dataclass(frozen=True)
class CsvForm:
    """How a text file was saved. Its results are saved the same way."""

    delimiter: str = ","
    encoding: str = "utf-8"
    names_its_delimiter: bool = False  # on a first line such as sep=;
    ends_mid_line: bool = False


@dataclass(frozen=True)
class Sheet:
    titles: list[Row]  # above the header
    header: Row
    rows: list[Row]  # without the blank ones
    form: CsvForm | None  # None for a workbook
    epoch: datetime.datetime = USUAL_EPOCH  # day 0 of its serial dates
    stated_mark: str | None = None  # the decimal mark, where the file itself names it
    cut_off_line: int | None = None  # of the last row, if that is not whole
    old_results: frozenset[int] = frozenset()  # the columns that an earlier pricing added, now blank

    def place(self, line: int, index: int | None = None) -> str:
        """In the words of the program that opens it."""
        if self.form:
            return f"line {line}" + ("" if index is None else f", column {index + 1}")
        return f"row {line}" + ("" if index is None else f", column {_letters(index)}")


def _letters(index: int) -> str:
    earlier, last = divmod(index, 26)
    return (_letters(earlier - 1) if earlier else "") + chr(ord("A") + last)


def tidy(cell: str) -> str:
    """Without the spaces, invisible marks and text guards that editors add. A script keeps its indents."""
    cell = re.sub("[\u200b\u200e\u200f\ufeff]", "", cell)
    cell = cell.strip() if '"code"' in cell else " ".join(cell.split())
    guarded = re.fullmatch(r"=\"(.*)\"|'([^']*)", cell)
    return guarded[1] or guarded[2] or "" if guarded else cell
