"""From a file's bytes to trades, however the file was saved."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from quietpath.api.errors import QuietpathError
from quietpath.api.parsing import load_json
from quietpath.api.results import FieldError
from quietpath_app.book.cells import decimal_mark, has_time_of_day, read_cell, tidy

_MARKS = {  # the longer ones first, since UTF-32's begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
Row = tuple[int, list[str]]  # its first line, and its cells


@dataclass(frozen=True)
class Trade:
    id: str
    request: Any
    line: int | None = None
    columns: list[str] = field(default_factory=list)
    faults: list[FieldError] = field(default_factory=list)  # found while reading

    def locate(self, fault: FieldError) -> str:
        """Where in the file a fault lies, and what it is."""
        if self.line is None:
            return f"{fault.field or 'request'}: {fault.message}"
        within = [name for name in self.columns if name and f"{fault.field}.".startswith(f"{name}.")]
        name = max(within, key=len, default=None)
        column = f", column {self.columns.index(name) + 1}" if name else ""
        return f"line {self.line}{column} ({fault.field or 'request'}): {fault.message}"


def decode(data: bytes, encoding: str | None, note: Callable[[str], None]) -> str:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise QuietpathError("This is a spreadsheet's own file; save it as CSV.")
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), encoding)
    if encoding is None and b"\0" in data[:64]:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding:
            raise QuietpathError(f"The file cannot be read as {encoding}: {error}.") from None
    mostly = data.decode("utf-8", "replace")
    if mostly.count("\ufffd") < sum(character > "\x7f" for character in mostly) / 2:
        note("The file is UTF-8 but for some bytes, which were replaced.")
        return mostly
    note("The file is not UTF-8, so it was read as Windows-1252. If its ids look wrong, pass --encoding.")
    return data.decode("cp1252", "replace")


def read_trades(text: str, decimal: str | None) -> tuple[list[Trade], bool]:
    """The trades, and whether the file was one bare JSON request."""
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if not re.match(r"\s*(\{|\[\s*[{\]])", text):
        return list(_read_book(text, decimal)), False
    data = load_json(text)
    if isinstance(data, dict) and list(data) == ["requests"]:
        data = data["requests"]
    return [
        Trade(str(n), item) for n, item in enumerate(data if isinstance(data, list) else [data], 1)
    ], not isinstance(data, list)


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    reader, line = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            yield line, [tidy(cell) for cell in cells]
            line = reader.line_num + 1
    except csv.Error as error:
        raise QuietpathError(f"line {line}: {error}; is a quote left open?") from None


def _column_name(cell: str) -> str:
    return re.sub(r"[ -]", "_", re.sub(r" ?\. ?", ".", cell.lower()))


def _find_header(text: str) -> tuple[str, int, list[str]]:
    """The delimiter, line and names of the first row that names both the model and the product."""
    for number, line in enumerate(io.StringIO(text, newline=""), 1):
        for delimiter in ",;\t|":
            names = [_column_name(cell) for _, cells in _rows(line, delimiter) for cell in cells]
            if {"model", "product"} <= {name.split(".")[0] for name in names}:
                for name in filter(None, names):
                    if names.count(name) > 1:
                        raise QuietpathError(f"line {number}: the column {name} is there twice.")
                return delimiter, number, names
    raise QuietpathError(
        "No header was found. It needs dotted column names, such as model.spot and product.strike."
    )


def _read_book(text: str, decimal: str | None) -> Iterator[Trade]:
    delimiter, header_line, columns = _find_header(text)
    below = "".join(io.StringIO(text, newline="").readlines()[header_line:])
    rows = [
        (header_line + line, cells)
        for line, cells in _rows(below, delimiter)
        if any(cells) and list(map(_column_name, cells)) != columns
    ]
    if not rows:
        raise QuietpathError(f"There are no trades below the header on line {header_line}.")
    values = (
        cell
        for _, cells in rows
        for name, cell in zip(columns, cells, strict=False)
        if name not in ("id", "reference")
    )
    mark = decimal or decimal_mark(values, delimiter)
    for number, (line, cells) in enumerate(rows, 1):
        request: dict[str, Any] = {}
        trade_id, faults = str(number), []
        terms = (cell for name, cell in zip(columns, cells, strict=False) if name not in ("id", "reference"))
        is_timed = any(map(has_time_of_day, terms))
        for index, cell in enumerate(cells):
            name = columns[index] if index < len(columns) else ""
            try:
                if cell and not name:
                    raise ValueError(
                        f"'{cell}' is in column {index + 1}, which has no name; quote any '{delimiter}'"
                    )
                if cell and name == "id":
                    trade_id = cell
                elif cell and name == "reference":  # text, even if it looks like a number or a date
                    request[name] = cell
                elif name == "calendar" and re.match(r"\d", cell):  # one holiday, without brackets
                    _place(request, [name], [read_cell(cell, [name], mark)])
                elif cell:
                    _place(request, name.split("."), read_cell(cell, name.split("."), mark, is_timed))
            except ValueError as error:
                faults.append(FieldError(field=name, message=str(error)))
        yield Trade(trade_id, _with_lists(request), line, columns, faults)


def _place(part: dict[str, Any], path: list[str], value: Any) -> None:
    """A bare name beside its options, as in technique and technique.controls, becomes their `type`."""
    name, *rest = path
    if isinstance(part.get(name), str) and rest:
        part[name] = {"type": part[name]}
    if not rest and isinstance(part.get(name), dict) and isinstance(value, str):
        rest = ["type"]
    if name in part and not (rest and isinstance(part[name], dict)):
        raise ValueError("is also given by another column")
    if rest:
        _place(part.setdefault(name, {}), rest, value)
    else:
        part[name] = value


def _with_lists(value: Any) -> Any:
    """Columns such as model.spot.0 and model.spot.1 make a list."""
    if not isinstance(value, dict):
        return value
    positions = sorted(int(name) for name in value if name.isdecimal())
    if value and positions in (list(range(len(value))), list(range(1, len(value) + 1))):
        return [_with_lists(value[name]) for name in sorted(value, key=int)]
    return {name: _with_lists(member) for name, member in value.items()}
