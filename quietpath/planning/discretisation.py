"""How many time steps keep a scheme's bias inside the accuracy asked."""

import math

from quietpath.planning.case import Case

DEFAULT_RELATIVE_TOLERANCE = 1e-3
COUNT_GRAIN = 8  # counts of steps and dates move in eights, so that artifacts carry over to nearby requests
_AT_THE_MONEY = 0.4  # such an option's price over the deviation of its underlying: 1 / sqrt(2 pi)
_MOST_REFINEMENT = 64.0
_MOST_STEPS = 8192


def refinement(case: Case) -> float:
    """How many times tighter than the default the tolerance is, for an option near the money."""
    if case.request.tolerance is None:
        return 1.0
    volatility = float(case.usual_volatilities.mean())
    usual_move = case.market.spot.mean() * volatility * math.sqrt(case.maturity)
    usual_price = case.product.usual_size(usual_move) * _AT_THE_MONEY
    tighter = DEFAULT_RELATIVE_TOLERANCE * usual_price / case.request.tolerance
    return min(max(tighter, 1.0), _MOST_REFINEMENT)


def steps_per_year(case: Case) -> float:
    """Zero where the product's own dates are enough."""
    rule, asked = case.step_rule, case.request.steps_per_year
    if rule is None:
        return 0.0
    if asked or case.maturity == 0:
        return max(asked or 0, rule.needed_per_year)
    steps = max(rule.per_year * case.maturity, rule.at_least)
    steps *= refinement(case) ** 0.5  # the bias falls about as the square of the step
    steps = min(COUNT_GRAIN * round(steps / COUNT_GRAIN), _MOST_STEPS)
    return max(steps / case.maturity, rule.needed_per_year)
