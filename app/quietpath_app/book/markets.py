"""Trades on a market: reading `--market`, and the column that names each row's assets."""

import os
import re
from functools import partial
from typing import Any

from quietpath.api.errors import QuietpathError
from quietpath.api.markets import Market
from quietpath.api.parsing import load_json, validate
from quietpath_app.book.columns import Column, Role, header_strength
from quietpath_app.book.sheets import TableKind

AnyMarket = str | dict[str, Any]  # the name under which a service keeps it, or the market itself

ASSETS = "assets"
BOOK_ON_A_MARKET = TableKind(
    "trades",
    partial(header_strength, is_on_a_market=True),
    "It needs column names such as assets, type, strike and expiry, or dotted ones such as product.strike.",
)
# The likelier first. Were `ticker` only carried, a trade on another share would be priced on the market's.
_HEADERS = (ASSETS, "asset", "underlyings", "underlying", "underlier", "ticker")


def is_a_kept_name(given: str, url: str | None) -> bool:
    """Return whether `--market` is the name of a market in a service, and not that of a file."""
    if os.path.isfile(given) or os.sep in given or given.lower().endswith(".json"):
        return False
    if not url:
        raise QuietpathError(f"There is no file {given}. If it is a market that a service keeps, add --url.")
    return True


def market_in(text: str, file: str) -> dict[str, Any]:
    """Return a file's market. It is checked now, so that a fault is told once and not for each trade."""
    try:
        return validate(load_json(text), Market).as_json()
    except QuietpathError as error:
        advice = "`quietpath calibrate FILE --output eod.json` writes one"
        raise QuietpathError(f"{file} is not a market: {error.detail.rstrip('.')}. {advice}.") from None


def with_assets(columns: list[Column]) -> list[Column]:
    """Return the columns, of which the one that names a row's assets is now read."""
    named = [column for column in columns if column.role == Role.OWN and column.name in _HEADERS]
    found = min(named, key=lambda column: _HEADERS.index(column.name), default=None)
    return [
        Column(each.index, each.header, Role.FIELD, ASSETS, is_plain=True) if each is found else each
        for each in columns
    ]


def asset_names(text: str, market: AnyMarket) -> list[str]:
    """Return the names in a cell. A name may have a space, so spaces part them only as a last resort."""
    if isinstance(market, dict) and text in market[ASSETS]:
        return [text]
    text = text.removeprefix("[").removesuffix("]")
    separator = next((each for each in ("[;|]", ",") if re.search(each, text)), None)
    names = re.split(separator, text) if separator else [text] if '"' in text else text.split()
    return [name for each in names if (name := each.strip(" \"'"))]
