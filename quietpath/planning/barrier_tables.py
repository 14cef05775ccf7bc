"""How large the tables of a barrier's martingale are, what they cost, and when they are worth that."""

import math
from typing import NamedTuple

from quietpath.api.requests import PositionRequest, PriceRequest
from quietpath.api.techniques import Auto, ControlVariates
from quietpath.api.traits import ModelTrait, ProductTrait
from quietpath.planning.case import Case
from quietpath.planning.discretisation import COUNT_GRAIN, has_loose_tolerance, refinement, steps_per_year


class TableShape(NamedTuple):
    levels: int  # of the variance, or of the number of jumps in a step
    nodes: int  # of the log spot
    knots: int  # of a step's Brownian increment


# A table with levels has so many more states that it takes fewer nodes and knots.
_WITHOUT_LEVELS, _WITH_LEVELS = (96, 37), (56, 21)
_LEAST_NODES, _LEAST_KNOTS = 24, 17
_LEAST_LEVELS, _LEVELS_PER_SPREAD = 5, 12  # a variance that strays further needs more
# The more of its best paths a knock-out loses, the noisier it is for its price.
_USUAL_PAYING_PROBABILITY, _MOST_GROWTH_FOR_RARITY = 0.2, 6
_MOST_POINTS = 2e6  # of one table, over all its steps: a fifth of a second to fill
MOST_POINTS_HELD = 4e7  # by all of a run's tables, at 8 bytes each

# The levels are for no jump, one, two, and more. What is left is mostly their timing, so few points will do.
_WITH_JUMPS = TableShape(levels=4, nodes=48, knots=25)
_JUMPS_IN_A_STEP, _STEPS_WITH_JUMPS = 0.25, (16, 128)  # expected; and the fewest and the most

LEAST_DATES = 2  # for a barrier's martingale; on one, survival's last step is a closed form
_SHARE_OF_THE_TIME = 0.5  # of max_seconds, that its tables may take
# Below these, other ways are quicker. Jumps reach further than the probability says, and no drift moves them.
_LEAST_PAYING_PROBABILITY, _LEAST_PAYING_PROBABILITY_WITH_JUMPS = 1e-3, 1e-5
# Below it, such a knock-out is worth so little that the least tolerance is soon met without any table.
_LEAST_PROBABILITY_OF_A_REVERSE_WITH_JUMPS = 0.01
_SELDOM_REACHED = 2.0  # standard deviations

_STATES = 2  # before a hit, and after it
_GRIDS = 3  # a time grid, and one of half the step that checks it
_BUMPS = 8  # each side of a narrow and a wide bump, and each side of the narrow one on that finer grid
_TABULATED_AGAIN = {"vega", "rho", "theta"}
_POINT_NANOSECONDS, _STEP_NANOSECONDS = 50.0, 2e5  # counted; the second is Python's


def table_shape(case: Case, steps: float) -> TableShape:
    """Return a table's numbers of levels, nodes and knots.

    It is finer where many paths would be needed, and coarser where it would take too long or too much memory.
    """
    usual = _WITH_JUMPS if case.has(ModelTrait.JUMPS) else TableShape(1, *_WITHOUT_LEVELS)
    if has_variance := case.has(ModelTrait.STOCHASTIC_VARIANCE):
        spread = min(case.volatility_spread, 1)
        usual = TableShape(_LEAST_LEVELS + round(_LEVELS_PER_SPREAD * spread), *_WITH_LEVELS)
    wanted = refinement(case) ** 0.5
    if case.has(ProductTrait.REVERSE_KNOCK_OUT):
        wanted *= min(
            max(_USUAL_PAYING_PROBABILITY / (case.paying_probability or 1e-9), 1), _MOST_GROWTH_FOR_RARITY
        )
    most_points = min(_MOST_POINTS, MOST_POINTS_HELD / _most_tables(case))
    growth = min(wanted, most_points / (max(steps, 1) * math.prod(usual)))

    levels = int(usual.levels * max(growth, 1) ** (1 / 3)) if has_variance else usual.levels
    of_each = (growth * usual.levels / levels) ** 0.5  # the other two axes share the rest
    nodes = max(int(of_each * usual.nodes), _LEAST_NODES)
    knots = max(int(of_each * usual.knots), _LEAST_KNOTS)
    return TableShape(levels, nodes, knots)


def points_held(case: Case, steps: float) -> float:
    """Return the most table points that a run holds."""
    return _most_tables(case) * steps * math.prod(table_shape(case, steps))


def filling_cost(case: Case, steps: float) -> float:
    """Return the counted nanoseconds to fill a price's tables.

    There are at most two, and as many again for the check on its time steps.
    """
    work_at_a_point = 2 if case.has_factor else 1  # two draws, or jumps' pieces
    points = work_at_a_point * math.prod(table_shape(case, steps))
    tables = _STATES if case.exact_steps else 2 * _STATES
    return tables * steps * (_STEP_NANOSECONDS + _POINT_NANOSECONDS * points)


def _most_tables(case: Case) -> int:
    return _STATES * (_GRIDS + _BUMPS * len(_TABULATED_AGAIN.intersection(case.request.risks)))


def pays_often_enough(case: Case) -> bool:
    """Return whether enough paths pay for a barrier's martingale, which does nothing to make them pay."""
    has_jumps = case.has(ModelTrait.JUMPS)
    return case.paying_probability > (
        _LEAST_PAYING_PROBABILITY_WITH_JUMPS if has_jumps else _LEAST_PAYING_PROBABILITY
    )


def is_worth_a_table(case: Case) -> bool:
    """Return whether a barrier's tabulated martingale is worth its cost.

    A table takes as long to fill as tens of thousands of paths do. Its Greeks are bumps, which are too wide
    for a date that is near. A given number of its paths would take several times as long as the caller
    expects.
    """
    request = case.request
    if not case.is_tabulated_barrier or request.risks or request.paths or has_loose_tolerance(case):
        return False
    if isinstance(request, PositionRequest):  # which needs only the accuracy that its portfolio asks of it
        return False
    if not case.continuous and case.future_dates < LEAST_DATES:
        return False
    outlook, per_year = case.outlook, max(steps_per_year(case), _steps_between_jumps(case))
    most_steps = case.future_dates + per_year * case.maturity
    has_time = filling_cost(case, most_steps) < _SHARE_OF_THE_TIME * request.max_seconds * 1e9
    if not has_time or points_held(case, most_steps) > MOST_POINTS_HELD:
        return False
    is_seldom_hit = (
        case.product.nearest_barrier(outlook) > _SELDOM_REACHED > case.product.standardised_moneyness(outlook)
    )
    is_like_its_vanilla = case.has(ProductTrait.BARRIER) and not case.has(ProductTrait.REVERSE_KNOCK_OUT)
    if case.has_factor and is_like_its_vanilla and is_seldom_hit:  # the vanilla's control leaves very little
        return False
    if case.has_tabulated_jumps and case.has(ProductTrait.REVERSE_KNOCK_OUT):
        return case.paying_probability > _LEAST_PROBABILITY_OF_A_REVERSE_WITH_JUMPS
    return pays_often_enough(case)


def steps_per_year_for_tables(case: Case) -> float:
    """Return the steps a year that a request's tables need to follow jumps, or 0 if it has no such tables.

    Jumps are otherwise simulated in a step or two.
    """
    request = case.request
    if not (case.has_tabulated_jumps and case.is_tabulated_barrier and isinstance(request, PriceRequest)):
        return 0.0
    match request.technique:
        case Auto():
            has_tables = is_worth_a_table(case)
        case ControlVariates(controls=controls):
            has_tables = bool(case.contract) or "martingale" in (controls or ())
        case _:
            has_tables = False
    return _steps_between_jumps(case) if has_tables else 0.0


def _steps_between_jumps(case: Case) -> float:
    """Return the steps a year that leave few jumps in each step, or 0 if no jumps are tabulated.

    A table cannot follow when in a step the jumps come, and that is most of the variance that it leaves.
    """
    if not (case.has_tabulated_jumps and case.step_rule and case.maturity):
        return 0.0
    steps = case.step_rule.jumps_per_year * case.maturity / _JUMPS_IN_A_STEP
    least, most = _STEPS_WITH_JUMPS
    return min(max(COUNT_GRAIN * round(steps / COUNT_GRAIN), least), most) / case.maturity
