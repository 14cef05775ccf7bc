"""A priced book as a file: CSV, a workbook or JSON."""

import csv
import io
import json
import re
from collections.abc import Sequence
from typing import Any

from quietpath.api.results import Estimate
from quietpath_app.book.numbers import is_number
from quietpath_app.book.results import PricedBook, PricedTrade
from quietpath_app.book.sheets import Cell, CsvForm
from quietpath_app.book.trades import Trade
from quietpath_app.book.workbook_writing import write_workbook

_ABOUT_THE_RUN = ["paths", "technique", "sampler", "cache", "converged", "warnings", "error"]
_OF_THE_POSITION = ["quantity", "value", "value_std_error", "value_bias"]
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")  # all but the tab and the new line


def _beside(name: str, part: str) -> str:
    return part if name == "price" else f"{name}_{part}"


def _cells_of(name: str, estimate: Estimate) -> dict[str, Any]:
    return {
        name: estimate.value,
        _beside(name, "std_error"): estimate.std_error,
        _beside(name, "bias"): estimate.bias,
    }


def _row_of(priced: PricedBook, row: PricedTrade) -> dict[str, Any]:
    cells: dict[str, Any] = {"status": row.job.status, "quantity": row.trade.quantity}
    cells |= {"warnings": " ".join(row.warnings), "error": "; ".join(priced.complaints(row))}
    for name, estimate in (row.estimates | ({"value": row.value} if row.value else {})).items():
        cells |= _cells_of(name, estimate)
    if result := row.job.result:
        cells |= {"paths": result.paths, "technique": result.technique["type"], "sampler": result.sampler}
        cells |= {"cache": result.cache.status, "converged": result.converged}
    return cells


def _grid(priced: PricedBook, is_for_a_spreadsheet: bool) -> tuple[list[str], list[list[Any]]]:
    """The header and the rows. A spreadsheet gets the whole book back, with the results to its right.

    For a program, new columns come last, so that the released ones keep their places.
    """
    book, names = priced.book, priced.estimate_names
    numbers = [column for name in names for column in (name, _beside(name, "std_error"))]
    biases, sized = [_beside(name, "bias") for name in names], _OF_THE_POSITION if book.has_quantities else []
    ours = ["status", *numbers, *_ABOUT_THE_RUN, *biases, *sized]
    if is_for_a_spreadsheet:
        ours = ["status", *numbers[:2], biases[0], *sized, *numbers[2:], *biases[1:], *_ABOUT_THE_RUN]

    def own_cells(trade: Trade) -> dict[str, Cell]:
        return trade.terms | trade.carried if is_for_a_spreadsheet else trade.carried

    def in_order(first: Any, results: list[Any], own: list[Any]) -> list[Any]:
        return [first, *own, *results] if is_for_a_spreadsheet else [first, *results, *own]

    headers = own_cells(book.trades[0]) if book.trades else {}
    theirs = [f"input.{name}" if name.lower() in ("id", *ours) else name for name in headers]
    rows = []
    for row in priced.rows:
        cells, trade = _row_of(priced, row), row.trade
        rows.append(
            in_order(trade.id_cell or trade.id, [*map(cells.get, ours)], [*own_cells(trade).values()])
        )
    for total in priced.totals:
        cells = {"status": "incomplete" if total.shortfall else "total", "error": total.shortfall}
        cells |= _cells_of("value", total.value) if total.priced else {}
        rows.append(in_order(total.label, [*map(cells.get, ours)], [None] * len(theirs)))
    return in_order("id", ours, theirs), rows


def _as_text(text: str) -> str:
    """A spreadsheet would run a cell that begins like a formula."""
    text = _CONTROL_CHARACTERS.sub("?", text.replace("\r\n", "\n"))
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) and not is_number(text) else text


def _csv_cell(entry: Any, mark: str, is_for_a_spreadsheet: bool) -> str:
    if isinstance(entry, Cell):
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
    header, rows = _grid(priced, is_for_a_spreadsheet=False)
    return _csv_text([header, *rows], ",", ".", is_for_a_spreadsheet=False)


def as_csv_file(priced: PricedBook, delimiter: str | None = None) -> bytes:
    """With the book's own separator, decimal mark and encoding, so that it opens where the book came from."""
    book, (header, rows) = priced.book, _grid(priced, is_for_a_spreadsheet=True)
    form = (book.sheet and book.sheet.form) or CsvForm()
    delimiter = delimiter or form.delimiter
    mark = book.decimal_mark or ("," if delimiter == ";" else ".")
    text = f"sep={delimiter}\r\n" if form.names_its_delimiter else ""
    text += _csv_text([header, *rows], delimiter, mark, is_for_a_spreadsheet=True)
    # Without a byte order mark, a spreadsheet takes Unicode for its own code page.
    encoding = re.sub("-[lb]e$", "", form.encoding)
    try:
        return text.encode("utf-8-sig" if encoding == "utf-8" and not text.isascii() else encoding)
    except UnicodeError:
        return text.encode("utf-8-sig", "replace")


def as_workbook(priced: PricedBook) -> bytes:
    header, rows = _grid(priced, is_for_a_spreadsheet=True)
    mark = priced.book.decimal_mark or "."
    is_from_text = priced.book.sheet and priced.book.sheet.form
    typed = (
        [[first, *(_typed(entry, mark) for entry in rest)] for first, *rest in rows] if is_from_text else rows
    )
    return write_workbook("Prices", header, typed)


def _typed(entry: Any, mark: str) -> Any:
    """A text file's cell becomes a number only if that would be written just as it was."""
    plain = rf"-?(0|[1-9]\d{{0,8}})({re.escape(mark)}\d{{0,5}}[1-9])?"
    if isinstance(entry, Cell) and re.fullmatch(plain, entry.written):
        return float(entry.written.replace(mark, "."))
    return entry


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
