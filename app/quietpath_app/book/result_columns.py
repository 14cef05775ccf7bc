"""The columns that pricing adds to a book: what they are called, and finding them when it is priced again."""

import re
from collections.abc import Container
from dataclasses import replace

from quietpath.api.results import Greeks
from quietpath_app.book.columns import Role, column_called
from quietpath_app.book.sheets import EMPTY, Cell, Row, Sheet
from quietpath_app.book.unread_terms import OWN_PREFIX

ABOUT_THE_RUN = ["paths", "technique", "sampler", "cache", "converged", "warnings", "error"]
HEADLINES = ("price", "difference", "upper_bound", "lower_bound")

_RESULT, _INPUT = "result.", "input."
_ALWAYS_ADDED = ("status", "std_error", "bias", "converged", "warnings", "error")
_SURE_SIGNS = [_RESULT + name for name in ("paths", "technique", "sampler", "cache", "quantity")]
# A sensitivity is named by its input's path, and a Greek of several assets by its place, as in delta.0.
_NAMES = "|".join([*HEADLINES, "value", *Greeks.model_fields])
_AN_ESTIMATE = re.compile(rf"({_NAMES})(\.\d+)*|vega_buckets(\.\d+)+|(model|market)\..+")


def beside(estimate: str, part: str) -> str:
    """Return the name of the column for an estimate's `std_error` or `bias`."""
    return part if estimate == "price" else f"{estimate}_{part}"


def result_header(name: str) -> str:
    """Return a result's header in a spreadsheet. It is never one that a book could give an order under."""
    column = column_called(0, name)
    return name if column.role == Role.OWN or column.may_be_own else _RESULT + name


def input_header(header: str, results: Container[str], headers: Container[str]) -> str:
    """Return the header under which a column of the book comes back. Both sets are in lower case."""
    if header.lower() not in results and not _is_a_result_by_name(header):
        return header
    renamed = _INPUT + header
    while renamed.lower() in headers:
        renamed = _INPUT + renamed
    return renamed


def without_old_results(sheet: Sheet, notes: list[str]) -> Sheet:
    """Return the book as it was before it was priced. Its results are blanked, so no column moves."""
    headers = [cell.text for cell in sheet.header.cells]
    results = _results_among(headers)
    renamed = _former_headers(headers, results) | _applied_multipliers(headers, results)
    names = [
        Cell.of(renamed[index]) if index in renamed else cell for index, cell in enumerate(sheet.header.cells)
    ]
    sheet = replace(sheet, header=Row(sheet.header.line, names))
    if not results:
        return sheet

    def blanked(row: Row) -> Row:
        return Row(row.line, [EMPTY if index in results else cell for index, cell in enumerate(row.cells)])

    notes.append(
        f"The book was priced before. Its {len(results)} columns of results are not read, and are replaced."
    )
    rows = [row for row in map(blanked, sheet.rows) if any(cell.text for cell in row.cells)]
    return replace(sheet, header=blanked(sheet.header), rows=rows, old_results=frozenset(results))


def _former_headers(headers: list[str], results: set[int]) -> dict[int, str]:
    """Return, by index, the headers that gave way to a result's, such as `price` for `input.price`."""
    kept = {header for index, header in enumerate(headers) if index not in results}
    # Heston's theta and rho must be read even if the user has deleted the Greeks that displaced them.
    displacing = {headers[index].lower() for index in results} | {"theta", "rho"}
    former = {index: header.removeprefix(_INPUT) for index, header in enumerate(headers) if header in kept}
    return {index: name for index, name in former.items() if name not in kept and name.lower() in displacing}


def _applied_multipliers(headers: list[str], results: set[int]) -> dict[int, str]:
    """Return headers that keep a multiplier unread, where the only quantity is a result that includes it."""
    quantity = _run_at(headers, ["bias", "quantity", "value"]) if results else None
    if quantity is None:
        return {}
    roles = (column_called(index, header).role for index, header in enumerate(headers))
    return {index: OWN_PREFIX + headers[index] for index, role in enumerate(roles) if role == Role.MULTIPLIER}


def _run_at(headers: list[str], run: list[str]) -> int | None:
    """Return the index at which these headers stand side by side, or None."""
    return next((index for index in range(len(headers)) if headers[index : index + len(run)] == run), None)


def _results_among(headers: list[str]) -> set[int]:
    """Return the indexes of the results. The user may have moved or deleted some, or added columns."""
    openings = [["status", name, beside(name, "std_error"), beside(name, "bias")] for name in HEADLINES]
    signs = [*openings, *([name] for name in _SURE_SIGNS)]
    start = next((index for sign in signs if (index := _run_at(headers, sign)) is not None), None)
    if start is None:
        return set()

    present = set(headers)
    names = {name for name in present if _is_a_result_by_name(name) or _is_an_estimate_among(name, headers)}
    nearest_first = sorted(range(len(headers)), key=lambda index: abs(index - start))
    places = {headers[index]: index for index in reversed(nearest_first)}  # a twin further off is the user's
    results = {places[name] for name in names}
    if (run := _run_at(headers, ABOUT_THE_RUN)) is not None:  # under their plain names
        results.update(range(run, run + len(ABOUT_THE_RUN)))
    return results


def _is_a_result_by_name(header: str) -> bool:
    if header in _ALWAYS_ADDED or header in _SURE_SIGNS:
        return True
    name = re.sub(r"^result\.|_(std_error|bias)$", "", header)
    return name != header and _AN_ESTIMATE.fullmatch(name) is not None


def _is_an_estimate_among(header: str, headers: list[str]) -> bool:
    """Return whether a column such as `delta` is a result. A desk's own has no error beside it."""
    if not _AN_ESTIMATE.fullmatch(header):
        return False
    if result_header(header) != header:  # a field of the request, unless its error is the very next column
        return _run_at(headers, [header, beside(header, "std_error")]) is not None
    return any(
        name in headers for name in (beside(header, "std_error"), beside(header, "bias"), _INPUT + header)
    )
