"""A calibration as a short table for the terminal, with a row for each expiry."""

from collections import defaultdict

import numpy as np
from rich import box
from rich.table import Column, Table
from rich.text import Text

from quietpath.api.calibration import PARAMETERS, Calibration, FittedQuote, ForwardPrices
from quietpath.api.models.base import of_asset
from quietpath_app.book.terminal import printable, standard_output

_HEADERS = ("forward", "ATM vol", "kept", "dropped", "rms miss", "within bid and ask")


def print_summary(calibration: Calibration, names: list[str], warnings: list[str]) -> None:
    """Print each asset's table and fitted parameters, and then the warnings."""
    console, model = standard_output(), calibration.model
    curves = calibration.forwards if isinstance(calibration.forwards, list) else [calibration.forwards]
    for place, (name, forwards) in enumerate(zip(names, curves, strict=True)):
        label = calibration.assets[place] if calibration.assets else place
        console.print(Text(printable(f"{name}, under {model['type']}")))
        console.print(_table([each for each in calibration.quotes if each.asset == label], forwards))
        if parameters := PARAMETERS[model["type"]]:
            console.print(
                Text(", ".join(f"{each} {of_asset(model[each], place):.5g}" for each in parameters))
            )
        console.print()
    for warning in warnings:
        console.print(Text(printable(warning)))


def _table(quotes: list[FittedQuote], forwards: ForwardPrices) -> Table:
    by_time = defaultdict(list)
    for quote in quotes:
        by_time[quote.time].append(quote)
    rows = []
    for time, own in sorted(by_time.items()):
        expiry, nearest = own[0].expiry, int(np.argmin(np.abs(np.subtract(forwards.times, time))))
        level = _level(own, forwards.values[nearest]) if _kept(own) else ["", ""]
        rows.append([expiry if isinstance(expiry, str) else f"{expiry:.4g}", *level, *_fit(own)])
    rows.append(["all", "", "", *_fit(quotes)])
    headers = _HEADERS if rows[-1][-1] else _HEADERS[:-1]
    columns = (Column(header, justify="right", overflow="fold") for header in headers)
    table = Table(Column("expiry", overflow="fold"), *columns, box=box.SIMPLE_HEAD, show_edge=False)
    for row in rows:
        table.add_row(*row[: len(headers) + 1])
    return table


def _kept(quotes: list[FittedQuote]) -> list[FittedQuote]:
    return [quote for quote in quotes if not quote.dropped]


def _level(quotes: list[FittedQuote], forward: float) -> list[str]:
    """Return an expiry's forward, and the fitted volatility there if there are strikes on both sides."""
    strikes, fitted = zip(*sorted({each.strike: each.fitted for each in _kept(quotes)}.items()), strict=True)
    at_the_money = np.interp(forward, strikes, np.array(fitted, float), left=np.nan, right=np.nan)
    return [f"{forward:.6g}", "" if np.isnan(at_the_money) else f"{at_the_money:.2%}"]


def _fit(quotes: list[FittedQuote]) -> list[str]:
    """Return the counts and the misses. A call and a put at one strike share a volatility and a spread."""
    kept = _kept(quotes)
    counts = [f"{len(kept):,}", f"{len(quotes) - len(kept):,}"]
    misses = [(each, each.fitted - each.market) for each in kept if each.fitted and each.market]
    if not misses:
        return [*counts, "", ""]
    rms = np.sqrt(np.mean([miss**2 for _, miss in misses]))
    within = {(each.time, each.strike): abs(miss) <= each.spread / 2 for each, miss in misses if each.spread}
    return [*counts, f"{rms:.3%}", f"{np.mean(list(within.values())):.0%}" if within else ""]
