"""From a file's bytes to the body of POST /calibrate, with notes on whatever was inferred or skipped."""

import re
from dataclasses import dataclass
from typing import Any

from quietpath.api.dates import Calendar
from quietpath.api.errors import QuietpathError
from quietpath.api.limits import LIMITS
from quietpath_app.book.reading import ON_A_DESK, Settings, sheet_or_json
from quietpath_app.book.sheets import Sheet
from quietpath_app.chain import facts
from quietpath_app.chain.columns import WINGS, Term
from quietpath_app.chain.flags import Flags, require
from quietpath_app.chain.fx_surfaces import fx_surface
from quietpath_app.chain.fx_tables import read_fx_table
from quietpath_app.chain.grids import grid_table, read_grid
from quietpath_app.chain.header import CHAIN, names_in, with_one_header
from quietpath_app.chain.option_rows import read_options
from quietpath_app.chain.price_surfaces import price_surface
from quietpath_app.chain.quotes import Quote, Surface, calendar_of, is_a_date
from quietpath_app.chain.risk_engine import key_column, read_risk_engine, risk_engine_table
from quietpath_app.chain.sides import columns_by_content
from quietpath_app.chain.table import Table
from quietpath_app.chain.volatility_surfaces import volatility_surface

_SURFACE_FIELD = re.compile(r"model\.surface\.(\w+\.\d+)(\.\d+)?[\w.]*(?<!\.)")
# What a message of the library's says, and what that is to the command's user.
_IN_THE_COMMAND_S_WORDS = {
    "POST /calibrate names": "--format csv names",
    "The quotes line": "The quotes on line",
    "The quotes row": "The quotes on row",
    "give dividend_yield or forwards": "give --dividend-yield",
}
_OF_AN_FX_SMILE = ("delta", "premium_adjusted", "butterfly", "pip")


@dataclass(frozen=True)
class Chain:
    """A file of quotes, once it has been read."""

    request: dict[str, Any]
    asset: str | None = None  # its name, if the file or the command gives one
    table: Table | None = None  # None for a JSON file, as is the surface
    surface: Surface | None = None

    def reworded(self, message: str) -> str:
        """Return a message of the library's, with each quote named by its line."""
        for theirs, ours in _IN_THE_COMMAND_S_WORDS.items():
            message = message.replace(theirs, ours)
        return _SURFACE_FIELD.sub(self._place_of, message)

    def _place_of(self, field: re.Match[str]) -> str:
        by_field = self.surface.by_field if self.surface else {}
        quote = by_field.get(field[1] + (field[2] or "")) or by_field.get(field[1])
        return self.table.place(quote.row) if self.table and quote else field[0]


def read_chain(data: bytes, settings: Settings, flags: Flags, notes: list[str]) -> Chain:
    """Return the file's chain. The notes are added as it is read, so a refusal loses none of them."""
    contents = sheet_or_json(data, settings, ON_A_DESK, CHAIN, notes)
    if not isinstance(contents, Sheet):
        _refuse_unused(flags, _OF_AN_FX_SMILE, "a JSON file has its own conventions")
        return Chain(_overridden(contents, settings.valuation_date, flags), flags.asset)
    table, quotes = _quotes_in(contents, settings, notes)
    quotes, asset = facts.on_one_underlying(quotes, flags.asset, notes)
    quotes, today = facts.of_one_day(table, quotes, settings.valuation_date)
    if today is None and any(is_a_date(quote.expiry) for quote in quotes):
        require({"valuation-date": ("today", "the day of the quotes, as YYYY-MM-DD")})

    surface = _surface(table, quotes, flags, calendar_of(today))
    model = _given({"type": flags.model or "local_volatility"} | surface.fields)
    # No option sets a time limit, and whoever runs the command can interrupt it.
    request = {"valuation_date": today, "model": model, "max_seconds": LIMITS.max_seconds}
    return Chain(_given(request), asset, table, surface)


def _quotes_in(sheet: Sheet, settings: Settings, notes: list[str]) -> tuple[Table, list[Quote]]:
    """Return the sheet's quotes, in whichever layout its header shows."""
    if key_column(sheet.header) is not None and not names_in(sheet.header):
        table = risk_engine_table(sheet, settings, notes)
        return table, read_risk_engine(table)
    sheet = with_one_header(sheet)
    if not names_in(sheet.header):
        table = grid_table(sheet, settings, notes)
        return table, read_grid(table)
    table = Table(sheet, columns_by_content(sheet), settings, notes)
    is_by_delta = table.column(Term.ATM) and any(map(table.column, WINGS))
    return table, read_fx_table(table) if is_by_delta else read_options(table)


def _surface(table: Table, quotes: list[Quote], flags: Flags, calendar: Calendar) -> Surface:
    is_by_strike = any(quote.strike for quote in quotes)
    if is_by_strike:
        _refuse_unused(flags, _OF_AN_FX_SMILE, "these quotes are by strike, and not by delta")
    if is_by_strike and not any(Term.VOLATILITY in quote.values for quote in quotes):
        return price_surface(table, quotes, flags, calendar)
    _refuse_unused(flags, ("exercise",), "these quotes are volatilities, and not prices")
    return (volatility_surface if is_by_strike else fx_surface)(table, quotes, flags, calendar)


def _given(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value is not None}


def _refuse_unused(flags: Flags, names: tuple[str, ...], reason: str) -> None:
    for name in (each for each in names if getattr(flags, each) is not None):
        raise QuietpathError(f"--{name.replace('_', '-')} has no use, since {reason}; leave it out.")


def _overridden(body: Any, valuation_date: str | None, flags: Flags) -> dict[str, Any]:
    """Return a body of POST /calibrate, with the command's options in place of its own fields."""
    if not isinstance(body, dict) or not isinstance(model := body.get("model", {}), dict):
        raise QuietpathError('A JSON file must be one body of POST /calibrate, such as {"model": {...}}.')
    terms = {
        "type": flags.model,
        "spot": flags.spot,
        "rate": flags.rate,
        "dividend_yield": flags.dividend_yield,
    }
    model = model | _given(terms)
    if flags.dividend_yield is not None:
        model.pop("forwards", None)
    if flags.exercise:
        if not isinstance(model.get("surface"), dict) or "quotes" not in model["surface"]:
            _refuse_unused(flags, ("exercise",), "the model's surface is not one chain of prices")
        model["surface"] = model["surface"] | {"exercise": flags.exercise}
    return body | _given({"model": model, "valuation_date": valuation_date})
