"""From options' prices to a model. What the file lacks of the spot and the rate, the prices imply."""

from heapq import nlargest
from typing import Any

from quietpath.api.dates import Calendar
from quietpath.api.errors import InvalidRequestError
from quietpath.api.limits import LIMITS
from quietpath.api.models.quoted_surfaces import PriceSurface
from quietpath.api.parsing import validate
from quietpath.quotes.implied_terms import implied_spot_and_rate
from quietpath_app.chain.columns import Term
from quietpath_app.chain.facts import exercise_of, stated_number
from quietpath_app.chain.flags import Flags
from quietpath_app.chain.quotes import OTHER_OPTION, Quote, Surface
from quietpath_app.chain.table import Table

_SPOT_DIGITS, _RATE_DECIMALS = 7, 5  # more than the quotes can tell, and few enough to be typed again


def price_surface(table: Table, quotes: list[Quote], flags: Flags, calendar: Calendar) -> Surface:
    quotes = _within_the_limit(quotes, table.notes)
    surface = {
        "kind": "prices",
        "exercise": flags.exercise or exercise_of(table, quotes),
        "quotes": [_as_json(quote) for quote in quotes],
    }
    spot, rate = (stated_number(table, quotes, flags, term) for term in (Term.SPOT, Term.RATE))
    if spot is None or rate is None:
        spot, rate = _implied(validate(surface, PriceSurface), calendar, spot, rate, table.notes)
    fields = {"spot": spot, "rate": rate, "dividend_yield": flags.dividend_yield, "surface": surface}
    return Surface(fields, quotes, {f"quotes.{place}": quote for place, quote in enumerate(quotes)})


def _as_json(quote: Quote) -> dict[str, Any]:
    prices = {term.value: price for term, price in quote.values.items()}
    return {"expiry": quote.expiry, "strike": quote.strike, "option": quote.option} | prices


def _implied(
    surface: PriceSurface, calendar: Calendar, spot: float | None, rate: float | None, notes: list[str]
) -> tuple[float, float]:
    try:
        implied_spot, implied_rate = implied_spot_and_rate(surface, calendar, spot, rate)
    except InvalidRequestError as error:
        missing = " and ".join(
            f"--{name}" for name, given in (("spot", spot), ("rate", rate)) if given is None
        )
        reason = error.errors[0].message.removeprefix("is required, since ")
        raise InvalidRequestError(f"The prices do not imply the market: {reason}. Give {missing}.") from None
    if spot is None:
        spot = float(f"{implied_spot:.{_SPOT_DIGITS}g}")
        notes.append(
            f"The spot is {spot:.10g}, as the first expiry's calls and puts imply; --spot gives another."
        )
    if rate is None:
        rate = round(implied_rate, _RATE_DECIMALS)
        notes.append(f"The rate is {rate:.3%}, as the calls and puts imply; --rate gives another.")
    return spot, rate


def _within_the_limit(quotes: list[Quote], notes: list[str]) -> list[Quote]:
    """Return as many quotes as a request takes. Those deepest in the money go, as they give no volatility."""
    if (surplus := len(quotes) - LIMITS.implied_quotes) <= 0:
        return quotes
    asks = {
        (each.expiry, each.strike, each.option): max(each.values.values(), default=0.0) for each in quotes
    }

    def depth(place: int) -> float:
        """Return the share of the quote's price by which it exceeds the other option at its strike."""
        quote = quotes[place]
        own = asks[quote.expiry, quote.strike, quote.option]
        twin = asks.get((quote.expiry, quote.strike, OTHER_OPTION[quote.option]), own)
        return 1 - twin / own if own else 1.0

    left_out = {place for place in nlargest(surplus, range(len(quotes)), key=depth) if depth(place) > 0}
    notes.append(
        f"A surface takes {LIMITS.implied_quotes:,} quotes, "
        f"so the {len(left_out):,} that are deepest in the money were left out."
    )
    return [quote for place, quote in enumerate(quotes) if place not in left_out]
