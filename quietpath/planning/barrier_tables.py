"""How large the tables of a barrier's martingale are, and what they cost."""

import math
from typing import NamedTuple

from quietpath.api.traits import ProductTrait
from quietpath.planning.case import Case
from quietpath.planning.discretisation import refinement


class TableShape(NamedTuple):
    levels: int  # of the variance
    nodes: int  # of the log spot
    knots: int  # of a step's Brownian increment


# A table with levels has so many more states that it takes fewer nodes and knots.
_WITHOUT_LEVELS, _WITH_LEVELS = (96, 37), (56, 21)
_LEAST_NODES, _LEAST_KNOTS = 24, 17
_LEAST_LEVELS, _LEVELS_PER_SPREAD = 5, 12  # a variance that strays further needs more
# The more of its best paths a knock-out loses, the noisier it is for its price.
_USUAL_PAYING_CHANCE, _MOST_GROWTH_FOR_RARITY = 0.2, 6
_MOST_POINTS = 2e6  # of one table, over all its steps: a fifth of a second to fill
MOST_POINTS_HELD = 4e7  # by all of a run's tables, at 8 bytes each

_STATES = 2  # before a hit, and after it
_GRIDS = 3  # a time grid, and one of half the step that checks it
_BUMPS = 8  # each side of a narrow and a wide bump, and each side of the narrow one on that finer grid
_TABULATED_AGAIN = {"vega", "rho", "theta"}
_POINT_NANOSECONDS, _STEP_NANOSECONDS = 50.0, 2e5  # counted; the second is Python's


def table_shape(case: Case, steps: float) -> TableShape:
    """Finer where many paths would be needed, and coarser where it would take too long or too much memory."""
    usual = TableShape(1, *_WITHOUT_LEVELS)
    if case.has_factor:
        spread = min(case.volatility_spread, 1)
        usual = TableShape(_LEAST_LEVELS + round(_LEVELS_PER_SPREAD * spread), *_WITH_LEVELS)
    wanted = refinement(case) ** 0.5
    if case.has(ProductTrait.REVERSE_KNOCK_OUT):
        wanted *= min(max(_USUAL_PAYING_CHANCE / (case.paying_chance or 1e-9), 1), _MOST_GROWTH_FOR_RARITY)
    most_points = min(_MOST_POINTS, MOST_POINTS_HELD / _most_tables(case))
    growth = min(wanted, most_points / (max(steps, 1) * math.prod(usual)))

    levels = int(usual.levels * max(growth, 1) ** (1 / 3)) if case.has_factor else 1
    of_each = (growth * usual.levels / levels) ** 0.5  # the other two axes share the rest
    nodes = max(int(of_each * usual.nodes), _LEAST_NODES)
    knots = max(int(of_each * usual.knots), _LEAST_KNOTS)
    return TableShape(levels, nodes, knots)


def points_held(case: Case, steps: float) -> float:
    """At most, by a run."""
    return _most_tables(case) * steps * math.prod(table_shape(case, steps))


def filling_cost(case: Case, steps: float) -> float:
    """Counted nanoseconds for a price's tables: at most two, and as many again for the check on its steps."""
    points = math.prod(table_shape(case, steps)) * (2 if case.has_factor else 1)  # a variance has two draws
    tables = _STATES if case.exact_steps else 2 * _STATES
    return tables * steps * (_STEP_NANOSECONDS + _POINT_NANOSECONDS * points)


def _most_tables(case: Case) -> int:
    return _STATES * (_GRIDS + _BUMPS * len(_TABULATED_AGAIN.intersection(case.request.risks)))
