"""Each quote beside its fit, as the rows of a spreadsheet."""

from typing import Any

from quietpath.api.calibration import Calibration, FittedQuote
from quietpath_app.book.writing import Grid
from quietpath_app.chain.columns import Term
from quietpath_app.chain.fitted_market import asset_names
from quietpath_app.chain.quotes import Quote
from quietpath_app.chain.reading import Chain


def fitted_quotes(chain: Chain, calibration: Calibration) -> Grid:
    """Return the header and the rows. An empty column is left out, unless it is `dropped`."""
    given = asset_names(chain, calibration)
    names = dict(zip(calibration.assets or range(len(given)), given, strict=True))
    sources = chain.surface.sources if chain.surface else [None] * len(calibration.quotes)
    rows = [
        _row(quote, source, names[quote.asset])
        for quote, source in zip(calibration.quotes, sources, strict=True)
    ]
    header = [name for name in rows[0] if name == "dropped" or any(row[name] is not None for row in rows)]
    return [list(header), *([row[name] for name in header] for row in rows)]


def _row(quote: FittedQuote, source: Quote | None, asset: str) -> dict[str, Any]:
    prices = source.values if source else {}
    return {
        "line": source and source.row.line,
        "asset": asset,
        "symbol": (source and source.written_symbol) or None,
        "expiry": quote.expiry,
        "strike": quote.strike,
        "option": quote.option,
        **{term.value: prices.get(term) for term in (Term.BID, Term.ASK, Term.PRICE)},
        "market_volatility": quote.market,
        "volatility_spread": quote.spread,
        "fitted_volatility": quote.fitted,
        "miss": quote.fitted - quote.market if quote.fitted and quote.market else None,
        "dropped": quote.dropped,
    }
