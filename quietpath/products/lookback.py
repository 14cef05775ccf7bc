"""Options on the highest or lowest price reached."""

from dataclasses import replace

import numpy as np

from quietpath.api.products.lookback import Lookback
from quietpath.numerics.arrays import Indices
from quietpath.planning.implementations import implements
from quietpath.planning.timeline import Timeline
from quietpath.products.brownian_bridge import ContinuousExtreme
from quietpath.products.observables import Extreme, Fixed, Geometric
from quietpath.products.option import Option, one_asset_controls


@implements(Lookback)
def lookback(spec: Lookback, timeline: Timeline, scale: float) -> Option:
    """Return the lookback as an option on the extreme of the spot, or struck at it.

    Today's spot counts, so the value has a kink where it meets the running extreme or the strike. On a kink,
    Greeks are those of the side where today's spot sets the extreme and the option pays. On dates,
    the option that is returned carries its own side's formula on past any kink, so that a bump may cross one.
    """
    side, sign, maturity = spec.side, spec.sign, timeline.steps
    spot = timeline.market.spot[0] / scale
    running = spec.running_extreme and spec.running_extreme / scale
    strike = None if isinstance(spec.strike, str) else spec.strike / scale
    so_far = running if running and side * running > side * spot else spot
    is_sure_to_pay = strike is not None and side * so_far >= side * strike
    controls = one_asset_controls(maturity, so_far if strike is None or is_sure_to_pay else strike, sign)
    with_today = np.union1d([0], timeline.observed)
    levels = (running, strike) if spec.watches_continuously else ()
    kinks = tuple(np.log(price) for price in levels if price and price != spot)

    def option(nodes: Indices, known_extreme: float | None, floor: float) -> Option:
        kind = ContinuousExtreme if spec.watches_continuously else Extreme
        extreme = kind(nodes, np.ones(1), side, known_extreme)
        if strike is None:
            return Option(Geometric.spot_at(maturity), extreme, sign, maturity, controls, kinks=kinks)
        return Option(extreme, Fixed(strike), sign, maturity, controls, floor=floor, kinks=kinks)

    # Short of the running extreme or the strike, today's spot changes nothing that is paid.
    today_matters = spec.watches_continuously or (so_far == spot and (strike is None or is_sure_to_pay))
    nodes = with_today if today_matters or with_today.size == 1 else with_today[1:]
    between_kinks = option(nodes, None if so_far == spot else so_far, -np.inf if is_sure_to_pay else 0.0)
    return replace(between_kinks, beyond_kinks=option(with_today, running, 0.0))
