"""From a file's bytes to a book of trades, with notes on whatever was inferred, skipped or carried."""

import re
from dataclasses import dataclass, replace
from typing import Any

from quietpath.api.errors import QuietpathError
from quietpath.api.parsing import load_json, too_deep
from quietpath_app.book.columns import Column, fields_named
from quietpath_app.book.conventions import date_orders, decimal_mark
from quietpath_app.book.csv_files import decode, read_csv
from quietpath_app.book.fields import TYPES
from quietpath_app.book.footers import without_footers
from quietpath_app.book.header import BOOK, columns_by_name, read_header, with_row_of_units
from quietpath_app.book.markets import BOOK_ON_A_MARKET, AnyMarket, with_assets
from quietpath_app.book.notes import on_the_cells, on_the_columns, on_the_widths
from quietpath_app.book.result_columns import without_old_results
from quietpath_app.book.rows import Layout, RowReader
from quietpath_app.book.sheets import Cell, Room, Row, Sheet, TableKind
from quietpath_app.book.trades import Book, Trade
from quietpath_app.book.workbooks import read_workbook

DECIMAL_MARKS = {"point": ".", "comma": ","}
ON_A_DESK = Room(unpacked_bytes=256 << 20, cells=10_000_000, trades=1_000_000)  # some gigabytes to read
_CHARACTERS_PER_CELL = 8  # a workbook may repeat one long text in every cell


@dataclass(frozen=True)
class Settings:
    """For what the file leaves open."""

    decimal: str | None = None  # a key of DECIMAL_MARKS
    date_order: str | None = None  # a key of dates.ORDERS
    valuation_date: str | None = None
    encoding: str | None = None
    sheet: str | None = None


def read_book(
    data: bytes, settings: Settings, room: Room = ON_A_DESK, market: AnyMarket | None = None
) -> Book:
    """Return the file's trades. Those that name no market of their own are on `market`, if it is given."""
    try:
        return _read(data, settings, room, market)
    except RecursionError:
        raise too_deep() from None


def _read(data: bytes, settings: Settings, room: Room, market: AnyMarket | None) -> Book:
    notes: list[str] = []
    contents = sheet_or_json(data, settings, room, _kind(market), notes)
    if isinstance(contents, Sheet):
        return _book_of(contents, settings, room, market, notes)
    return _json_book(contents, settings, room, market, notes)


def _kind(market: AnyMarket | None) -> TableKind:
    return BOOK_ON_A_MARKET if market else BOOK


def sheet_or_json(data: bytes, settings: Settings, room: Room, kind: TableKind, notes: list[str]) -> Any:
    """Return the `Sheet` of a workbook or a text table, or else the JSON that the file holds."""
    if not data:
        raise kind.no_header()
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise QuietpathError("This is an old .xls workbook, or one with a password; save it as .xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        return read_workbook(data, settings.sheet, room, kind, notes)
    if settings.sheet is not None:
        notes.append("The file is not a workbook, so it has no sheet to choose.")
    text, encoding = decode(data, settings.encoding, notes)
    is_json = re.match(r"\s*(\{|\[\s*[{\]])", text)
    return load_json(text) if is_json else read_csv(text, encoding, room, kind)


def _check_count(trades: int, room: Room) -> None:
    if trades > room.trades:
        raise QuietpathError(
            f"The book has more than {room.trades:,} trades; split it, or use `quietpath price`."
        )


def _json_book(data: Any, settings: Settings, room: Room, market: AnyMarket | None, notes: list[str]) -> Book:
    if isinstance(data, dict) and list(data) == ["requests"]:
        data = data["requests"]
    requests = data if isinstance(data, list) else [data]
    _check_count(len(requests), room)
    defaults = {"valuation_date": settings.valuation_date, "market": market}
    for request in (each for each in requests if isinstance(each, dict)):
        request |= {name: value for name, value in defaults.items() if value and request.get(name) is None}
    trades = [Trade(str(number), request) for number, request in enumerate(requests, 1)]
    return Book(trades, notes, is_one_request=not isinstance(data, list))


def _book_of(
    sheet: Sheet, settings: Settings, room: Room, market: AnyMarket | None, notes: list[str]
) -> Book:
    _check_count(len(sheet.rows) // 2, room)  # before any work on them; half may be headings and totals
    characters = sum(len(cell.written) for row in sheet.rows for cell in row.cells)
    if max(len(sheet.rows) * len(sheet.header.cells), characters // _CHARACTERS_PER_CELL) > room.cells:
        raise QuietpathError(f"The book has more than {room.cells:,} cells, or as much text.")
    sheet = with_row_of_units(without_old_results(_without_headers(sheet, _kind(market), notes), notes))
    sheet = without_footers(sheet, columns_by_name(sheet), notes)
    if not sheet.rows:
        raise QuietpathError(f"There are no trades below the header on {sheet.place(sheet.header.line)}.")
    _check_count(len(sheet.rows), room)
    columns = with_assets(read_header(sheet)) if market else read_header(sheet)
    mark = DECIMAL_MARKS[settings.decimal] if settings.decimal else decimal_mark(sheet, columns)
    orders = date_orders(sheet, columns, settings.date_order)
    layout = Layout(sheet, columns, mark, orders, settings.valuation_date, market)

    readers = [RowReader(layout, row, number) for number, row in enumerate(sheet.rows, 1)]
    trades = [reader.read() for reader in readers]
    carried = _carried(sheet, columns)
    for trade, row in zip(trades, sheet.rows, strict=True):
        trade.carried = {name: row.at(column.index) for name, column in carried.items()}
        trade.currency = _currency(
            trade, [row.at(each.index) for each in columns if each.is_read and not each.is_carried]
        )
    notes += on_the_columns(readers, carried)
    notes += on_the_cells(readers, shows_dates=not settings.date_order)
    notes += on_the_widths(layout, trades)
    return Book(trades, notes, sheet, columns, mark)


def _without_headers(sheet: Sheet, kind: TableKind, notes: list[str]) -> Sheet:
    """A header may be repeated on each page. Under a different one, the rows would be misread."""

    def names(row: Row) -> list[str]:
        return [cell.text.lower() for cell in row.cells if cell.text]

    for row in sheet.titles:
        named = [field for field in fields_named(row) if field not in TYPES]  # a banner has only those
        if named and len(names(row)) > 1:
            notes.append(
                f"{sheet.place(row.line)} is above the header and was not read; {named[0]} needs a column."
            )
    header_names, strength = names(sheet.header), kind.header_strength(sheet.header)
    rows = [row for row in sheet.rows if names(row) != header_names]
    for row in rows:
        if 2 * kind.header_strength(row) > strength:
            raise QuietpathError(
                f"{sheet.place(row.line)} is another header; put each table in a file of its own."
            )
    return replace(sheet, rows=rows)


def _currency(trade: Trade, terms: list[Cell]) -> str:
    """By the column with the shortest header that mentions one; or else by a sign on its amounts."""
    named = [name for name in trade.carried if re.search("ccy|currency|^curr?$", name.lower())]
    if named:
        return trade.carried[min(named, key=len)].text.upper()
    return "".join(sorted({sign for cell in terms for sign in re.findall("[$€£¥]", cell.text[:20])}))


def _carried(sheet: Sheet, columns: list[Column]) -> dict[str, Column]:
    """By names that differ."""
    carried: dict[str, Column] = {}
    for column in (each for each in columns if each.is_carried):
        if column.header or any(row.at(column.index).text for row in sheet.rows):
            name = column.header or ("index" if column.index == 0 else f"column {column.index + 1}")
            carried[f"{name} (column {column.index + 1})" if name in carried else name] = column
    return carried
