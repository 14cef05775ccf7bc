"""Options on the highest or lowest price reached."""

import numpy as np

from quietpath.api.products.lookback import Lookback
from quietpath.planning.implementations import implements
from quietpath.planning.timeline import Timeline
from quietpath.products.brownian_bridge import ContinuousExtreme
from quietpath.products.observables import Extreme, Fixed, Geometric
from quietpath.products.option import Option, one_asset_controls


@implements(Lookback)
def lookback(spec: Lookback, timeline: Timeline, scale: float) -> Option:
    """Return the lookback as an option on the extreme of the spot, or struck at it.

    Today's spot counts, so the value has a kink where it meets the running extreme or the strike. On a kink,
    Greeks are those of the side where today's spot sets the extreme and the option pays.
    """
    side, sign, maturity = spec.side, spec.sign, timeline.steps
    spot = timeline.market.spot[0] / scale
    running = spec.running_extreme and spec.running_extreme / scale
    so_far = running if running and side * running > side * spot else spot
    kind = ContinuousExtreme if spec.watches_continuously else Extreme
    extreme = kind(np.union1d([0], timeline.observed), np.ones(1), side, None if so_far == spot else so_far)

    strike = None if isinstance(spec.strike, str) else spec.strike / scale
    kinks = tuple(np.log(price) for price in (running, strike) if price and price != spot)
    if strike is None:
        controls = one_asset_controls(maturity, so_far, sign)
        return Option(Geometric.spot_at(maturity), extreme, sign, maturity, controls, kinks=kinks)
    if side * so_far >= side * strike:  # it is sure to pay
        controls = one_asset_controls(maturity, so_far, sign)
        return Option(extreme, Fixed(strike), sign, maturity, controls, floor=-np.inf, kinks=kinks)
    return Option(
        extreme, Fixed(strike), sign, maturity, one_asset_controls(maturity, strike, sign), kinks=kinks
    )
