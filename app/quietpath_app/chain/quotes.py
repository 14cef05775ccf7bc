"""Quotes as a file gives them, whatever its layout, and the surface that is made of them."""

from dataclasses import dataclass
from typing import Any

from quietpath.api.dates import Calendar
from quietpath.api.time_text import read_date_or_timestamp, read_time
from quietpath_app.book.option_symbols import OptionSymbol
from quietpath_app.book.sheets import Row
from quietpath_app.chain.columns import Term

Expiry = str | float  # an ISO date or a tenor; or years
OTHER_OPTION: dict[str | None, str] = {"call": "put", "put": "call"}


@dataclass(frozen=True)
class Quote:
    """One option, one cell of a grid, or some of one tenor's FX quotes."""

    row: Row
    expiry: Expiry
    values: dict[Term, float]  # without those whose cells are empty
    strike: float = 0.0
    option: str | None = None
    underlying: str = ""
    symbol: OptionSymbol | None = None
    written_symbol: str = ""


@dataclass(frozen=True)
class Surface:
    """Some fields of a request's model, with the way back to the file."""

    fields: dict[str, Any]
    sources: list[Quote]  # one for each of a calibration's quotes, in their order
    by_field: dict[str, Quote]  # by the dotted path under `model.surface`


def is_a_date(expiry: Expiry) -> bool:
    return isinstance(expiry, str) and "-" in expiry


def calendar_of(valuation_date: str | None) -> Calendar:
    return Calendar(read_date_or_timestamp(valuation_date) if valuation_date else None, None)


def years_to(expiry: Expiry, calendar: Calendar) -> float:
    return calendar.event_time(read_time(expiry) if isinstance(expiry, str) else expiry, "expiry")


def by_expiry(quotes: list[Quote], calendar: Calendar) -> dict[float, list[Quote]]:
    """Return the quotes by their years to expiry, the nearest first."""
    years = {expiry: years_to(expiry, calendar) for expiry in {quote.expiry for quote in quotes}}
    grouped: dict[float, list[Quote]] = {each: [] for each in sorted(years.values())}
    for quote in quotes:
        grouped[years[quote.expiry]].append(quote)
    return grouped
