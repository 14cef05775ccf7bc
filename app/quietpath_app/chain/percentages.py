"""Whether volatilities that have no unit are decimals or percentages."""

from contextlib import suppress
from dataclasses import replace
from statistics import median

from quietpath_app.book.sheets import Row
from quietpath_app.chain.columns import QuoteColumn
from quietpath_app.chain.table import BadRowError, Table

_MOST_USUAL_VOLATILITY = 3  # no market has most of its surface above 300%


def has_a_unit(row: Row, column: QuoteColumn) -> bool:
    cell = row.at(column.index)
    return bool(column.written_unit) or "%" in cell.text + cell.number_format


def bare_numbers(table: Table, columns: list[QuoteColumn]) -> list[float]:
    """Return the columns' numbers that have no unit. A 0 needs none, and is left out."""
    numbers = []
    for row, column in ((row, column) for row in table.sheet.rows for column in columns):
        with suppress(BadRowError):  # which is told when its row is read
            if not has_a_unit(row, column) and (number := table.number(row, column)):
                numbers.append(number)
    return numbers


def in_percent(column: QuoteColumn) -> QuoteColumn:
    return column if column.written_unit else replace(column, written_unit="%")


def are_percentages(table: Table, columns: list[QuoteColumn], most: float = _MOST_USUAL_VOLATILITY) -> bool:
    """Return whether the volatilities with no unit are too large to be decimals, and note it if so."""
    numbers = bare_numbers(table, columns)
    if not numbers or (middle := median(numbers)) <= most:
        return False
    table.notes.append(f"The volatilities are about {middle:.3g}, so they were read in percent.")
    return True
