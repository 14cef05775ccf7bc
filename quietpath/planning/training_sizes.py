"""How many paths a policy is trained on, where the request does not say."""

import numpy as np

from quietpath.planning.case import Case
from quietpath.planning.discretisation import refinement
from quietpath.planning.timeline import Timeline

_PUBLISHED_PATHS = 100_000  # what the papers train their bases on
_HEDGED_PATHS = 32_768  # enough once the martingale has taken most of the noise out of the targets
_USUAL_DATES = 10  # with more, each decision matters less
_MOST_NUMBERS = 6e7  # held by the training paths: some 500 MB
_PATH_GRAIN = 1024
_STEP_ARRAYS = 6  # of a script's training paths: draws, spots, and at most a factor with its law
_SCRIPT_COLUMNS = 600  # of one date's features and claims, with their copies

_MESH_PATHS_PER_ASSET = 1000  # a mesh's policy loses about in proportion to assets / size
_MESH_ASSETS = 5  # beyond them its controls do most of the work
_MOST_MESH_WEIGHTS = 5e8  # dates x size^2: a few seconds
_MESH_GRAIN = 100


def numbers_per_date(assets: int) -> int:
    """Return how many numbers a training path holds a date: spots, factor, payoff, discount and target."""
    return assets + 4


def regression_paths(dates: int, assets: int, published: bool) -> int:
    """Return enough training paths for the regression's noise not to matter, in bounded time and memory."""
    wanted = _PUBLISHED_PATHS if published else _HEDGED_PATHS * min(_USUAL_DATES / dates, 1) ** 0.5
    affordable = _MOST_NUMBERS / (dates * numbers_per_date(assets))
    return _PATH_GRAIN * max(round(min(wanted, affordable) / _PATH_GRAIN), 2)


def script_periods(timeline: Timeline) -> int:
    return np.union1d(timeline.rebalanced, timeline.exercisable).size + timeline.market.dividends.times.size


def script_numbers(timeline: Timeline) -> int:
    """Return how many numbers a script's training path holds, for every step and each period's state."""
    case = timeline.case
    assert case.contract
    by_period = numbers_per_date(case.assets) + len(case.contract.logic.state)
    return (
        _STEP_ARRAYS * timeline.steps * case.assets + script_periods(timeline) * by_period + _SCRIPT_COLUMNS
    )


def script_paths(timeline: Timeline) -> int:
    wanted = _HEDGED_PATHS * min(_USUAL_DATES / script_periods(timeline), 1) ** 0.5
    if not timeline.case.early:  # the noise of a martingale's fit costs only a little variance
        wanted /= 2
    return _PATH_GRAIN * max(round(min(wanted, _MOST_NUMBERS / script_numbers(timeline)) / _PATH_GRAIN), 2)


def mesh_paths(case: Case, dates: int) -> int:
    wanted = _MESH_PATHS_PER_ASSET * min(case.assets, _MESH_ASSETS) * refinement(case)
    affordable = (_MOST_MESH_WEIGHTS / dates) ** 0.5
    return _MESH_GRAIN * round(min(wanted, affordable) / _MESH_GRAIN)
