"""From a file's bytes to a book of trades, with notes on whatever was inferred, skipped or carried."""

import re
from collections import Counter
from dataclasses import dataclass, replace

from quietpath.api.errors import QuietpathError
from quietpath.api.parsing import load_json, too_deep
from quietpath_app.book import dates
from quietpath_app.book.columns import Column, Role, fields_named, header_strength
from quietpath_app.book.csv_files import decode, read_csv
from quietpath_app.book.descriptions import terms_in
from quietpath_app.book.fields import TYPES, Takes, holds_dates, schema_of, takes
from quietpath_app.book.footers import without_footers
from quietpath_app.book.header import columns_by_name, read_header, with_row_of_units
from quietpath_app.book.numbers import marks_shown
from quietpath_app.book.rows import Layout, RowReader
from quietpath_app.book.sheets import Room, Row, Sheet
from quietpath_app.book.trades import Book, Trade
from quietpath_app.book.workbooks import read_workbook

DECIMAL_MARKS = {"point": ".", "comma": ","}
_ON_A_DESK = Room(unpacked_bytes=256 << 20, cells=10_000_000, trades=1_000_000)  # some gigabytes to read
_CHARACTERS_PER_CELL = 8  # a workbook may repeat one long text in every cell
_ASSUMED = {"model": "the model is Black-Scholes", "product": "the product is a vanilla"}


@dataclass(frozen=True)
class Settings:
    """For what the file leaves open."""

    decimal: str | None = None  # a key of DECIMAL_MARKS
    date_order: str | None = None  # a key of dates.ORDERS
    valuation_date: str | None = None
    encoding: str | None = None
    sheet: str | None = None


def read_book(data: bytes, settings: Settings, room: Room = _ON_A_DESK) -> Book:
    try:
        return _read(data, settings, room)
    except RecursionError:
        raise too_deep() from None


def _read(data: bytes, settings: Settings, room: Room) -> Book:
    notes: list[str] = []
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise QuietpathError("This is an old .xls workbook, or one with a password; save it as .xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        return _book_of(read_workbook(data, settings.sheet, room, notes), settings, room, notes)
    if settings.sheet is not None:
        notes.append("The file is not a workbook, so it has no sheet to choose.")
    text, encoding = decode(data, settings.encoding, notes)
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if re.match(r"\s*(\{|\[\s*[{\]])", text):
        return _json_book(text, settings, room, notes)
    return _book_of(read_csv(text, encoding, room), settings, room, notes)


def _check_count(trades: int, room: Room) -> None:
    if trades > room.trades:
        raise QuietpathError(
            f"The book has more than {room.trades:,} trades; split it, or use `quietpath price`."
        )


def _json_book(text: str, settings: Settings, room: Room, notes: list[str]) -> Book:
    data = load_json(text)
    if isinstance(data, dict) and list(data) == ["requests"]:
        data = data["requests"]
    requests = data if isinstance(data, list) else [data]
    _check_count(len(requests), room)
    for request in requests:
        if settings.valuation_date and isinstance(request, dict) and request.get("valuation_date") is None:
            request["valuation_date"] = settings.valuation_date
    trades = [Trade(str(number), request) for number, request in enumerate(requests, 1)]
    return Book(trades, notes, is_one_request=not isinstance(data, list))


def _book_of(sheet: Sheet, settings: Settings, room: Room, notes: list[str]) -> Book:
    _check_count(len(sheet.rows) // 2, room)  # before any work on them; half may be headings and totals
    characters = sum(len(cell.written) for row in sheet.rows for cell in row.cells)
    if max(len(sheet.rows) * len(sheet.header.cells), characters // _CHARACTERS_PER_CELL) > room.cells:
        raise QuietpathError(f"The book has more than {room.cells:,} cells, or as much text.")
    sheet = with_row_of_units(_without_headers(sheet, notes))
    sheet = without_footers(sheet, columns_by_name(sheet), notes)
    if not sheet.rows:
        raise QuietpathError(f"There are no trades below the header on {sheet.place(sheet.header.line)}.")
    _check_count(len(sheet.rows), room)
    columns = read_header(sheet)
    mark = DECIMAL_MARKS[settings.decimal] if settings.decimal else _decimal_mark(sheet, columns)
    layout = Layout(sheet, columns, mark, _date_orders(sheet, columns, settings), settings.valuation_date)

    readers = [RowReader(layout, row, number) for number, row in enumerate(sheet.rows, 1)]
    trades = [reader.read() for reader in readers]
    carried = _carried(sheet, columns)
    for trade, row in zip(trades, sheet.rows, strict=True):
        trade.carried = {name: row.at(column.index) for name, column in carried.items()}
        trade.terms = {
            each.header: row.at(each.index) for each in columns if each.is_read and not each.is_carried
        }
        trade.currency = _currency(trade)
    notes += (
        _on_the_columns(readers, carried) + _on_the_cells(readers, settings) + _on_the_widths(layout, trades)
    )
    return Book(trades, notes, sheet, columns, mark)


def _without_headers(sheet: Sheet, notes: list[str]) -> Sheet:
    """A header may be repeated on each page. Under a different one, the rows would be misread."""

    def names(row: Row) -> list[str]:
        return [cell.text.lower() for cell in row.cells if cell.text]

    for row in sheet.titles:
        named = [field for field in fields_named(row) if field not in TYPES]  # a banner has only those
        if named and len(names(row)) > 1:
            notes.append(
                f"{sheet.place(row.line)} is above the header and was not read; {named[0]} needs a column."
            )
    rows = [row for row in sheet.rows if names(row) != names(sheet.header)]
    for row in rows:
        if 2 * header_strength(row) > header_strength(sheet.header):
            raise QuietpathError(
                f"{sheet.place(row.line)} is another header; put each table in a file of its own."
            )
    return replace(sheet, rows=rows)


def _texts(sheet: Sheet, column: Column) -> list[str]:
    return [cell.text for row in sheet.rows if (cell := row.at(column.index)).value is None]


def _decimal_mark(sheet: Sheet, columns: list[Column]) -> str | None:
    """The one that the file's own unambiguous numbers use, if they agree.

    A cell such as `100,50` tells nothing where it may be a list.
    """
    described = [column for column in columns if column.field.removesuffix(".type") == "product"]
    on_one_asset = replace(sheet, rows=[row for row in sheet.rows if not _may_have_several(row, described)])
    shown = []
    for column in (each for each in columns if each.field not in ("", "reference")):
        kinds = takes(column.field)
        texts = (
            [] if kinds == {Takes.LIST} else _texts(on_one_asset if Takes.LIST in kinds else sheet, column)
        )
        shown.append(
            marks_shown(texts)
            | marks_shown(each for each in _texts(sheet, column) if each[:1] == "0" or "." in each)
        )
    marks, delimiter = set().union(*shown), sheet.form.delimiter if sheet.form else None
    if marks == {","} and delimiter in (",", None) and shown.count({","}) < 2:  # which may be one slip
        return None
    return marks.pop() if len(marks) == 1 else "." if not marks and delimiter == "," else None


def _may_have_several(row: Row, described: list[Column]) -> bool:
    types = ((terms_in(row.at(column.index).text) or {}).get("type", "vanilla") for column in described)
    return any(schema_of({"product": name}, "product").takes_several_assets for name in types)


def _date_orders(sheet: Sheet, columns: list[Column], settings: Settings) -> dict[int, str | None]:
    """A column's own cells decide; if they do not tell, those of the others do, provided that they agree."""
    shown = {column: dates.orders_shown(_texts(sheet, column)) for column in columns}
    elsewhere = set().union(*shown.values())
    orders = {}
    for column in (each for each in columns if holds_dates(each.field)):
        possible = {column.unit} if column.unit and column.unit in dates.ORDERS else shown[column]
        if not possible and not any(map(dates.has_points, _texts(sheet, column))):
            possible = elsewhere
        orders[column.index] = settings.date_order or (min(possible) if len(possible) == 1 else None)
    return orders


def _currency(trade: Trade) -> str:
    """By the column with the shortest header that mentions one; or else by a sign on its amounts."""
    named = [name for name in trade.carried if re.search("ccy|currency|^curr?$", name.lower())]
    if named:
        return trade.carried[min(named, key=len)].text.upper()
    return "".join(
        sorted({sign for cell in trade.terms.values() for sign in re.findall("[$€£¥]", cell.text[:20])})
    )


def _carried(sheet: Sheet, columns: list[Column]) -> dict[str, Column]:
    """By names that differ."""
    carried: dict[str, Column] = {}
    for column in (each for each in columns if each.is_carried):
        if column.header or any(row.at(column.index).text for row in sheet.rows):
            name = column.header or ("index" if column.index == 0 else f"column {column.index + 1}")
            carried[f"{name} (column {column.index + 1})" if name in carried else name] = column
    return carried


def _on_the_columns(readers: list[RowReader], carried: dict[str, Column]) -> list[str]:
    notes, used = [], {column for reader in readers for column in reader.used}
    used |= {column for column in carried.values() if column.role == Role.SIDE}
    renamed = [
        f"{column.header} as {column.meaning}"
        for column in sorted(used, key=lambda column: column.index)
        if column.unit or column.may_be_own or (column.is_plain and not column.has_its_own_name)
    ]
    assumed = [words for part, words in _ASSUMED.items() if any(part in reader.assumed for reader in readers)]
    sentences = [f"Read {', '.join(renamed)}."] if renamed else []
    sentences += [f"Where a row does not say, {' and '.join(assumed)}."] if assumed else []
    if sentences:
        notes.append(" ".join(sentences))
    if own := [name for name, column in carried.items() if column not in used]:
        notes.append(f"These columns are not read, and are carried to the output: {', '.join(own)}.")
    return notes


def _on_the_cells(readers: list[RowReader], settings: Settings) -> list[str]:
    """One note for each kind of remark on a column, at the first cell that called for it."""
    first, counts = dict[tuple[Column, str], str](), Counter[tuple[Column, str]]()
    for reader in readers:
        for column, remarks in reader.remarks.items():
            for kind, remark in remarks.items():
                place = reader.layout.sheet.place(reader.row.line, column.index)
                first.setdefault((column, kind), f"{place} ({column.header}): {remark}.")
                counts[column, kind] += 1
    return [
        note + (f" The column has {counts[key] - 1} more like it." if counts[key] > 1 else "")
        for key, note in first.items()
        if not (key[1] == "order" and settings.date_order)
    ]


def _on_the_widths(layout: Layout, trades: list[Trade]) -> list[str]:
    """Some programs leave out a row's last empty cells; but so does a file that was cut off."""
    sheet, columns, notes = layout.sheet, layout.columns, list[str]()
    if not sheet.form:
        return notes
    [(usual_width, _)] = Counter(len(row.cells) for row in [sheet.header, *sheet.rows]).most_common(1)
    for trade, row in zip(trades, sheet.rows, strict=True):
        if missing := [column.header for column in columns[len(row.cells) :]]:
            doubt = (
                f"is short: it has no cell for {', '.join(missing)}, which is taken as empty. Was it cut off?"
            )
        elif len(row.cells) > max(usual_width, len(sheet.header.cells)) and not trade.faults:
            doubt = f"has more cells than the header. Is a '{sheet.form.delimiter}' in it not quoted?"
        else:
            continue
        trade.warnings.append(f"The row {doubt}")
        notes.append(f"{sheet.place(row.line)} {doubt}")
    return notes
