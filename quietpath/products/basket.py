"""Options on the maximum, minimum, sum or geometric mean of several assets."""

import numpy as np

from quietpath.products.base import Claim, Forward, Option, Strip
from quietpath.products.levels import Extreme, Fixed, Geometric, Level, Sum
from quietpath.spec.products import Basket
from quietpath.spec.timeline import Timeline


def basket(spec: Basket, timeline: Timeline, scale: float) -> Option:
    spot, strike = timeline.market.spot / scale, Fixed(spec.strike / scale)
    weights, last = np.array(spec.weights_for(spot.size)), np.array([timeline.steps])
    holdings = Sum(last, weights[None])
    signs = np.full(spot.size, spec.sign)
    level: Level
    if spec.combine == "geometric":
        level = proxy = Geometric(last, weights[None], (weights.sum() - 1) * np.log(scale))
        european = Strip(np.ones(spot.size), spot, np.where(weights < 0, -signs, signs))
    elif spec.combine == "sum":
        level, values = holdings, np.abs(weights) * spot
        proxy = geometric_proxy(last, np.abs(weights)[None], spot)
        # Each asset is struck where the basket would be at the money if all moved in proportion.
        move = (strike.value - weights @ spot) / values.sum() * np.sign(weights)
        european = Strip(np.abs(weights), values * (1 + move), np.where(weights < 0, -signs, signs))
    else:
        level = Extreme(last, np.log(weights), 1.0 if spec.combine == "max" else -1.0)
        proxy = Geometric(last, np.full((1, spot.size), 1 / spot.size), np.log(weights).mean())
        european = Strip(weights, np.full(spot.size, strike.value), signs)
    relatives: dict[str, Claim] = {"underlying": Forward(holdings), "european": european}
    if spec.combine == "geometric" or weights.min() >= 0:
        relatives["geometric"] = Option(proxy, strike, spec.sign)
    return Option(level, strike, spec.sign, relatives)


def geometric_proxy(nodes: np.ndarray, weights: np.ndarray, spot: np.ndarray) -> Geometric:
    """The geometric mean that has a sum's value and slopes at today's spots."""
    values = weights * spot
    shares = values / values.sum()
    return Geometric(nodes, shares, float(np.log(values.sum()) - shares.sum(axis=0) @ np.log(spot)))
