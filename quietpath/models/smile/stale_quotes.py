"""Finding the quotes that a smooth surface cannot follow, and fitting it again without them.

A quote's excess is how far the fit lies outside its bid and ask, as a share of its volatility. A stale quote
pulls the fit away from its neighbours too, so only the worst of each expiry are dropped at a time.
"""

from collections.abc import Callable

import numpy as np

from quietpath.api.models.screening import GROSS_SHARE, MOST_STALE_SHARE, too_many_stale
from quietpath.market.forwards import ForwardCurve
from quietpath.market.surfaces import ImpliedSurface
from quietpath.numerics.arrays import Vector

NEAR_DEVIATIONS = 3  # beyond them a price is tiny, and a quote with no spread is hardly fitted
_STALE_EXCESS = 0.02  # of a quote: four tenths of a point at 20%, which is more than a smooth fit misses by
_HOPELESS_EXCESS = 2 * GROSS_SHARE
_SHARE_OF_THE_WORST = 0.5  # of its expiry's largest excess. A smaller one may be only the pull of that
_MOST_ROUNDS = 3  # each is a fit


def without_stale_quotes(
    given: ImpliedSurface, forward: ForwardCurve, fitted_to: Callable[[ImpliedSurface], Vector]
) -> ImpliedSurface:
    """Return the quotes less any stale ones. `fitted_to` gives a fit's volatility at each of some quotes.

    If too many seem stale, it is the fit that is too smooth, and they stay. But it must not be far off.
    """
    quotes, fewest = given, (1 - MOST_STALE_SHARE) * given.strikes.size
    for rounds_left in reversed(range(_MOST_ROUNDS + 1)):
        fitted = fitted_to(quotes)
        excess = _excess(quotes, forward, fitted)
        worst = np.zeros(quotes.expiries.size)
        np.maximum.at(worst, quotes.expiry_of, excess)
        is_stale = excess > np.maximum(_STALE_EXCESS, _SHARE_OF_THE_WORST * worst[quotes.expiry_of])
        reasons = {
            quote: f"is stale: it is {quotes.volatilities[quote]:.4f}, and the fit {fitted[quote]:.4f}"
            for quote in np.flatnonzero(is_stale).tolist()
        }
        if not (reasons and rounds_left and np.sum(~is_stale) >= fewest):
            break
        quotes = quotes.dropping(reasons)
    if excess[furthest := int(excess.argmax())] > _HOPELESS_EXCESS:
        raise too_many_stale(quotes, furthest, reasons[furthest])
    return quotes


def _excess(quotes: ImpliedSurface, forward: ForwardCurve, fitted: Vector) -> Vector:
    """Return each quote's excess. One with no spread is allowed a gross share of itself on either side."""
    volatilities, has_a_spread = quotes.volatilities, quotes.spreads > 0
    deviations = volatilities * np.sqrt(quotes.expiries[quotes.expiry_of] - forward.elapsed)
    is_near = np.abs(quotes.log_moneyness(forward)) < NEAR_DEVIATIONS * deviations
    allowed = np.where(has_a_spread, quotes.spreads / 2, GROSS_SHARE * volatilities)
    return is_near * np.maximum(np.abs(fitted - volatilities) - allowed, 0.0) / volatilities
