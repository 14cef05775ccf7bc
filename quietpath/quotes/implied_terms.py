"""The spot and the rate that a chain of option prices implies, for a file that gives neither.

The rate is the flat one at which the calls and the puts near the money agree best, each expiry having its own
forward. For European options, that is the rate of their box spreads. The spot is the first forward,
discounted.
"""

from dataclasses import replace

import numpy as np
from scipy import optimize

from quietpath.api.dates import Calendar
from quietpath.api.errors import InvalidRequestError
from quietpath.api.models.quoted_surfaces import PriceSurface
from quietpath.market.curves import TermStructure
from quietpath.market.forwards import Dividends, ForwardCurve
from quietpath.quotes.chain import Parity, Prices, parity_forwards
from quietpath.quotes.price_surfaces import usable_prices

_RATES, _CLOSE_ENOUGH = (-0.05, 0.5), 1e-4  # that are searched; and a basis point
_NO_DIVIDENDS = Dividends(np.zeros(0), np.zeros((0, 1)), np.zeros((0, 1)))


def implied_spot_and_rate(
    surface: PriceSurface, calendar: Calendar, spot: float | None, rate: float | None
) -> tuple[float, float]:
    """Return the spot and the rate, of which those that are None are implied."""
    any_spot = spot or float(np.median([quote.strike for quote in surface.quotes]))
    curve = ForwardCurve(any_spot, TermStructure.flat(rate or 0.0), TermStructure.flat(0.0), _NO_DIVIDENDS, 0)
    _, _, prices, _ = usable_prices(surface, curve, calendar, "model.surface", stale={})
    if spot is None:  # an American's premium needs a spot, and the first expiry's is small
        curve = replace(curve, spot=_spot(_under(prices, curve, is_american=False)))
    if rate is None:
        found = optimize.minimize_scalar(
            lambda trial: _parity_miss(_under(prices, replace(curve, rate=TermStructure.flat(trial)))),
            bounds=_RATES,
            options={"xatol": _CLOSE_ENOUGH},
        )
        if np.isclose(found.x, _RATES, atol=10 * _CLOSE_ENOUGH).any():
            raise InvalidRequestError.at("model.rate", "is required, since these quotes do not imply one")
        rate, curve = float(found.x), replace(curve, rate=TermStructure.flat(found.x))
    return spot or _spot(_under(prices, curve)), rate


def _under(prices: Prices, curve: ForwardCurve, is_american: bool = True) -> Prices:
    options = replace(prices.options, curve=curve, is_american=is_american and prices.options.is_american)
    return replace(prices, options=options)


def _parity(prices: Prices, name: str) -> Parity:
    parity = parity_forwards(prices)
    if np.isnan(parity.forwards).all():
        raise InvalidRequestError.at(
            f"model.{name}", "is required, since no strike has both a call and a put"
        )
    return parity


def _spot(prices: Prices) -> float:
    options, forwards = prices.options, _parity(prices, "spot").forwards
    discounted = forwards * np.exp(-options.curve.rate.integral(options.expiries))
    return float(discounted[~np.isnan(discounted)][0])


def _parity_miss(prices: Prices) -> float:
    """Return the mean size of the pairs' misses over their spreads, in which a stale pair counts little."""
    parity = _parity(prices, "rate")
    forwards = np.nan_to_num(parity.forwards, nan=prices.options.curve.spot)
    misses = (
        prices.options.only(parity.quotes).prices(forwards, parity.volatilities)
        - prices.middles[parity.quotes]
    )
    return float(np.mean(np.abs(misses) / prices.pair_spreads[parity.quotes]))
