"""Reading an .xlsx file."""

import datetime
import io
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from typing import Any

import openpyxl
from openpyxl.cell.read_only import EMPTY_CELL
from openpyxl.utils import range_boundaries
from openpyxl.worksheet.cell_range import CellRange

from quietpath.api.errors import QuietpathError
from quietpath_app.book.formulas import Calculation, calculation_of, formula_text, is_uncalculated
from quietpath_app.book.header import find_header
from quietpath_app.book.sheets import EMPTY, Cell, Room, Row, Sheet, TableKind, Typed

MEDIA_TYPE = "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"
MARK_PROPERTY = "Quietpath decimal mark"  # of the numbers that a priced workbook holds as text

_MERGED = re.compile(rb"<(?:\w+:)?mergeCell\s+ref=[\"']([A-Z]+\d+:[A-Z]+\d+)")
_MOST_TITLE_ROWS = 100  # every sheet is searched for a header, however large it is
_GAPS_PER_CELL = 64  # a cell that is not in the file takes so much less time to pass
_MOST_ROWS = 1_048_576  # of a worksheet


def read_workbook(
    data: bytes, sheet_name: str | None, room: Room, kind: TableKind, notes: list[str]
) -> Sheet:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:  # which never unpacks more than an entry states
            unpacked = sum(entry.file_size for entry in archive.infolist())
        if unpacked > room.unpacked_bytes:
            raise QuietpathError(
                f"The workbook unpacks to {unpacked:,} bytes; the limit is {room.unpacked_bytes:,}."
            )
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # of styles and extensions
            return _Workbook(data, room).sheet(sheet_name, kind, notes)
    except QuietpathError:
        raise
    except Exception as error:  # a damaged file fails in zipfile, zlib, expat or openpyxl, in many ways
        raise QuietpathError(
            f"This is not a readable .xlsx workbook ({error}); save it as .xlsx or CSV."
        ) from None


class _Workbook:
    def __init__(self, data: bytes, room: Room) -> None:
        self.values, self.formulas = (
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=each, keep_links=False)
            for each in (True, False)
        )
        self.room, self.cells_read = room, 0
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            self.calculation = calculation_of(archive)
        self.took_values_on_trust = False

    def sheet(self, name: str | None, kind: TableKind, notes: list[str]) -> Sheet:
        """The one that is named, or else the first visible one that has a header."""
        sheets = self.values.worksheets
        if name is None:
            names = [each.title for each in sheets if each.sheet_state == "visible"]
        elif not (names := [each.title for each in sheets if each.title.lower() == name.lower()]):
            raise QuietpathError(f"There is no sheet {name}; there are {', '.join(self.values.sheetnames)}.")
        headers = {
            each: header
            for each in names
            if (header := find_header(islice(self._rows(each), _MOST_TITLE_ROWS), kind))
        }
        if not headers:
            raise kind.no_header()
        (name, header), *others = headers.items()
        if others:
            rest = ", ".join(each for each, _ in others)
            notes.append(f"Only the sheet {name} was read. For the {kind.contents} in {rest}, pass --sheet.")
        rows = self._unmerged(name, list(self._rows(name)), header.line)
        titles, below = (
            [row for row in rows if row.line < header.line],
            [row for row in rows if row.line > header.line],
        )
        if self.took_values_on_trust:
            notes.append(
                "The workbook asks to be recalculated. Formulas were read as the values saved with them."
            )
        return Sheet(titles, header, below, None, self.values.epoch, stated_mark=self._stated_mark())

    def _stated_mark(self) -> str | None:
        workbook: Any = self.values
        stated = (each.value for each in workbook.custom_doc_props if each.name == MARK_PROPERTY)
        return next((mark for mark in stated if mark in (".", ",")), None)

    def _count(self, cells: int) -> None:
        self.cells_read += cells
        if self.cells_read > self.room.cells:
            raise QuietpathError(f"The workbook has more than {self.room.cells:,} cells.")

    def _rows(self, name: str) -> Iterator[Row]:
        """Those that are not blank."""
        sheets: list[Any] = [self.values[name], self.formulas[name]]
        for sheet in sheets:
            sheet.reset_dimensions()  # some programs state a wrong size
        spilt: dict[int, dict[int, Cell]] = defaultdict(dict)  # by line and index
        for line, (values, formulas) in enumerate(zip(*sheets, strict=True), 1):
            held = [index for index, cell in enumerate(formulas) if cell is not EMPTY_CELL]
            self._count(len(held) + len(values) // _GAPS_PER_CELL)
            if line > _MOST_ROWS:
                raise ValueError(f"it has over {_MOST_ROWS} rows")
            cells = {index: self._cell(values[index], formulas[index], spilt) for index in held}
            filled = {index: cell for index, cell in (cells | spilt.pop(line, {})).items() if cell.text}
            if filled:
                self._count(max(filled) + 1 - len(filled))
                yield Row(line, [filled.get(index, EMPTY) for index in range(max(filled) + 1)])

    def _cell(self, saved: Any, typed_in: Any, spilt: dict[int, dict[int, Cell]]) -> Cell:
        """Return the saved value, or an uncalculated formula as text. Add an array's range to `spilt`."""
        if typed_in.data_type != "f":
            return _saved_cell(saved)
        if not is_uncalculated(saved, self.calculation):
            self.took_values_on_trust |= self.calculation != Calculation.DONE
            return _saved_cell(saved)
        cell = Cell.of(formula_text(typed_in.value))
        if area := getattr(typed_in.value, "ref", None):
            cells = CellRange(area)
            self._count(cells.size["rows"] * cells.size["columns"])
            for line, column in cells.cells:
                spilt[line][column - 1] = cell
        return cell

    def _unmerged(self, name: str, rows: list[Row], header_line: int) -> list[Row]:
        """A cell that is merged down several trades speaks for each of them."""
        sheet: Any = self.values[name]
        with sheet._get_source() as source:  # a sheet that is read row by row does not list its merges
            merges = [range_boundaries(each.decode()) for each in _MERGED.findall(source.read())]
        by_line = {row.line: row for row in rows}
        for column, top, _, bottom in merges:
            if column and top and bottom and top > header_line and top in by_line:
                self._count(bottom - top)
                for row in filter(None, map(by_line.get, range(top + 1, bottom + 1))):
                    self._count(missing := max(column - len(row.cells), 0))
                    row.cells.extend([EMPTY] * missing)
                    row.cells[column - 1] = by_line[top].at(column - 1)
        return rows


def _saved_cell(saved: Any) -> Cell:
    value = saved.value
    if value is None:
        return EMPTY
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    if not isinstance(value, Typed):
        return Cell.of(str(value))
    text = f"{value:.15g}" if isinstance(value, float) else str(value)
    if re.fullmatch("0+", saved.number_format) and text.isdecimal():  # an id such as 00042
        text = text.zfill(len(saved.number_format))
    return Cell(text, text, value, saved.number_format)
