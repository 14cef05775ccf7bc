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
from quietpath_app.book.workbooks import write_workbook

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
    trade = row.trade
    cells: dict[str, Any] = {
        "id": trade.id_cell or trade.id,
        "status": row.job.status,
        "quantity": trade.quantity,
    }
    cells |= {"warnings": " ".join(row.warnings), "error": "; ".join(priced.complaints(row))}
    for name, estimate in (row.estimates | ({"value": row.value} if row.value else {})).items():
        cells |= _cells_of(name, estimate)
    if result := row.job.result:
        cells |= {"paths": result.paths, "technique": result.technique["type"], "sampler": result.sampler}
        cells |= {"cache": result.cache.status, "converged": result.converged}
    return cells


def _grid(priced: PricedBook) -> tuple[list[str], list[list[Any]]]:
    """The header and the rows. New columns come last, so that the released ones keep their places."""
    book, names = priced.book, priced.estimate_names
    ours = ["id", "status", *(column for name in names for column in (name, _beside(name, "std_error")))]
    ours += [*_ABOUT_THE_RUN, *(_beside(name, "bias") for name in names)]
    ours += _OF_THE_POSITION if book.has_quantities else []
    theirs = [f"input.{name}" if name.lower() in ours else name for name in book.carried]

    rows = [[*map(_row_of(priced, row).get, ours), *row.trade.carried.values()] for row in priced.rows]
    for total in priced.totals:
        cells = {"id": total.label, "status": "incomplete" if total.shortfall else "total"}
        cells |= {"error": total.shortfall, **_cells_of("value", total.value)}
        rows.append([*map(cells.get, ours), *[None] * len(theirs)])
    return ours + theirs, rows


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
    header, rows = _grid(priced)
    return _csv_text([header, *rows], ",", ".", is_for_a_spreadsheet=False)


def as_csv_file(priced: PricedBook, delimiter: str | None = None) -> bytes:
    """With the book's own separator, decimal mark and encoding, so that it opens where the book came from."""
    book, (header, rows) = priced.book, _grid(priced)
    form = (book.sheet and book.sheet.form) or CsvForm()
    delimiter = delimiter or form.delimiter
    mark = book.decimal_mark or ("," if delimiter == ";" else ".")
    text = f"sep={delimiter}\r\n" if form.names_its_delimiter else ""
    text += _csv_text([header, *rows], delimiter, mark, is_for_a_spreadsheet=True)
    # Without a byte order mark, a spreadsheet takes Unicode for its own code page.
    encoding = re.sub("-[lb]e$", "", form.encoding)
    try:
        return text.encode("utf-8-sig" if encoding == "utf-8" and not text.isascii() else encoding)
    except UnicodeEncodeError:
        return text.encode("utf-8-sig", "replace")


def as_workbook(priced: PricedBook) -> bytes:
    return write_workbook("Prices", *_grid(priced))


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
