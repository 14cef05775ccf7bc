"""Options on the maximum, minimum, sum or geometric mean of several assets."""

import numpy as np

from quietpath.api.products.basket import Basket
from quietpath.api.traits import ProductTrait
from quietpath.numerics.arrays import Indices, Vector
from quietpath.planning.implementations import implements
from quietpath.planning.timeline import Timeline
from quietpath.products.claims import Claim, Forward, Strip
from quietpath.products.observables import Extreme, Fixed, Geometric, Observable, Sum
from quietpath.products.option import ExercisableOption, Option
from quietpath.products.product import Product


@implements(Basket)
def basket(spec: Basket, timeline: Timeline, scale: float) -> Product:
    case, maturity = timeline.case, timeline.steps
    spot, strike = timeline.market.spot / scale, Fixed(spec.strike / scale)
    weights, last = spec.weights_for(spot.size), np.array([maturity])
    holdings = Sum(last, weights[None])
    signs = spec.sign * np.where(weights < 0, -1.0, 1.0)  # of the option on each asset alone

    underlying: Observable
    if spec.combine == "geometric":
        underlying = proxy = Geometric(last, weights[None], (weights.sum() - 1) * np.log(scale))
        european = Strip(np.ones(spot.size), spot, signs)
    elif spec.combine == "sum":
        underlying, proxy = holdings, _geometric_proxy(last, np.abs(weights), spot)
        # Each asset is struck where the basket would be at the money if all moved in proportion.
        values = np.abs(weights) * spot
        move = (strike.value - weights @ spot) / values.sum() * np.sign(weights)
        european = Strip(np.abs(weights), values * (1 + move), signs)
    else:
        underlying = Extreme(last, weights, 1.0 if spec.combine == "max" else -1.0)
        proxy = Geometric(last, np.full((1, spot.size), 1 / spot.size), np.log(weights).mean())
        european = Strip(weights, np.full(spot.size, strike.value), signs)

    if case.has(ProductTrait.ON_ONE_SPOT):  # however it is combined
        underlying = Geometric(last, np.ones((1, 1)), np.log(weights[0]))
    if case.early:
        return ExercisableOption(Option(underlying, strike, spec.sign, maturity))
    controls: dict[str, Claim] = {"underlying": Forward(holdings), "european": european}
    if case.has(ProductTrait.GEOMETRIC_CONTROL):
        controls["geometric"] = Option(proxy, strike, spec.sign, maturity)
    return Option(underlying, strike, spec.sign, maturity, controls)


def _geometric_proxy(nodes: Indices, weights: Vector, spot: Vector) -> Geometric:
    """Return the geometric mean that matches the weighted sum's value and slopes at today's spots."""
    values = weights * spot
    shares = values / values.sum()
    return Geometric(nodes, shares[None], float(np.log(values.sum()) - shares @ np.log(spot)))
