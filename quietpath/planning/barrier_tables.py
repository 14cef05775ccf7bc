"""How large the tables of a barrier or a script are, what they cost, and the steps that they need."""

import math
from typing import NamedTuple

from quietpath.api.errors import InvalidRequestError
from quietpath.api.requests import PriceRequest
from quietpath.api.script.transitions import MOST_STATES
from quietpath.api.techniques import Auto, ControlVariates
from quietpath.api.traits import ModelTrait, ProductTrait
from quietpath.planning.case import Case
from quietpath.planning.discretisation import COUNT_GRAIN, refinement, steps_per_year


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
MOST_POINTS_HELD = 4e7  # by all of a run's tables, at up to 12 bytes each

# The levels are for no jump, one, two, and more. What is left is mostly their timing, so few points will do.
_WITH_JUMPS = TableShape(levels=4, nodes=48, knots=25)
_JUMPS_IN_A_STEP, _STEPS_WITH_JUMPS = 0.25, (16, 128)  # expected; and the fewest and the most

MARTINGALE = "martingale"  # the name of its offer to `auto`
TABLE = "table"  # of the offer of a script's tables, and of their basis
# Below these, other ways are quicker. Jumps reach further than the probability says, and no drift moves them.
_LEAST_PAYING_PROBABILITY, _LEAST_PAYING_PROBABILITY_WITH_JUMPS = 1e-3, 1e-5

_STATES = 2  # before a hit, and after it
_GRIDS = 3  # a time grid, and one of half the step that checks it
_BUMPS = 8  # each side of a narrow and a wide bump, and each side of the narrow one on that finer grid
_TABULATED_AGAIN = {"vega", "rho", "theta"}
_POINT_NANOSECONDS, _STEP_NANOSECONDS = 50.0, 2e5  # counted; the second is Python's


def table_shape(case: Case, steps: float, states: int = _STATES) -> TableShape:
    """Return a table's numbers of levels, nodes and knots.

    It is finer where many paths would be needed, and coarser where it would take too long or too much memory.
    The contract has one table for each of its `states`.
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
    growth = min(wanted, most_points / (_in_pairs(states) * max(steps, 1) * math.prod(usual)))

    levels = int(usual.levels * max(growth, 1) ** (1 / 3)) if has_variance else usual.levels
    of_each = (growth * usual.levels / levels) ** 0.5  # the other two axes share the rest
    nodes = max(int(of_each * usual.nodes), _LEAST_NODES)
    knots = max(int(of_each * usual.knots), _LEAST_KNOTS)
    return TableShape(levels, nodes, knots)


def check_script_tables(case: Case, steps: int) -> None:
    """Refuse the tables of a script that has too many states, or too many steps for them."""
    assert case.contract
    if not case.contract.transitions:
        message = f"table takes {MOST_STATES} states at most, and this script has more on one date"
    elif points_held(case, steps, case.contract.transitions.most_states) > MOST_POINTS_HELD:
        message = f"table would be too large, with these Greeks on {steps} time steps"
    else:
        return
    raise InvalidRequestError.at("technique.basis", f"{message}; leave this out")


def points_held(case: Case, steps: float, states: int = _STATES) -> float:
    """Return the most table points that a run holds."""
    return _in_pairs(states) * _most_tables(case) * steps * math.prod(table_shape(case, steps, states))


def filling_cost(case: Case, steps: float) -> float:
    """Return the counted nanoseconds to fill a price's tables.

    There are at most two, and as many again for the check on its time steps.
    """
    work_at_a_point = 2 if case.has_factor else 1  # for a variance's draws, or jumps' pieces
    points = work_at_a_point * math.prod(table_shape(case, steps))
    tables = _STATES if case.exact_steps else 2 * _STATES
    return tables * steps * (_STEP_NANOSECONDS + _POINT_NANOSECONDS * points)


def _in_pairs(states: int) -> float:
    """Return how many times a barrier's two states a contract has, or 1 if it has fewer."""
    return max(states / _STATES, 1)


def _most_tables(case: Case) -> int:
    return _STATES * (_GRIDS + _BUMPS * len(_TABULATED_AGAIN.intersection(case.request.risks)))


def pays_often_enough(case: Case) -> bool:
    """Return whether enough paths pay for a martingale, which does nothing to make them pay."""
    has_jumps = case.has(ModelTrait.JUMPS)
    return case.paying_probability > (
        _LEAST_PAYING_PROBABILITY_WITH_JUMPS if has_jumps else _LEAST_PAYING_PROBABILITY
    )


def tables_cost(case: Case) -> float | None:
    """Return the counted nanoseconds to fill all of a run's tables, or None if they would not fit."""
    steps = case.future_dates + max(steps_per_year(case), _steps_between_jumps(case)) * case.maturity
    if points_held(case, steps) > MOST_POINTS_HELD:
        return None
    return filling_cost(case, steps) * _most_tables(case) / (_STATES * _GRIDS)


def steps_per_year_for_tables(case: Case) -> float:
    """Return the steps a year that a request's tables need to follow jumps, or 0 if it has no such tables.

    Jumps are otherwise simulated in a step or two.
    """
    request = case.request
    if not (case.has_tabulated_jumps and case.is_tabulated_barrier and isinstance(request, PriceRequest)):
        return 0.0
    match request.technique:
        case Auto():
            has_tables = case.resolution.offer == MARTINGALE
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
