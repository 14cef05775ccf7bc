"""A book, once it has been read."""

from dataclasses import dataclass, field
from typing import Any

from quietpath.api.results import FieldError
from quietpath_app.book.columns import Column, Role
from quietpath_app.book.sheets import Cell, Sheet


@dataclass
class Trade:
    id: str
    request: Any
    line: int | None = None  # None in a JSON file
    quantity: float | None = None  # signed, and times any multiplier
    carried: dict[str, Cell] = field(default_factory=dict)  # the user's own columns
    faults: list[FieldError] = field(default_factory=list)  # found while reading
    warnings: list[str] = field(default_factory=list)  # the same
    id_cell: Cell | None = None
    currency: str = ""  # as the book writes it, if it does


@dataclass(frozen=True)
class Book:
    trades: list[Trade]
    notes: list[str]  # on how the file was read
    sheet: Sheet | None = None  # None for a JSON file
    columns: list[Column] = field(default_factory=list)
    decimal_mark: str | None = None
    is_one_request: bool = False  # whether the file was one bare JSON request

    @property
    def carried(self) -> list[str]:
        return list(self.trades[0].carried) if self.trades else []

    @property
    def has_quantities(self) -> bool:
        return any(column.role == Role.QUANTITY for column in self.columns)

    def locate(self, trade: Trade, fault: FieldError) -> str:
        """Where in the file a fault lies, and what it is."""
        if self.sheet is None or trade.line is None:
            return f"{fault.field or 'request'}: {fault.message}"
        within = [
            column
            for column in self.columns
            if fault.field == column.header
            or (column.field and f"{fault.field}.".startswith(f"{column.field}."))
        ]
        column = max(within, key=lambda each: len(each.field), default=None)
        is_missing = column and column.field in ("model", "product") and fault.field != column.field
        index = (
            column.index
            if column and fault.field and not (is_missing and "required" in fault.message)
            else None
        )
        message = fault.message.replace(
            "needs valuation_date in the request", "needs a valuation_date column, or --valuation-date"
        )
        if fault.field == "product.monitoring" and message == "is required":
            message += "; write continuous, daily, or the number of dates"
        return f"{self.sheet.place(trade.line, index)} ({fault.field or 'request'}): {message}"
