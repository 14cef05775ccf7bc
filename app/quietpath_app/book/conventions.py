"""What a file's own cells show of its decimal mark, and of the order of the parts of its dates."""

from collections.abc import Sequence
from dataclasses import replace

from quietpath_app.book import dates
from quietpath_app.book.columns import Column
from quietpath_app.book.descriptions import terms_in
from quietpath_app.book.fields import Takes, freezes_exercise, schema_of, takes
from quietpath_app.book.numbers import marks_shown
from quietpath_app.book.sheets import Row, Sheet


def _texts(sheet: Sheet, column: Column) -> list[str]:
    return [cell.text for row in sheet.rows if (cell := row.at(column.index)).value is None]


def decimal_mark(sheet: Sheet, columns: Sequence[Column]) -> str | None:
    """The one that the file's own unambiguous numbers use, if they agree.

    A cell such as `100,50` tells nothing where it may be a list.
    """
    if sheet.stated_mark:
        return sheet.stated_mark
    described = [column for column in columns if column.field.removesuffix(".type") == "product"]
    on_one_asset = replace(sheet, rows=[row for row in sheet.rows if not _may_have_several(row, described)])
    shown = []
    for column in (each for each in columns if each.field not in ("", "reference", "assets")):
        kinds = takes(column.field)
        rows = on_one_asset if Takes.LIST in kinds else sheet
        single = [] if kinds == {Takes.LIST} else _texts(rows, column)
        surely_single = [text for text in _texts(sheet, column) if text.startswith("0") or "." in text]
        shown.append(marks_shown(single + surely_single))
    marks, delimiter = set().union(*shown), sheet.form.delimiter if sheet.form else None
    if marks == {","} and delimiter in (",", None) and shown.count({","}) < 2:  # which may be one slip
        return None
    return marks.pop() if len(marks) == 1 else "." if not marks and delimiter == "," else None


def _may_have_several(row: Row, described: list[Column]) -> bool:
    types = ((terms_in(row.at(column.index).text) or {}).get("type", "vanilla") for column in described)
    return any(schema_of({"product": name}, "product").takes_several_assets for name in types)


def date_orders(sheet: Sheet, columns: Sequence[Column], given: str | None) -> dict[int, str | None]:
    """A column's own cells decide; if they do not tell, those of the others do, provided that they agree."""
    shown = {column: dates.orders_shown(_texts(sheet, column)) for column in columns}
    elsewhere = set().union(*shown.values())
    orders = {}
    for column in (each for each in columns if freezes_exercise(each.field)):
        possible = {column.unit} if column.unit and column.unit in dates.ORDERS else shown[column]
        if not possible and not any(map(dates.has_points, _texts(sheet, column))):
            possible = elsewhere
        orders[column.index] = given or (min(possible) if len(possible) == 1 else None)
    return orders
