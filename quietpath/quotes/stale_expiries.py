"""The expiries of a chain that are stale as a whole, so that put-call parity gives them a false forward."""

import numpy as np

from quietpath.api.dates import Calendar
from quietpath.api.errors import InvalidRequestError
from quietpath.market.forwards import ForwardCurve
from quietpath.market.surfaces import ImpliedSurface
from quietpath.quotes.price_surfaces import QuotedChain

_MOST_SPIKE = 0.01  # of a forward, beyond both of its neighbours. Dividends make steps, and never spikes


def stale_expiries(
    quoted: QuotedChain, given: ForwardCurve, implied: ForwardCurve, calendar: Calendar
) -> dict[float, str]:
    """Return why each stale expiry is so, by its years. The `implied` curve has parity's yield."""
    return _with_a_spike(quoted, given) or _with_stale_volatilities(quoted, implied, calendar)


def _with_a_spike(quoted: QuotedChain, given: ForwardCurve) -> dict[float, str]:
    """Return the one whose forward is furthest beyond those on both sides of it, if that is far."""
    chain, expiries = quoted.chain, quoted.quoted_expiries
    years, forwards = chain.prices.options.expiries[expiries], chain.forwards[expiries]
    carries = np.append(0.0, np.log(forwards / given.at(years)))  # the first is today's
    before, own, after = carries[:-2], carries[1:-1], carries[2:]
    spikes = np.maximum(own - np.maximum(before, after), np.minimum(before, after) - own)
    if spikes.max(initial=0.0) <= _MOST_SPIKE:
        return {}
    worst = spikes.argmax()
    return {years[worst]: f"is stale: its forward of {forwards[worst]:.6g} is out of line with the others"}


def _with_stale_volatilities(
    quoted: QuotedChain, implied: ForwardCurve, calendar: Calendar
) -> dict[float, str]:
    """Return the one whose volatilities fare worst in screening, if it loses most of them."""
    surface = quoted.as_implied()
    try:
        screened = surface.read(calendar, implied, quoted.field)
    except InvalidRequestError:  # which the plain model raises again, where its fields can be renamed
        return {}
    assert isinstance(screened, ImpliedSurface)
    dropped = {each.name for each in screened.dropped}
    shares = [
        np.mean([f"{quoted.field}.volatilities.{row}.{column}" in dropped for column in range(len(own))])
        for row, own in enumerate(surface.volatilities)
    ]
    years = quoted.chain.prices.options.expiries[quoted.quoted_expiries[np.argmax(shares)]]
    return {years: "is stale, as are most quotes of its expiry"} if max(shares) > 0.5 else {}
