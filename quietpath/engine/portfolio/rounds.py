"""Planning a portfolio's next round: how many more paths each group gets, in which batches and slices.

Groups are independent. Let one path of group g have the variance v_g and the cost c_g. The least work that
brings the total's variance to t^2 is Neyman's allocation,

    n_g = sqrt(v_g / c_g) x the sum over all the groups of sqrt(v c) / t^2
"""

import math

import numpy as np

from quietpath.api.limits import LIMITS
from quietpath.api.portfolio import PortfolioRequest
from quietpath.engine.portfolio.batches import (
    CHANGES,
    PRICES,
    SMALL_SCENARIOS,
    TOTAL,
    Batch,
    kinds_of,
    scenarios_of,
)
from quietpath.engine.portfolio.readings import VALUE
from quietpath.engine.portfolio.refinement import refine, targets_of
from quietpath.engine.portfolio.run import Plan, PortfolioRun
from quietpath.engine.portfolio.totals import Totals
from quietpath.engine.refinement import paths_to_judge_bias
from quietpath.estimators.bias import Source
from quietpath.numerics.arrays import Vector, power_of_two_below
from quietpath.planning.portfolio import Portfolio
from quietpath.planning.timeline import Timeline
from quietpath.techniques.shared_draws import GRAIN

# Counted. Sobol points gain from a long batch, and workers from short ones.
_BATCH_NANOSECONDS, _SLICE_NANOSECONDS = 2.5e9, 4e8
_LEAST_BATCH = 1024  # paths; with fewer, a cell's mean is far from normal
_MOST_BATCHES = 256  # of one group in one round, which bounds the stored plan
_MARGIN, _MOST_GROWTH = 1.1, 16  # of a group's paths in one round, since an early variance is noisy
_WITHOUT_A_PILOT_RUN = 1 << 14  # paths. If more are given, a pilot run shows any bias before they are spent
_MOST_WITHOUT_PAY = 1 << 22  # paths, for a relative tolerance of a total that is still zero
# Rough counted costs, before any group has been built: of setting up one value, one step, and a regression.
_SETUP_NANOSECONDS, _STEP_NANOSECONDS, _TRAINING_NANOSECONDS, _PILOT_RUN_PATHS = 2e6, 30, 5e8, 4096
_SCENARIO_COST = 1 / 4  # of a price's, since it has fewer paths and no draws to make
# A small change would be lost in an error that suits the total. So that of a 1% move is brought to this
# share of the total's own error, if no more than so many times the total's paths will do that.
_SMALL_ERROR, _ONE_PERCENT, _MOST_FOR_SMALL = 0.11, 0.01, 8

Costed = tuple[Batch, float]


def first_round(portfolio: Portfolio) -> PortfolioRun:
    timelines = [portfolio.timeline_of(each) for each in portfolio.holdings]
    run, request = PortfolioRun.of(portfolio.groups(timelines)), portfolio.request
    (paths, kinds), batches = _opening(request), []
    for group, members in enumerate(run.plan.groups):
        cost = sum(_rough_cost(timelines[each], paths or _PILOT_RUN_PATHS) for each in members)
        batches.append((_batch(run, group, PRICES, paths), cost * (1 + len(request.risks))))
        for kind in kinds[1:]:
            markets = len(scenarios_of(kind, request))
            batches.append((_batch(run, group, kind, paths), _SCENARIO_COST * cost * markets))
    _plan(run, batches)
    return run


def _opening(request: PortfolioRequest) -> tuple[int, list[str]]:
    """Return the paths (0 for a pilot run) and the kinds of a group's first batches, at any resolution."""
    if request.paths and request.paths > _WITHOUT_A_PILOT_RUN:
        return 0, [PRICES]
    return _usable(request.paths or 0), kinds_of(request)


def _usable(paths: float) -> int:
    return GRAIN * math.ceil(paths / GRAIN)


def _rough_cost(timeline: Timeline, paths: int) -> float:
    case = timeline.case
    training = _TRAINING_NANOSECONDS if case.early and not case.exercises_by_induction else 0
    return _SETUP_NANOSECONDS + training + paths * timeline.steps * case.assets * _STEP_NANOSECONDS


def _batch(run: PortfolioRun, group: int, kind: str, paths: int) -> Batch:
    run.batches += 1
    return Batch(group, kind, run.batches, paths, run.resolutions[group], run.attempts[group])


def _plan(run: PortfolioRun, batches: list[Costed]) -> None:
    slices, room = list[list[Batch]](), 0.0
    for batch, cost in batches:
        if room <= 0:
            slices.append([])
            room = _SLICE_NANOSECONDS
        slices[-1].append(batch)
        room -= cost
    run.plan, run.ended = Plan(run.plan.groups, slices, run.plan.stop), not slices


def next_round(portfolio: Portfolio, run: PortfolioRun) -> None:
    """Plan the next round once every slice has been merged, or end the run if nothing more is needed."""
    found, request = Totals(portfolio, run), portfolio.request
    if refined := refine(found):
        paths, kinds = _opening(request)
        _plan(
            run,
            [(_batch(run, group, kind, paths), _SLICE_NANOSECONDS) for group in refined for kind in kinds],
        )
        return
    kinds = kinds_of(request)
    more = {kind: _more_given_paths(run, kind, request.paths) for kind in kinds} if request.paths else None
    more = more or {kind: _more_paths(found, kind) for kind in kinds}
    groups = range(len(run.plan.groups))
    _plan(
        run,
        [each for group in groups for kind in kinds for each in _cut(found, group, kind, more[kind][group])],
    )


def _more_given_paths(run: PortfolioRun, kind: str, paths: int) -> Vector:
    """Return how many more paths each group needs to reach the number that the request gives.

    A pilot run's paths are discarded, by beginning a new attempt, so that a power of two stays one.
    """
    more = np.full(len(run.plan.groups), float(_usable(paths)))
    for group, found in enumerate(run.findings[kind]):
        if found and found.is_a_pilot_run:
            run.attempts[group] += 1
        elif found and found.attempt == run.attempts[group]:
            more[group] -= found.paths
    return more


def _cut(found: Totals, group: int, kind: str, paths: float) -> list[Costed]:
    """Split a group's further paths into batches, and return each with its counted cost.

    Each batch's size is a power of two, unless the request gives the number of paths.
    """
    if paths <= 0:
        return []
    run, request = found.run, found.request
    own, prices = run.findings[kind][group], run.findings[PRICES][group]
    assert prices
    cost = own.path_cost if own else prices.path_cost * len(scenarios_of(kind, request))
    size = max(power_of_two_below(_BATCH_NANOSECONDS / cost), _LEAST_BATCH) if cost else int(paths)
    if request.paths:
        whole, rest = divmod(int(paths), size)
        sizes = [size] * min(whole, _MOST_BATCHES) + [rest] * (rest > 0 and whole < _MOST_BATCHES)
    else:
        size = min(size, max(power_of_two_below(1.5 * paths), _LEAST_BATCH))
        sizes = [size] * min(math.ceil(paths / size), _MOST_BATCHES)
    setup = _SETUP_NANOSECONDS * len(run.plan.groups[group])
    return [(_batch(run, group, kind, each), setup + cost * each) for each in sizes]


def _more_paths(found: Totals, kind: str) -> Vector:
    findings = found.run.found(kind)
    paths = np.array([each.paths for each in findings], float)
    costs = np.array([each.path_cost for each in findings])

    def paths_for(name: str, tolerances: Vector | float) -> Vector:
        """Return the paths that each group needs to bring every output within its tolerance.

        A closed form's rounding error is left out.
        """
        readings = (
            found.by_group(name)
            if kind == PRICES
            else [each.readings[f"{TOTAL} {name}"] for each in findings]
        )
        variances = np.array([each[VALUE][1] for each in readings]) * (costs > 0)[:, None]
        wanted, most = np.broadcast_to(tolerances, variances.shape[1]), np.zeros(paths.size)
        for output in np.flatnonzero(variances.sum(axis=0) > wanted**2):
            most = np.maximum(most, _neyman(variances[:, output] * paths, costs, wanted[output]))
        return most

    needed = [np.array([each.least_paths for each in findings])]
    if kind == PRICES:
        for name, tolerance in found.tolerances.items():
            has_noisy_checks = np.array(
                [any(source in each for source in Source) for each in found.by_group(name)]
            )
            judging = max(
                (paths_to_judge_bias(each, 1) for each in targets_of(found, name, tolerance)), default=0
            )
            needed += [paths_for(name, tolerance), has_noisy_checks * paths * judging]
    else:
        needed.append(paths_for(CHANGES, found.tolerance))
    if kind == SMALL_SCENARIOS:
        sizes = np.array([each.size for each in found.request.scenarios])
        goals = _SMALL_ERROR * found.of("price")[0].estimate.error * np.maximum(sizes / _ONE_PERCENT, 1.0)
        affordable = _MOST_FOR_SMALL * np.array([each.paths for each in found.run.found(PRICES)])
        needed.append(np.minimum(paths_for(CHANGES, goals), affordable))
    most = np.minimum(_MOST_GROWTH * paths, LIMITS.paths)
    return (np.minimum(np.max(needed, axis=0), most) - paths) * (costs > 0)


def _neyman(variances: Vector, costs: Vector, tolerance: float) -> Vector:
    if tolerance == 0:
        return np.where(variances > 0, float(_MOST_WITHOUT_PAY), 0.0)
    shares = np.sqrt(variances / np.maximum(costs, 1.0))
    return _MARGIN * shares * np.sum(shares * costs) / tolerance**2
