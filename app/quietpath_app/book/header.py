"""Finding a book's header, and settling each column's role in the light of the others and of its cells."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from itertools import islice, takewhile

from quietpath.api.errors import QuietpathError
from quietpath_app.book.columns import Column, Role, column_called, header_strength, numbers_in
from quietpath_app.book.dates import looks_like_a_date
from quietpath_app.book.descriptions import sign_of, terms_in
from quietpath_app.book.sheets import Cell, Row, Sheet, TableKind
from quietpath_app.book.units import unit_called

MOST_TITLE_ROWS = 1_000
_MOST_BANNER_ROWS = 20
_IDS = (  # the likelier first
    *("id", "tradeid", "dealid", "positionid", "optionid", "contractid", "tradeno", "tradenumber", "dealno"),
    *("dealnumber", "traderef", "tradereference", "ticket", "ticketid", "trade", "deal", "ref", "name"),
)
_DOMESTIC_RATES = ("rd", "domesticrate")
# A column under one of these headers is read if any of its cells is such a word. Its other rows are refused.
_OF_A_SIDE = re.compile(r"side|bs|ls|buy(or)?sell|long(or)?short|direction|position|action|way")
_OF_A_STYLE = re.compile(r".*style|exercise.*|ae|ea")
_OF_A_PRODUCT = re.compile(
    r"type|(barrier|instrument|payoff|contract|trade|deal)type|instrument|structure|payoff"
)


BOOK = TableKind(
    "trades",
    header_strength,
    "It needs column names such as spot, strike, rate, vol, expiry and type, "
    "or dotted ones such as model.spot. `quietpath template` writes a book to start from.",
)


def find_header(rows: Iterable[Row], kind: TableKind) -> Row | None:
    """A banner such as Trade, Model, Product may stand above it. No row of numbers lies between the two."""
    rows, strength = iter(rows), kind.header_strength
    for row in islice(rows, MOST_TITLE_ROWS):
        if strength(row):
            below = takewhile(lambda each: strength(each) or not numbers_in(each), rows)
            return max([row, *islice(below, _MOST_BANNER_ROWS)], key=strength)
    return None


def with_row_of_units(sheet: Sheet) -> Sheet:
    """A first row that holds nothing but units belongs to the header."""
    units = sheet.rows[0].cells if sheet.rows else []
    if not units or not all(unit_called(cell.text) for cell in units if cell.text):
        return sheet
    cells = [
        Cell.of(f"{name.text} ({unit.text.strip('()[]')})")
        if (unit := sheet.rows[0].at(index)).text
        else name
        for index, name in enumerate(sheet.header.cells)
    ]
    return replace(sheet, header=Row(sheet.header.line, cells), rows=sheet.rows[1:])


def columns_by_name(sheet: Sheet) -> list[Column]:
    """As far as the header alone tells."""
    headers = [cell.text for cell in sheet.header.cells]
    while not headers[-1]:
        headers.pop()
    if not sheet.form:  # in a text file, a cell past the last header is a sign that the row has shifted
        headers += [""] * (max(len(row.cells) for row in [sheet.header, *sheet.rows]) - len(headers))
    columns = _without_lone_entries([column_called(index, header) for index, header in enumerate(headers)])
    if any(column.name in _DOMESTIC_RATES for column in columns):  # rf is then foreign, and not risk-free
        columns = [
            replace(each, field="model.dividend_yield") if each.name == "rf" else each for each in columns
        ]

    labels = [column for column in columns if column.role == Role.OWN and column.name in _IDS]
    if label := min(labels, key=lambda column: _IDS.index(column.name), default=None):
        columns[label.index] = replace(label, role=Role.ID)
    if sum(column.field in ("product", "product.type") for column in columns) > 1:  # `type` may be anything
        columns = [each.as_own() if each.name == "type" else each for each in columns]
    return columns


def _without_lone_entries(columns: list[Column]) -> list[Column]:
    """`IV30` is not the thirtieth entry of a list that has no first."""
    given = {column.field for column in columns}

    def is_lone(column: Column) -> bool:
        path, _, last = column.field.rpartition(".")
        return column.is_plain and last.isdecimal() and not given & {f"{path}.0", f"{path}.1"}

    return [column.as_own() if is_lone(column) else column for column in columns]


def read_header(sheet: Sheet) -> list[Column]:
    """Of a sheet whose rows are all trades."""
    columns = columns_by_name(sheet)
    for column in (each for each in columns if each.header.startswith("=") and each.header.strip("=")):
        place = sheet.place(sheet.header.line, column.index)
        raise QuietpathError(f"{place}: the header is a formula that was saved uncalculated; type it in.")
    columns = _one_for_each_field([_by_content(column, sheet, columns) for column in columns], sheet)
    if not any(column.role == Role.QUANTITY for column in columns):
        columns = [each.as_own() if each.role in (Role.SIDE, Role.MULTIPLIER) else each for each in columns]
    _check_units([column for column in columns if column.role != Role.RIVAL], sheet)
    return columns


def _by_content(column: Column, sheet: Sheet, columns: list[Column]) -> Column:
    if not (
        _OF_A_SIDE.fullmatch(column.name)
        or _OF_A_STYLE.fullmatch(column.name)
        or _OF_A_PRODUCT.fullmatch(column.name)
    ):
        return column
    texts = {row.at(column.index).text for row in sheet.rows} - {""}
    if _OF_A_SIDE.fullmatch(column.name):
        is_a_side = any(map(sign_of, texts)) or (column.name == "side" and texts)
        return Column(column.index, column.header, Role.SIDE, "side", is_plain=True) if is_a_side else column
    given = {
        "product.type" if each.field == "product" else each.field for each in columns if each.name != "type"
    }
    described = {f"product.{name}" for text in texts for name in terms_in(text) or ()}
    if column.role != Role.OWN or not described - given:
        return column
    field = "product.exercise" if _OF_A_STYLE.fullmatch(column.name) else "product.type"
    return Column(column.index, column.header, Role.DESCRIPTION, field, is_plain=True)


def _one_for_each_field(columns: list[Column], sheet: Sheet) -> list[Column]:
    """First comes the column under a field's dotted path, then one of dates, then one under its own name."""

    def rank(column: Column) -> tuple[bool, bool, bool]:
        has_dates = any(looks_like_a_date(row.at(column.index).text) for row in sheet.rows)
        return column.is_plain, not has_dates, not column.has_its_own_name

    for_field = defaultdict(list)
    for column in columns:
        if column.field and column.role != Role.DESCRIPTION:  # those must agree row by row
            for_field[column.field].append(column)
    for field, rivals in ((field, each) for field, each in for_field.items() if len(each) > 1):
        first, *others = sorted(rivals, key=rank)
        for other in others:
            if not other.is_plain or other.header.lower() == first.header.lower():
                raise QuietpathError(f"{sheet.place(sheet.header.line)}: the column {field} is there twice.")
            columns[other.index] = replace(other, role=Role.RIVAL) if first.is_plain else other.as_own()
    return columns


def _check_units(columns: list[Column], sheet: Sheet) -> None:
    place = sheet.place(sheet.header.line)
    for column in columns:
        if column.unit is None:
            message = f"the unit of the column {column.header} is not one for {column.field}"
            advice = (
                "the coupon for each observation"
                if column.field == "product.coupon"
                else "amounts in full, rates as decimals and times in years"
            )
            raise QuietpathError(f"{place}: {message}; convert its cells to {advice}, then drop the unit.")
    in_money = [
        each for each in columns if unit_called(each.written_unit) == "currency" and not each.may_be_own
    ]
    if len({each.written_unit.upper() for each in in_money if each.written_unit.isalpha()}) > 1:
        raise QuietpathError(
            f"{place}: {' and '.join(each.header for each in in_money)} must be in one currency."
        )
