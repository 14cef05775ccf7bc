"""Which of a portfolio's groups begin again at a finer resolution, when the total has too much bias."""

from collections.abc import Iterator

import numpy as np

from quietpath.api.errors import InvalidRequestError
from quietpath.engine.portfolio.batches import PRICES
from quietpath.engine.portfolio.readings import Reading
from quietpath.engine.portfolio.totals import Totals, totals
from quietpath.engine.refinement import MOST_DOUBLINGS, wanted_doublings
from quietpath.engine.targets import Target, allowed_with_paths
from quietpath.estimators.bias import Source
from quietpath.planning.admission import check_resolution
from quietpath.planning.resolution import Resolution

_NEGLIGIBLE = 0.1  # of the default tolerance: where the paths are given, no smaller bias is refined
_SMALL_SHARE = 1 / 4  # of the allowed bias; the groups that together have less are not refined


def targets_of(found: Totals, name: str, tolerance: float) -> list[Target]:
    """Return a target for each output of the total's price or Greek.

    Where the number of paths is given, the final standard error stands in for a tolerance on the bias.
    """
    targets = []
    for total in found.of(name):
        allowed, asked = tolerance, found.request.paths
        if asked:
            so_far = max(each.paths for each in found.run.found(PRICES))
            allowed = allowed_with_paths(total.estimate.error, so_far / asked, _NEGLIGIBLE * tolerance)
        targets.append(Target(name, total.estimate, total.biases, tolerance, allowed, 0.0))
    return targets


def refine(found: Totals) -> list[int]:
    """Raise the resolution of the groups that cause most of an excessive bias, and return those groups."""
    run, finer = found.run, list(found.run.resolutions)
    for group, source, doublings in _wanted(found):
        level = max(getattr(run.resolutions[group], source) + doublings, getattr(finer[group], source))
        finer[group] = finer[group]._replace(**{source: level})
    changed = [group for group, each in enumerate(finer) if each != run.resolutions[group]]
    refined = [group for group in changed if _fits(found, group, finer[group])]
    for group in refined:
        run.resolutions[group] = finer[group]
        run.attempts[group] += 1
    return refined


def _wanted(found: Totals) -> Iterator[tuple[int, Source, int]]:
    """Yield each group, source of bias and number of doublings that some estimate of the total needs."""
    rooms = [_room(found, group) for group in range(len(found.run.plan.groups))]
    for name, tolerance in found.tolerances.items():
        for output, target in enumerate(targets_of(found, name, tolerance)):
            room = {source: max(each.get(source, 0) for each in rooms) for source in target.biases}
            for source, doublings in wanted_doublings(target, room).items():
                for group in _most_biased(found.by_group(name), source, output, target.allowed_bias):
                    yield group, source, min(doublings, rooms[group].get(source, 0))


def _room(found: Totals, group: int) -> dict[Source, int]:
    """Return how many doublings of resolution the group has left, for each source that it can refine."""
    sources = {
        Source(each) for number in found.run.plan.groups[group] for each in found.notes[number]["refinable"]
    }
    return {
        source: MOST_DOUBLINGS[source] - getattr(found.run.resolutions[group], source) for source in sources
    }


def _most_biased(readings: list[Reading], source: Source, output: int, allowed: float) -> list[int]:
    biases = [totals([each])[output].biases.get(source) for each in readings]
    sizes = np.array([bias.size if bias else 0.0 for bias in biases])
    order = np.argsort(sizes, kind="stable")
    return order[np.cumsum(sizes[order]) > _SMALL_SHARE * allowed].tolist()


def _fits(found: Totals, group: int, resolution: Resolution) -> bool:
    portfolio = found.portfolio
    try:
        for number in found.run.plan.groups[group]:
            check_resolution(portfolio.request_of(portfolio.holdings[number]), resolution)
    except InvalidRequestError:  # it would pass the limits
        return False
    return True
