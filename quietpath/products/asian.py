"""Options on an average of fixings, some of which may be past."""

import numpy as np

from quietpath.products.base import Forward, Option, one_asset_relatives
from quietpath.products.levels import Fixed, Geometric, Sum
from quietpath.spec.products import Asian
from quietpath.spec.timeline import Timeline


def asian(spec: Asian, timeline: Timeline, scale: float) -> Option:
    nodes, past = timeline.observed, np.array(timeline.past) / scale
    fixings = nodes.size + past.size
    weights = np.full((nodes.size, 1), 1 / fixings)
    arithmetic = Sum(nodes, weights, past.sum() / fixings)
    geometric = Geometric(nodes, weights, np.log(past).sum() / fixings)
    average = arithmetic if spec.average == "arithmetic" else geometric

    if isinstance(spec.strike, str):
        spot = Geometric.spot_at(timeline.steps)
        relatives = one_asset_relatives(timeline.steps, timeline.market.spot[0] / scale, spec.sign)
        spot_less_average = Sum(np.append(nodes, timeline.steps), np.vstack([-weights, [[1.0]]]))
        relatives |= {
            "underlying": Forward(spot_less_average),
            "geometric": Option(spot, geometric, spec.sign),
        }
        return Option(spot, average, spec.sign, relatives)

    strike = Fixed(spec.strike / scale)
    twin = Option(geometric, strike, spec.sign)
    if average is arithmetic and nodes.size and past.size:
        # The past is known, so the closer twin is on the fixings to come, struck at what they must reach.
        to_come = Geometric(nodes, np.full_like(weights, 1 / nodes.size), np.log(nodes.size / fixings))
        twin = Option(to_come, Fixed(strike.value - arithmetic.constant), spec.sign)
    relatives = one_asset_relatives(timeline.steps, strike.value, spec.sign)
    relatives |= {"underlying": Forward(arithmetic), "geometric": twin}
    return Option(average, strike, spec.sign, relatives)
