"""A priced book as a file: CSV, a workbook or JSON."""

import csv
import io
import json
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from quietpath.api.results import Estimate
from quietpath_app.book import damage
from quietpath_app.book.columns import Column, Role
from quietpath_app.book.dates import date_in_number
from quietpath_app.book.fields import freezes_exercise
from quietpath_app.book.numbers import as_shown, is_number, reads_either_way
from quietpath_app.book.result_columns import ABOUT_THE_RUN, beside, input_header, result_header
from quietpath_app.book.results import PricedBook, PricedTrade
from quietpath_app.book.sheets import USUAL_EPOCH, Cell, CsvForm, Sheet
from quietpath_app.book.trades import Book
from quietpath_app.book.workbook_writing import check_fit, write_workbook

_OF_THE_POSITION = ["quantity", "value", "value_std_error", "value_bias"]
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")  # all but the tab and the new line

Grid = list[list[Any]]  # the header, and then the rows


def _cells_of(name: str, estimate: Estimate) -> dict[str, Any]:
    return {
        name: estimate.value,
        beside(name, "std_error"): estimate.std_error,
        beside(name, "bias"): estimate.bias,
    }


def _row_of(priced: PricedBook, row: PricedTrade) -> dict[str, Any]:
    cells: dict[str, Any] = {"status": row.job.status, "quantity": row.trade.quantity}
    cells |= {"warnings": " ".join(row.warnings), "error": "; ".join(priced.complaints(row))}
    for name, estimate in (row.estimates | ({"value": row.value} if row.value else {})).items():
        cells |= _cells_of(name, estimate)
    if result := row.result:
        cells |= {"paths": result.paths, "technique": result.technique["type"], "sampler": result.sampler}
        cells |= {"cache": result.cache.status, "converged": result.converged}
    return cells


def _results(priced: PricedBook, names: list[str]) -> Grid:
    """Return the named results of each trade, and then those of each total."""
    rows = [_row_of(priced, row) for row in priced.rows]
    for total in priced.totals:
        cells = {"status": "incomplete" if total.shortfall else "total", "error": total.shortfall}
        rows.append(cells | (_cells_of("value", total.value) if total.priced else {}))
    return [[cells.get(name) for name in names] for cells in rows]


def _result_names(priced: PricedBook) -> tuple[list[str], list[str], list[str]]:
    """Return the names of the estimates with their errors, of their biases, and of the position's columns."""
    names = priced.estimate_names
    numbers = [column for name in names for column in (name, beside(name, "std_error"))]
    biases = [beside(name, "bias") for name in names]
    return numbers, biases, _OF_THE_POSITION if priced.book.has_quantities else []


def _apart_from(results: list[str], headers: list[str]) -> list[str]:
    taken, present = {name.lower() for name in results}, {header.lower() for header in headers}
    return [input_header(header, taken, present) for header in headers]


def _grid_for_a_program(priced: PricedBook) -> Grid:
    """Return the ids, the results and the carried columns. New columns come last, so that none moves."""
    book, (numbers, biases, sized) = priced.book, _result_names(priced)
    names = ["status", *numbers, *ABOUT_THE_RUN, *biases, *sized]
    ids = [trade.id_cell or trade.id for trade in book.trades] + [total.label for total in priced.totals]
    carried: Grid = [list(trade.carried.values()) for trade in book.trades]
    carried += [[None] * len(book.carried) for _ in priced.totals]
    rows = [
        [label, *results, *own]
        for label, results, own in zip(ids, _results(priced, names), carried, strict=True)
    ]
    return [["id", *names, *_apart_from(["id", *names], book.carried)], *rows]


def _portable(cell: Cell, column: Column, sheet: Sheet) -> Cell:
    """Return a serial date that counts from 1904 as a date, since the output's would count from 1900."""
    if sheet.epoch != USUAL_EPOCH and freezes_exercise(column.field):
        with suppress(ValueError):  # it is then no serial date
            return Cell.of(date) if (date := date_in_number(float(cell.text), sheet.epoch, None)) else cell
    return cell


def _book_grid(book: Book, is_for_csv: bool) -> tuple[Grid, int]:
    """Return the book's cells as they stood, and the index of its ids. A book with none is given some."""
    numbers: Grid = [["id"], *([trade.id] for trade in book.trades)]
    if (sheet := book.sheet) is None:
        return numbers, 0
    columns = [column for column in book.columns if column.index not in sheet.old_results]
    grid: Grid = [
        [_portable(row.at(each.index), each, sheet) for each in columns]
        for row in (sheet.header, *sheet.rows)
    ]
    marks = [damage.mark_of(sheet, row, len(book.columns)) for row in sheet.rows]
    if is_for_csv and sheet.form is None and book.decimal_mark is None:
        marks = [damage.mark_of_a_doubtful_number(row, columns) for row in sheet.rows]
    if any(marks):
        grid = [[*cells, mark] for cells, mark in zip(grid, [damage.HEADER, *marks], strict=True)]
    for index, column in enumerate(columns):
        if column.role == Role.ID:
            return grid, index
    return [number + cells for number, cells in zip(numbers, grid, strict=True)], 0


def _grid_for_a_spreadsheet(priced: PricedBook, is_for_csv: bool) -> tuple[Grid, int]:
    """Return the whole book with the results to its right, and the index of its ids."""
    numbers, biases, sized = _result_names(priced)
    names = ["status", *numbers[:2], biases[0], *sized, *numbers[2:], *biases[1:], *ABOUT_THE_RUN]
    ours = [name if name.endswith(("_std_error", "_bias")) else result_header(name) for name in names]
    (header, *rows), id_index = _book_grid(priced.book, is_for_csv)
    texts = [each.text if isinstance(each, Cell) else each for each in header]
    theirs = [
        cell if new == old else new
        for cell, old, new in zip(header, texts, _apart_from(ours, texts), strict=True)
    ]
    for total in priced.totals:
        rows.append([total.label if index == id_index else None for index in range(len(header))])
    rows = [own + results for own, results in zip(rows, _results(priced, names), strict=True)]
    return [theirs + ours, *rows], id_index


def _as_text(text: str) -> str:
    """Return the text with a guard, if a spreadsheet would run it as a formula."""
    text = _CONTROL_CHARACTERS.sub("?", re.sub("\r\n?", "\n", text))
    is_a_formula = text.lstrip().startswith(("=", "+", "-", "@")) and text.strip("-") and not is_number(text)
    return "'" + text if is_a_formula else text


def _number_text(cell: Cell, value: float, mark: str) -> str:
    """Return a workbook's number with all its digits, and as a percentage if it was shown as one."""
    number = as_shown(value, cell.number_format)
    if isinstance(value, int) and not number.is_percent:
        return cell.text  # which keeps the zeros of an id such as 00042
    return f"{number.digits.normalize():f}".replace(".", mark) + "%" * number.is_percent


def _csv_cell(entry: Any, mark: str, is_for_a_spreadsheet: bool) -> str:
    if isinstance(entry, Cell):
        if isinstance(entry.value, int | float) and not isinstance(entry.value, bool):
            return _number_text(entry, entry.value, mark)
        if re.fullmatch(r'="[^"]*"', entry.written):  # which keeps an id such as 007 from becoming 7
            return (
                _CONTROL_CHARACTERS.sub("?", entry.written) if is_for_a_spreadsheet else _as_text(entry.text)
            )
        entry = entry.written.strip()
    if isinstance(entry, str):
        return _as_text(entry)
    return "" if entry is None else str(entry).replace(".", mark)


def _csv_text(rows: Sequence[Sequence[Any]], delimiter: str, mark: str, is_for_a_spreadsheet: bool) -> str:
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\r\n" if is_for_a_spreadsheet else "\n")
    writer.writerows([_csv_cell(entry, mark, is_for_a_spreadsheet) for entry in row] for row in rows)
    return text.getvalue()


def as_plain_csv(priced: PricedBook) -> str:
    """For programs: commas and decimal points, whatever the book had."""
    return csv_for_a_program(_grid_for_a_program(priced))


def csv_for_a_program(grid: Grid) -> str:
    return _csv_text(grid, ",", ".", is_for_a_spreadsheet=False)


def as_csv_file(priced: PricedBook, delimiter: str | None = None) -> bytes:
    grid, _ = _grid_for_a_spreadsheet(priced, is_for_csv=True)
    return csv_file_like(priced.book.sheet, priced.book.decimal_mark, grid, delimiter)


def csv_file_like(sheet: Sheet | None, mark: str | None, grid: Grid, delimiter: str | None = None) -> bytes:
    """Return a file with the sheet's separator, decimal mark and encoding, to open where that came from."""
    form = (sheet and sheet.form) or CsvForm(";" if mark == "," else ",")
    delimiter = delimiter or form.delimiter
    mark = mark or ("," if delimiter == ";" else ".")
    text = f"sep={delimiter}\r\n" if form.names_its_delimiter else ""
    text += _csv_text(grid, delimiter, mark, is_for_a_spreadsheet=True)
    # Without a byte order mark, a spreadsheet takes Unicode for its own code page.
    encoding = re.sub("-[lb]e$", "", form.encoding)
    try:
        return text.encode("utf-8-sig" if encoding == "utf-8" and not text.isascii() else encoding)
    except UnicodeError:
        return text.encode("utf-8-sig", "replace")


def check_fits_a_workbook(book: Book) -> None:
    """Refuse a book with a cell that a workbook would cut. It needs no prices, so none are wasted."""
    check_fit(_book_grid(book, is_for_csv=False)[0])


def as_workbook(priced: PricedBook) -> bytes:
    book, ((header, *rows), id_index) = priced.book, _grid_for_a_spreadsheet(priced, is_for_csv=False)
    if book.sheet and book.sheet.form:
        rows = [
            [
                entry if index == id_index else _typed(entry, book.decimal_mark)
                for index, entry in enumerate(row)
            ]
            for row in rows
        ]
    return write_workbook("Prices", header, rows, book.decimal_mark)


def _typed(entry: Any, mark: str | None) -> Any:
    """Return a text file's cell as a number, if it is surely one and would be written just as it was."""
    if not isinstance(entry, Cell) or (mark is None and reads_either_way(entry.text)):
        return entry
    plain = rf"-?(0|[1-9]\d{{0,8}})({re.escape(mark or '.')}\d{{0,5}}[1-9])?"
    return float(entry.written.replace(",", ".")) if re.fullmatch(plain, entry.written) else entry


def as_json(priced: PricedBook) -> str:
    """Jobs as the API gives them, but under the trades' own ids."""
    jobs = []
    for row in priced.rows:
        trade, value = row.trade, row.value
        job = {"id": trade.id, "line": trade.line} | row.job.model_dump(
            mode="json", exclude_none=True, exclude={"id"}
        )
        job |= {"quantity": trade.quantity, "value": value and value.model_dump()}
        job["carried"] = {name: cell.text for name, cell in trade.carried.items()} or None
        jobs.append({name: entry for name, entry in job.items() if entry is not None})
    return json.dumps(jobs[0] if priced.book.is_one_request else jobs, indent=2) + "\n"
