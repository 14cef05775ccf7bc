"""Static arbitrage among implied quotes.

In units of its forward, a call's price is 1 at a strike of 0, falls and is convex in the strike, and rises
with the expiry. So a quote is too dear exactly when it lies above the falling convex hull of the quotes of
its own and all later expiries (Davis and Hobson 2007). That one test finds every spread, butterfly and
calendar arbitrage, however ragged the strikes.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator

import numpy as np

_ROUNDING = 1e-12  # of the forward
_NO_QUOTE = -1

Point = tuple[float, float, int]  # strike, price and quote


def _call(strike: float, deviation: float) -> float:
    d2 = -math.log(strike) / deviation - deviation / 2
    return (math.erfc(-(d2 + deviation) / math.sqrt(2)) - strike * math.erfc(-d2 / math.sqrt(2))) / 2


def _falling_hull(points: list[Point]) -> list[Point]:
    hull: list[Point] = []
    for point in sorted(points):
        if hull and point[1] >= hull[-1][1]:
            continue
        while len(hull) > 1 and hull[-1][1] >= _between(hull[-2], point, hull[-1][0]):
            hull.pop()
        hull.append(point)
    return hull


def _between(left: Point, right: Point, strike: float) -> float:
    return left[1] + (right[1] - left[1]) * (strike - left[0]) / (right[0] - left[0])


def arbitrages(
    expiry_of: np.ndarray, strikes: np.ndarray, bids: np.ndarray, asks: np.ndarray
) -> Iterator[list[int]]:
    """Yield each arbitrage as a quote that is too dear, followed by those that could be bought against it.

    Strikes are in units of the forward. Bids and asks are implied standard deviations.
    """
    hull = [(0.0, 1.0, _NO_QUOTE)]
    for expiry in np.unique(expiry_of)[::-1]:
        own = np.flatnonzero(expiry_of == expiry)
        quotes = list(
            zip(*(each.tolist() for each in (own, strikes[own], bids[own], asks[own])), strict=True)
        )
        hull = _falling_hull(hull + [(strike, _call(strike, ask), quote) for quote, strike, _, ask in quotes])
        for quote, strike, bid, _ in quotes:
            above = bisect_left(hull, (strike,))
            cheaper = hull[above - 1 : above + 1]
            bound = _between(cheaper[0], cheaper[1], strike) if len(cheaper) == 2 else cheaper[0][1]
            if _call(strike, bid) > bound + _ROUNDING:
                yield [quote, *(other for _, _, other in cheaper if other != _NO_QUOTE)]
