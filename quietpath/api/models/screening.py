"""Screening implied quotes before they are fitted. A few bad ones are dropped; many refuse the surface."""

from collections import Counter
from dataclasses import replace

import numpy as np

from quietpath.api.errors import InvalidRequestError
from quietpath.market.arbitrage import arbitrages
from quietpath.market.forwards import LEAST_SHARE_LEFT, ForwardCurve
from quietpath.market.surfaces import ImpliedSurface

# An arbitrage is gross if it is still there when every quote may move by this share: two points at 20%.
GROSS_SHARE = 0.1
# Of the quotes near the money. With more of them stale, nothing says that the rest are any better.
MOST_STALE_SHARE = 0.2
# No market has most of its surface above 300%, or any quote above 800%.
_PERCENT_MEDIAN, _MOST_IMPLIED = 3, 8
_LEAST_IMPLIED = 1e-3  # a feed writes 0 for a quote that it lacks
_LEAST_WING = 0.25  # of the volatility at the money; the steepest call wings keep over half of it
_MOST_DEVIATION = 4  # volatility x root of time. Beyond it, every call is worth nearly the forward

Faults = dict[int, str]  # why each of some quotes is stale


def refuse_percent(volatilities: np.ndarray, field: str) -> None:
    """Refuse a surface whose median seems to be typed in percent."""
    if (median := np.median(volatilities)) > _PERCENT_MEDIAN:
        message = (
            f"{median:g} would be {median:.0%}, so it seems to be typed in percent; write {median / 100:g}"
        )
        raise InvalidRequestError.at(f"{field}.volatilities", message)


def screened(quotes: ImpliedSurface, forward: ForwardCurve, field: str) -> ImpliedSurface:
    """Return the quotes that can be fitted, with the reason why each other one was dropped."""
    if forward.share_left(quotes.expiries[-1:])[0] <= LEAST_SHARE_LEFT:
        dividends = f"{field.partition('.surface')[0]}.dividends"
        raise InvalidRequestError.at(dividends, "take the whole spot, so the last quotes have no forward")
    are_empty = quotes.volatilities < _LEAST_IMPLIED
    if are_empty.all():
        message = f"must be at least {_LEAST_IMPLIED}; a missing quote is null"
        raise InvalidRequestError.at(quotes.names[0], message)
    quotes = quotes.dropping(dict.fromkeys(np.flatnonzero(are_empty).tolist(), "is empty"))

    stale = _implausible(quotes, forward)
    allowed = int(MOST_STALE_SHARE * max(quotes.are_near(forward).sum(), len(stale))) - len(stale)
    quotes = _without(quotes, stale, allowed)
    if not (near := quotes.are_near(forward)).any():
        message = f"are all far from the spot of {forward.spot:g}; give them in its currency"
        raise InvalidRequestError.at(f"{field}.strikes", message)
    quotes = quotes.only(near)

    while (small := _arbitrages(quotes, forward, 0.0)) and (stale := _most_to_blame(quotes, forward)):
        allowed -= len(stale)
        quotes = _without(quotes, stale, allowed)
    return replace(quotes, arbitrageable=frozenset(quotes.names[quote] for each in small for quote in each))


def _without(quotes: ImpliedSurface, stale: Faults, still_allowed: int) -> ImpliedSurface:
    if still_allowed < 0:
        raise too_many_stale(quotes, *next(iter(stale.items())))
    return quotes.dropping(stale)


def too_many_stale(quotes: ImpliedSurface, quote: int, reason: str) -> InvalidRequestError:
    advice = "To drop all such quotes would leave too few of the surface; correct them, or make them null"
    return InvalidRequestError.at(quotes.names[quote], f"{quotes.label(quote)} {reason}. {advice}")


def _implausible(quotes: ImpliedSurface, forward: ForwardCurve) -> Faults:
    """Return the quotes that no market could have.

    One that is typed far too low seems far from the money by its own volatility, and would be left out
    unseen.
    """
    volatilities, found = quotes.volatilities, Faults()
    deviations = volatilities * np.sqrt(quotes.expiries[quotes.expiry_of])
    at_the_money = quotes.at_the_money(forward)[quotes.expiry_of]
    is_too_low = ~quotes.are_near(forward) & (volatilities < _LEAST_WING * at_the_money)
    for quote in np.flatnonzero(is_too_low & (at_the_money <= _MOST_IMPLIED)).tolist():
        found[quote] = f"is {volatilities[quote]:g}, beside {at_the_money[quote]:.3g} at the money"
    for quote in np.flatnonzero(deviations > _MOST_DEVIATION).tolist():
        found[quote] = (
            f"times the root of its expiry is {deviations[quote]:.3g}, and the limit is {_MOST_DEVIATION}"
        )
    for quote in np.flatnonzero(volatilities > _MOST_IMPLIED).tolist():
        found[quote] = f"is {volatilities[quote]:g}, which seems to be typed in percent"
    return found


def _arbitrages(quotes: ImpliedSurface, forward: ForwardCurve, leeway: float) -> list[list[int]]:
    """Return the arbitrages that are left when every quote may cross its spread, and a share more."""
    root_times = np.sqrt(quotes.expiries[quotes.expiry_of])
    moves = quotes.spreads / 2 + leeway * quotes.volatilities
    bids, asks = np.maximum(quotes.volatilities - moves, _LEAST_IMPLIED), quotes.volatilities + moves
    strikes = np.exp(quotes.log_moneyness(forward))
    return list(arbitrages(quotes.expiry_of, strikes, bids * root_times, asks * root_times))


def _most_to_blame(quotes: ImpliedSurface, forward: ForwardCurve) -> Faults:
    """Return the culprits of the gross arbitrages.

    First come the quotes that are grossly out of line with their neighbours, and then those that take part in
    the most arbitrages.
    """
    gross, found = _arbitrages(quotes, forward, GROSS_SHARE), Faults()
    oddness = _oddness(quotes) if gross else np.zeros(0)
    while gross:
        counts = Counter(quote for each in gross for quote in each)
        culprit = max(
            counts, key=lambda quote: (max(oddness[quote], GROSS_SHARE), counts[quote], oddness[quote])
        )
        partners = next(each for each in gross if culprit in each)
        others = " and ".join(
            f"{quotes.label(each)} ({quotes.volatilities[each]:.4g})" for each in partners if each != culprit
        )
        kind = "calendar" if len(set(quotes.expiry_of[partners])) > 1 else "strike"
        found[culprit] = (
            f"is stale: {quotes.volatilities[culprit]:.4g} makes a {kind} arbitrage with {others}"
        )
        gross = [each for each in gross if culprit not in each]
    return found


def _oddness(quotes: ImpliedSurface) -> np.ndarray:
    """Return how far each log volatility is from the median of the five around it."""
    oddness = np.empty(quotes.strikes.size)
    for expiry in range(quotes.expiries.size):
        own = quotes.expiry_of == expiry
        logs = np.log(quotes.volatilities[own])
        windows = np.lib.stride_tricks.sliding_window_view(np.pad(logs, 2, mode="reflect"), 5)
        oddness[own] = np.abs(logs - np.median(windows, axis=1))
    return oddness
