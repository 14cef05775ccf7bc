"""Options on the highest or lowest price reached."""

import numpy as np

from quietpath.products.base import Option, one_asset_relatives
from quietpath.products.bridge import ContinuousExtreme
from quietpath.products.levels import Extreme, Fixed, Geometric
from quietpath.spec.products import Lookback
from quietpath.spec.timeline import Timeline


def lookback(spec: Lookback, timeline: Timeline, scale: float) -> Option:
    running = None if spec.running_extreme is None else spec.running_extreme / scale
    kind = ContinuousExtreme if timeline.continuous else Extreme
    extreme = kind(np.union1d([0], timeline.observed), np.zeros(1), spec.side, running)
    furthest, spot = max if spec.side > 0 else min, timeline.market.spot[0] / scale
    so_far = furthest(spot, running or spot)
    if isinstance(spec.strike, str):
        relatives = one_asset_relatives(timeline.steps, so_far, spec.sign)
        return Option(Geometric.spot_at(timeline.steps), extreme, spec.sign, relatives)
    strike = spec.strike / scale
    relatives = one_asset_relatives(timeline.steps, furthest(so_far, strike), spec.sign)
    return Option(extreme, Fixed(strike), spec.sign, relatives)
