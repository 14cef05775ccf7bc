"""Options on an average of fixings, some of which may be past."""

import numpy as np

from quietpath.api.products.asian import Asian
from quietpath.planning.implementations import implements
from quietpath.planning.timeline import Timeline
from quietpath.products.claims import Forward
from quietpath.products.observables import Fixed, Geometric, Sum
from quietpath.products.option import Option, vanilla_option


@implements(Asian)
def asian(spec: Asian, timeline: Timeline, scale: float) -> Option:
    nodes, maturity, sign = timeline.observed, timeline.steps, spec.sign
    past = np.array(spec.past_fixings) / scale
    fixings = nodes.size + past.size
    weights = np.full((nodes.size, 1), 1 / fixings)
    arithmetic = Sum(nodes, weights, past.sum() / fixings)
    geometric = Geometric(nodes, weights, np.log(past).sum() / fixings)
    average = arithmetic if spec.average == "arithmetic" else geometric

    if isinstance(spec.strike, str):
        spot = Geometric.spot_at(maturity)
        if not past.size and np.all(nodes == maturity):  # the spot against itself
            return Option(Fixed(0.0), Fixed(0.0), sign, maturity)
        spot_less_average = Sum(np.append(nodes, maturity), np.vstack([-weights, [[1.0]]]))
        controls = {
            "underlying": Forward(spot_less_average),
            "european": vanilla_option(maturity, timeline.market.spot[0] / scale, sign),
            "geometric": Option(spot, geometric, sign, maturity),
        }
        return Option(spot, average, sign, maturity, controls)

    strike = Fixed(spec.strike / scale)
    proxy = Option(geometric, strike, sign, maturity)
    if average is arithmetic and nodes.size and past.size:
        # The past is known, so the closer proxy is on the fixings to come, struck at what they must reach.
        to_come = Geometric(nodes, np.full_like(weights, 1 / nodes.size), np.log(nodes.size / fixings))
        proxy = Option(to_come, Fixed(strike.value - arithmetic.constant), sign, maturity)
    controls = {
        "underlying": Forward(arithmetic),
        "european": vanilla_option(maturity, strike.value, sign),
        "geometric": proxy,
    }
    return Option(average, strike, sign, maturity, controls)
