"""From implied volatilities by expiry and strike to a model."""

from typing import Any

from quietpath.api.dates import Calendar
from quietpath.api.errors import QuietpathError
from quietpath.market.surfaces import SHORTEST_EXPIRY
from quietpath_app.chain.columns import Term
from quietpath_app.chain.facts import by_line, stated_number
from quietpath_app.chain.flags import Flags, require
from quietpath_app.chain.quotes import Quote, Surface, by_expiry
from quietpath_app.chain.table import Table, listed


def volatility_surface(table: Table, quotes: list[Quote], flags: Flags, calendar: Calendar) -> Surface:
    spot, rate = (stated_number(table, quotes, flags, term) for term in (Term.SPOT, Term.RATE))
    missing = {"spot": ("100", "the underlying's price")} if spot is None else {}
    require(missing | ({"rate": ("4%", "which volatilities do not imply")} if rate is None else {}))
    assert spot
    smiles = [_one_at_each_strike(table, each, spot) for each in still_open(table, quotes, calendar)]
    surface = {
        "times": [smile[0].expiry for smile in smiles],
        "strikes": [[quote.strike for quote in smile] for smile in smiles],
        "volatilities": [[quote.values[Term.VOLATILITY] for quote in smile] for smile in smiles],
    }
    by_field = {
        f"volatilities.{row}.{column}": quote
        for row, smile in enumerate(smiles)
        for column, quote in enumerate(smile)
    }
    fields = {"spot": spot, "rate": rate, "surface": surface} | _carry(table, smiles, flags)
    return Surface(fields, list(by_field.values()), by_field)


def still_open(table: Table, quotes: list[Quote], calendar: Calendar) -> list[list[Quote]]:
    """Return the quotes of each expiry that is still to come, the nearest first."""
    grouped = by_expiry(quotes, calendar)
    expired = [quote for years, own in grouped.items() if years < SHORTEST_EXPIRY for quote in own]
    if len(expired) == len(quotes):
        raise QuietpathError("Every quote has expired by the valuation date.")
    if expired:
        places = dict.fromkeys(table.place(quote.row) for quote in expired)
        table.notes.append(f"Quotes that have expired were skipped, on {listed(places)}.")
    return [own for years, own in grouped.items() if years >= SHORTEST_EXPIRY]


def _one_at_each_strike(table: Table, quotes: list[Quote], spot: float) -> list[Quote]:
    """Return one expiry's quotes by strike. Of a call and a put, that which is out of the money is taken."""

    def preference(quote: Quote) -> tuple[bool, bool]:  # a feed writes 0 for a volatility that it lacks
        return quote.values[Term.VOLATILITY] > 0, (quote.option == "call") == (quote.strike >= spot)

    first: dict[tuple[float, str | None], Quote] = {}
    for quote in quotes:
        earlier = first.setdefault((quote.strike, quote.option), quote)
        if earlier.values != quote.values:
            table.notes.append(
                f"{table.place(quote.row)} has another volatility for the strike {quote.strike:g} "
                f"of {table.place(earlier.row)}. It was skipped."
            )
    at_strike = {quote.strike: quote for quote in sorted(first.values(), key=preference)}
    return [at_strike[strike] for strike in sorted(at_strike)]


def _carry(table: Table, smiles: list[list[Quote]], flags: Flags) -> dict[str, Any]:
    """Return the model's forwards or its dividend yield."""
    quotes = [quote for smile in smiles for quote in smile]
    stated = by_line(table, quotes, Term.FORWARD, table.positive)
    forwards = {
        smile[0].expiry: stated[each.row.line]
        for smile in smiles
        for each in smile
        if each.row.line in stated
    }
    if forwards and flags.dividend_yield is None:
        table.notes.append("The forwards are the file's.")
        return {"forwards": {"times": list(forwards), "values": list(forwards.values())}}
    if (dividend_yield := stated_number(table, quotes, flags, Term.DIVIDEND_YIELD)) is None:
        table.notes.append("The dividend yield was taken as 0; --dividend-yield gives another.")
    return {"dividend_yield": dividend_yield or 0.0}
