"""How large the tables of a barrier's martingale are, and how many of them a run holds."""

import math
from typing import NamedTuple

from quietpath.planning.case import Case
from quietpath.planning.discretisation import refinement

# Nodes and knots. A table with levels has so many more states that it takes fewer of both.
_WITHOUT_LEVELS, _WITH_LEVELS, _LEAST = (112, 27), (56, 19), (24, 13)
_LEAST_LEVELS, _LEVELS_PER_SPREAD = 5, 12  # a variance that strays further needs more
_MOST_POINTS = 3e6  # of one table, over all its steps: a third of a second to fill
MOST_POINTS_HELD = 4e7  # by all of a run's tables, at 8 bytes each

_STATES = 2  # before a hit, and after it
_GRIDS = 3  # a time grid, and one of half the step that checks it
_BUMPS = 8  # each side of a narrow and a wide bump, and each side of the narrow one on that finer grid
_TABULATED_AGAIN = {"vega", "rho", "theta"}


class TableShape(NamedTuple):
    levels: int  # of the variance
    nodes: int  # of the log spot
    knots: int  # of a step's Brownian increment


def table_shape(case: Case, steps: float) -> TableShape:
    """Finer for a tight tolerance, and coarser where it would take too long to fill or too much memory."""
    levels, usual = 1, _WITHOUT_LEVELS
    if case.has_factor:
        levels, usual = (
            _LEAST_LEVELS + round(_LEVELS_PER_SPREAD * min(case.volatility_spread, 1)),
            _WITH_LEVELS,
        )
    usual_points = max(steps, 1) * levels * math.prod(usual)
    affordable = min(_MOST_POINTS, MOST_POINTS_HELD / _most_tables(case)) / usual_points
    growth = min(refinement(case) ** 0.5, affordable)  # of the points, which the two axes share
    nodes, knots = (max(int(growth**0.5 * size), least) for size, least in zip(usual, _LEAST, strict=True))
    return TableShape(levels, nodes, knots)


def points_held(case: Case, steps: float) -> float:
    return _most_tables(case) * steps * math.prod(table_shape(case, steps))


def _most_tables(case: Case) -> int:
    return _STATES * (_GRIDS + _BUMPS * len(_TABULATED_AGAIN.intersection(case.request.risks)))
