"""An option on the last spot, struck at a share of an earlier one."""

import numpy as np

from quietpath.api.products.forward_start import ForwardStart
from quietpath.planning.implementations import implements
from quietpath.planning.timeline import Timeline
from quietpath.products.claims import Forward
from quietpath.products.observables import Fixed, Geometric, Sum
from quietpath.products.option import Option, vanilla_option


@implements(ForwardStart)
def forward_start(spec: ForwardStart, timeline: Timeline, scale: float) -> Option:
    nodes, maturity = timeline.observed, timeline.steps
    spot, weights = Geometric.spot_at(maturity), np.ones((nodes.size, 1))
    likely_strike = spec.moneyness * (spec.start_fixing or timeline.market.spot[0]) / scale
    strike = Geometric(nodes, weights, np.log(spec.moneyness)) if nodes.size else Fixed(likely_strike)
    controls = {
        "underlying": Forward(
            Sum(np.append(nodes, maturity), np.vstack([-spec.moneyness * weights, [[1.0]]]))
        ),
        "european": vanilla_option(maturity, likely_strike, spec.sign),
        "geometric": Option(spot, strike, spec.sign, maturity),
    }
    return Option(spot, strike, spec.sign, maturity, controls)
