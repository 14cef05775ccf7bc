"""From one row of a book to a trade."""

import functools
import math
import re
from collections.abc import Container, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from quietpath.api.portfolio import MOST_QUANTITY
from quietpath.api.results import FieldError
from quietpath_app.book import damage, fields
from quietpath_app.book.cells import CellReader, says_nothing
from quietpath_app.book.columns import Column, Role
from quietpath_app.book.dates import has_time_of_day, looks_like_a_date
from quietpath_app.book.descriptions import implied_type, sign_of, terms_in
from quietpath_app.book.markets import ASSETS, AnyMarket, asset_names
from quietpath_app.book.misspellings import leaves_open, misspelt_field
from quietpath_app.book.numbers import is_number
from quietpath_app.book.sheets import Cell, Row, Sheet
from quietpath_app.book.trades import Trade
from quietpath_app.book.unread_terms import UnreadColumn

_DEFAULT_MODEL = "black_scholes"
_MOST_USUAL_YIELD = 0.12
_NAMES = ("name", "trade", "deal")  # headers of an id that may be words, such as `American put`
_LONGEST_MESSAGE = 600  # characters; one may quote a cell as long as a surface
_SIZES = (Role.QUANTITY, Role.MULTIPLIER, Role.SIDE)


@dataclass(frozen=True)
class Layout:
    """What all of a sheet's rows are read by."""

    sheet: Sheet
    columns: list[Column]
    decimal_mark: str | None
    date_orders: dict[int, str | None]  # by the column's index
    valuation_date: str | None  # for the rows that give none
    market: AnyMarket | None = None

    @functools.cached_property
    def unread(self) -> dict[int, UnreadColumn]:
        """Return, by index, the columns that some row may leave unread. A name may describe its trade."""
        return {
            column.index: UnreadColumn(column.header, (row.at(column.index).text for row in self.sheet.rows))
            for column in self.columns
            if column.role == Role.OWN or column.may_be_own or column.name in _NAMES
        }

    def names_type_of(self, part: str) -> bool:
        """Whether it has a column for just that, so that an empty cell there is an omission."""
        return any(
            column.field in (part, f"{part}.type") and (not column.is_plain or part in column.header.lower())
            for column in self.columns
        )


class RowReader:
    def __init__(self, layout: Layout, row: Row, number: int) -> None:
        self.layout, self.row = layout, row
        self.trade = Trade(str(number), {}, row.line)
        self.remarks: dict[Column, dict[str, str]] = {}  # on how its cells were read, by kind
        self.used: set[Column] = set()
        self.assumed: set[str] = set()  # the parts whose type it does not name
        self._has_several_assets: bool | None = None
        self._is_timed = any(
            has_time_of_day(row.at(each.index).text) for each in layout.columns if each.is_read
        )

    def read(self) -> Trade:
        given = [(column, cell) for column in self.layout.columns if (cell := self._cell_of(column))]
        naming = [each for each in given if each[0].role == Role.DESCRIPTION or _is_a_type(each[0].field)]
        self._read_fields(naming)
        self._complete_types()
        self._drop_a_needless_style()
        self._has_several_assets = self._several_assets(given)
        self._read_fields([each for each in given if each[0].role == Role.FIELD and each not in naming])
        self._read_the_rest(given)
        self._check_what_is_not_read(given)
        with self._blaming(""):
            damage.check(self.layout.sheet, self.row, len(self.layout.columns))
        if self.layout.valuation_date:
            self.trade.request.setdefault("valuation_date", self.layout.valuation_date)
        self.trade.request = _with_lists(self.trade.request)
        if self.layout.market:
            self._put_on(self.layout.market)
        return self.trade

    def _put_on(self, market: AnyMarket) -> None:
        """Leave the model's type to the market, unless the row names one or gives a volatility."""
        request = self.trade.request
        model = request["model"] if isinstance(request["model"], dict) else {"type": request["model"]}
        if "model" in self.assumed and "volatility" not in model:
            self.assumed.remove("model")
            del model["type"]
        request |= {"model": model, "market": market}

    def _cell_of(self, column: Column) -> Cell | None:
        cell = self.row.at(column.index)
        if column.field not in ("", "reference") and says_nothing(cell, column.field):
            self.remarks.setdefault(column, {})["nothing"] = f"'{cell.text}' was read as an empty cell"
            return None
        return cell if cell.text else None

    @contextmanager
    def _blaming(self, field: str) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            message, half = str(error), _LONGEST_MESSAGE // 2
            if len(message) > _LONGEST_MESSAGE:
                message = f"{message[:half]} ... {message[-half:]}"
            self.trade.faults.append(FieldError(field=field, message=message))

    def _value(self, column: Column, cell: Cell) -> Any:
        if self.layout.market and column.field == ASSETS:
            return asset_names(cell.text, self.layout.market)
        reader = CellReader(
            field=column.field,
            unit=column.unit or "",
            mark=self.layout.decimal_mark,
            order=self.layout.date_orders.get(column.index),
            epoch=self.layout.sheet.epoch,
            is_timed=self._is_timed,
            has_several_assets=self._has_several_assets,
            remarks=self.remarks.setdefault(column, {}),
        )
        value = reader.read(cell)
        is_bare_dividend = (
            column.name in ("div", "divs", "dividend") and not column.unit and "%" not in cell.text
        )
        if is_bare_dividend and isinstance(value, int | float) and value > _MOST_USUAL_YIELD:
            raise ValueError(
                f"{value} could be a yield or cash; call the column dividend_yield, or give dividends"
            )
        return value

    def _read_fields(self, given: list[tuple[Column, Cell]]) -> None:
        request = self.trade.request
        for column, cell in given:
            with self._blaming(column.field):
                if column.role == Role.DESCRIPTION and (terms := terms_in(cell.text)) is not None:
                    for name, value in terms.items():
                        _place(request, ["product", name], value)
                elif self._is_not_a_term(column, cell):
                    continue
                else:
                    _place(request, column.field.split("."), self._value(column, cell))
                self.used.add(column)

    def _is_not_a_term(self, column: Column, cell: Cell) -> bool:
        """A desk's `Payment` is often an amount; and it writes 0 under a term that a product lacks."""
        if column.may_be_own and column.field == "product.payment":
            return is_number(cell.text) or self._is_another_s(column)
        is_zero = re.fullmatch(r"0([.,]0+)? ?%?", cell.text)
        return column.is_plain and bool(column.may_be_own or is_zero) and self._is_another_s(column)

    def _is_another_s(self, column: Column) -> bool:
        """Whether its field belongs to some other model or product than this row's."""
        part, _, path = column.field.partition(".")
        schema = fields.schema_of(self.trade.request, part) if part in fields.TYPES else None
        return schema is not None and path.partition(".")[0] not in schema.model_fields

    def _complete_types(self) -> None:
        request = self.trade.request
        for part in fields.TYPES:
            given = request.setdefault(part, {})
            if isinstance(given, dict) and "type" not in given:
                implied = implied_type(given) if part == "product" else _DEFAULT_MODEL
                is_described = part == "product" and given and any(each.field == part for each in self.used)
                is_the_market_s = part == "model" and self.layout.market
                if is_described or is_the_market_s or not self.layout.names_type_of(part):
                    given["type"] = implied
                    self.assumed |= {part} if implied in (_DEFAULT_MODEL, "vanilla") else set()

    def _drop_a_needless_style(self) -> None:
        """A desk calls an Asian or a barrier European, though such a product has no `exercise` field."""
        schema, product = fields.schema_of(self.trade.request, "product"), self.trade.request["product"]
        is_european = isinstance(product, dict) and product.get("exercise") == "european"
        if schema and is_european and "exercise" not in schema.model_fields:
            del product["exercise"]

    def _several_assets(self, given: list[tuple[Column, Cell]]) -> bool | None:
        schema = fields.schema_of(self.trade.request, "product")
        if schema is None or not schema.takes_several_assets:
            return False
        for column, cell in (each for each in given if each[0].field == ASSETS):
            return len(self._value(column, cell)) > 1
        is_correlated = any(column.field.startswith("model.correlation") for column, _ in given)
        return True if schema.is_for_several_assets or is_correlated else None

    def _read_the_rest(self, given: list[tuple[Column, Cell]]) -> None:
        for column, cell in given:
            if column.role == Role.ID:
                self.trade.id, self.trade.id_cell = cell.text, cell
        if any(column.role == Role.QUANTITY for column in self.layout.columns):
            with self._blaming("quantity"):
                self.trade.quantity = self._quantity({each.role: (each, cell) for each, cell in given})

    def _check_what_is_not_read(self, given: list[tuple[Column, Cell]]) -> None:
        read = {column.field: (column, cell) for column, cell in given if column.role != Role.RIVAL}
        for column, cell in given:
            with self._blaming(column.header):
                if column.role == Role.RIVAL:
                    self._check_rival(column, cell, read.get(column.field))
                elif column.index in self.layout.unread and column not in self.used:
                    self._check_own(column, cell, read.keys())

    def _check_own(self, column: Column, cell: Cell, fields_read: Container[str]) -> None:
        if says_nothing(cell, ""):
            return
        request = self.trade.request
        meant = misspelt_field(column.header) if column.role == Role.OWN else None
        if meant and meant not in fields_read and leaves_open(request, meant):
            raise ValueError(f"is not a known field; did you mean {meant}? If it is your own, rename it")
        quantity = self.trade.quantity
        has_side = "side" in fields_read or (quantity or 0) < 0
        if doubt := self.layout.unread[column.index].check(cell.text, request, quantity, has_side):
            self.trade.warnings.append(f"{column.header} {doubt}.")
            self.remarks.setdefault(column, {})["doubt"] = doubt

    def _check_rival(self, rival: Column, cell: Cell, read: tuple[Column, Cell] | None) -> None:
        """A tenor often stands beside an expiry's date, as a label of the trade's first length."""
        if read is None:
            raise ValueError(f"is not read, since another column gives {rival.field}; fill that one in")
        if looks_like_a_date(read[1].text) and not looks_like_a_date(cell.text):
            return
        if self._value(rival, cell) != self._value(*read):
            raise ValueError(f"differs from {read[0].header}, and both would be {rival.field}; rename one")

    def _quantity(self, given: dict[Role, tuple[Column, Cell]]) -> float:
        for column in self.layout.columns:
            if column.role in _SIZES and column.role not in given:
                raise ValueError(f"needs a value under {column.header}, which is empty")
        quantity = math.prod(
            self._size(*given[role]) for role in (Role.QUANTITY, Role.MULTIPLIER) if role in given
        )
        if Role.SIDE not in given:
            return quantity
        side = given[Role.SIDE][1].text
        if quantity and ((sign := sign_of(side)) is None or sign > 0 > quantity):
            raise ValueError(f"is {quantity:g}, but its side is '{side}'")
        return (sign_of(side) or 0) * abs(quantity)

    def _size(self, column: Column, cell: Cell) -> float:
        size = self._value(column, cell)
        if isinstance(size, bool) or not isinstance(size, int | float) or not abs(size) <= MOST_QUANTITY:
            raise ValueError(f"'{cell.text}' under {column.header} must be a number, up to {MOST_QUANTITY:g}")
        if self.layout.decimal_mark == "," and re.fullmatch(r"\W*\d+,\d{3}\W*", cell.text):
            self.remarks[column]["fraction"] = (
                f"'{cell.text}' was read as {size}, since commas are decimal here"
            )
        self.used.add(column)
        return size


def _is_a_type(field: str) -> bool:
    return field.removesuffix(".type") in fields.TYPES


def _place(part: dict[str, Any], path: list[str], value: Any) -> None:
    """A bare name beside its options, as in technique and technique.controls, becomes their `type`."""
    name, *rest = path
    if isinstance(part.get(name), str) and rest:
        part[name] = {"type": part[name]}
    if not rest and isinstance(part.get(name), dict) and isinstance(value, str):
        rest = ["type"]
    if name in part and not (rest and isinstance(part[name], dict)):
        if rest or str(part[name]).lower() != str(value).lower():
            raise ValueError("is also given by another column")
    elif rest:
        _place(part.setdefault(name, {}), rest, value)
    else:
        part[name] = value


def _with_lists(value: Any) -> Any:
    """Columns such as model.spot.0 and model.spot.1 make a list."""
    if not isinstance(value, dict):
        return value
    positions = sorted(int(name) for name in value if name.isdecimal() and len(name) < 10)
    if value and positions in (list(range(len(value))), list(range(1, len(value) + 1))):
        return [_with_lists(value[name]) for name in sorted(value, key=int)]
    return {name: _with_lists(member) for name, member in value.items()}
