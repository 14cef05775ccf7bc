"""Options on the highest or lowest price reached."""

import numpy as np

from quietpath.products.base import Option, one_asset_relatives
from quietpath.products.bridge import ContinuousExtreme
from quietpath.products.levels import Extreme, Fixed, Geometric
from quietpath.spec.products import Lookback
from quietpath.spec.timeline import Timeline


def lookback(spec: Lookback, timeline: Timeline, scale: float) -> Option:
    """Today's spot counts, so the value has a corner where it meets the running extreme or the strike.
    On a corner, Greeks are those of the side where today's spot sets the extreme and the option pays."""
    side, spot = spec.side, timeline.market.spot[0] / scale
    running = spec.running_extreme and spec.running_extreme / scale
    so_far = running if running and side * running > side * spot else spot
    kind = ContinuousExtreme if timeline.continuous else Extreme
    extreme = kind(np.union1d([0], timeline.observed), np.zeros(1), side, None if so_far == spot else so_far)
    strike = None if isinstance(spec.strike, str) else spec.strike / scale
    kinks = tuple(np.log(level) for level in (running, strike) if level and level != spot)
    if strike is None:
        relatives = one_asset_relatives(timeline.steps, so_far, spec.sign)
        return Option(Geometric.spot_at(timeline.steps), extreme, spec.sign, relatives, kinks=kinks)
    sure_to_pay = side * so_far >= side * strike
    relatives = one_asset_relatives(timeline.steps, so_far if sure_to_pay else strike, spec.sign)
    return Option(extreme, Fixed(strike), spec.sign, relatives, -np.inf if sure_to_pay else 0.0, kinks)
