"""Which legs begin again at a finer resolution, when an estimate has too much bias.

An estimate's biases together must meet its tolerance; or where the paths are given, the final standard error.
"""

import math
from collections.abc import Iterator

import numpy as np

from quietpath.api.errors import InvalidRequestError
from quietpath.engine.plan import LegSpec
from quietpath.engine.targets import SourceBias, Target
from quietpath.engine.totals import Total, Totals
from quietpath.estimators.bias import SURELY, Source
from quietpath.planning.admission import check_resolution
from quietpath.planning.choice import choose
from quietpath.planning.exercise_grids import fits_a_variance_grid
from quietpath.planning.positions import Positions
from quietpath.planning.resolution import Resolution

# Each bias falls, at best, as this power of the step, the gap between dates, the training paths or the bump.
_ORDERS = {Source.STEPS: 2.0, Source.DATES: 1.5, Source.POLICY: 1.0, Source.BUMP: 2.0}
# Beyond these, what is left is seldom of the kind that more of the same removes.
_MOST_DOUBLINGS = {Source.STEPS: 6, Source.DATES: 4, Source.POLICY: 2, Source.BUMP: 5}
_LEAST_LEFT = 0.25  # of what is allowed; to chase a thinner sliver would take many doublings
_MOST_AT_ONCE = 2  # doublings, since a large bias is not yet falling at its final rate
# Standard errors of a check, while most of a run's paths are still to come. To wait for those costs little,
# and a refinement that was not needed costs up to four times the whole run.
_SURELY_SO_SOON = 2 * SURELY
_SMALL_SHARE = 1 / 4  # of the allowed bias; the legs that together have less are not refined


def finer_resolutions(totals: Totals, targets: list[Target]) -> dict[int, Resolution]:
    """Return a finer resolution for each leg that causes much of an excessive bias."""
    finer: dict[int, Resolution] = {}
    for leg, source, doublings in _wanted(totals, targets):
        present = totals.specs[leg].resolution
        raised = finer.get(leg, present)
        level = max(getattr(present, source) + doublings, getattr(raised, source))
        finer[leg] = raised._replace(**{source: level})
    found = {leg: _that_fits(totals.positions, totals.specs[leg], each) for leg, each in finer.items()}
    return {leg: each for leg, each in found.items() if each}


def _that_fits(positions: Positions, spec: LegSpec, finer: Resolution) -> Resolution | None:
    """Return the finer resolution, by the opening offer if the one that won cannot go so far; or None."""
    candidates = dict.fromkeys([finer, finer._replace(offer="")])
    return next((each for each in candidates if fits(positions, spec, each)), None)


def _wanted(totals: Totals, targets: list[Target]) -> Iterator[tuple[int, Source, int]]:
    """Yield each leg, source of bias and number of doublings that some target needs."""
    for target in (each for each in targets if each.bias > each.allowed_bias):
        left = {leg: _doublings_left(totals, leg) for leg in totals.by_leg(target.name)}
        refinable = {source for each in left.values() for source in each}
        for source, doublings in _wanted_doublings(target, refinable).items():
            for leg in _most_biased(totals, target, source) if doublings else ():
                if source in left[leg]:
                    yield leg, source, min(doublings, left[leg][source])


def _doublings_left(totals: Totals, leg: int) -> dict[Source, int]:
    """Return how many more doublings the leg may have, for each source of bias that it can still refine."""
    resolution, refinable = totals.specs[leg].resolution, totals.findings[leg].pace.refinable
    left = {source: most - getattr(resolution, source) for source, most in _MOST_DOUBLINGS.items()}
    return {source: count for source, count in left.items() if count and source in refinable}


def _wanted_doublings(target: Target, refinable: set[Source]) -> dict[Source, int]:
    lasting = sum(bias.size for source, bias in target.biases.items() if source not in refinable)
    left = max(target.allowed_bias - lasting, _LEAST_LEFT * target.allowed_bias)
    # If what cannot be refined is too much by itself, the rest need be no smaller than that.
    allowed = left if lasting < target.allowed_bias else lasting
    open_biases = {source: bias for source, bias in target.biases.items() if source in refinable}
    if sum(bias.size for bias in open_biases.values()) <= allowed:
        return {}
    sureness = _SURELY_SO_SOON if target.has_far_to_go else SURELY
    return {
        source: _doublings(source, bias, allowed / len(open_biases), sureness)
        for source, bias in open_biases.items()
    }


def _doublings(source: Source, bias: SourceBias, allowed: float, sureness: float) -> int:
    """Return the doublings that bring the bias to half of what is allowed, or 0 unless it is surely above.

    A bias that has just been found sure is likely to be overstated, so it is taken less its own noise.
    """
    if bias.size - sureness * bias.noise <= allowed / 2:
        return 0
    excess = min(2 * (bias.size - bias.noise) / max(allowed, 1e-300), 1e300)
    return min(math.ceil(math.log2(excess) / _ORDERS[source]), _MOST_AT_ONCE)


def _most_biased(totals: Totals, target: Target, source: Source) -> list[int]:
    """Return the legs that have all but a small share of one source's bias in the target."""
    by_leg = totals.by_leg(target.name)
    if len(by_leg) == 1:
        return list(by_leg)
    own = slice(target.output, target.output + 1)
    biases = [Total.of([term.picked(own) for term in terms]).biases.get(source) for terms in by_leg.values()]
    sizes = np.array([bias.size.item() if bias else 0.0 for bias in biases])
    order = np.argsort(sizes, kind="stable")
    matters = np.cumsum(sizes[order]) > _SMALL_SHARE * min(target.allowed_bias, sizes.sum())
    return np.array(list(by_leg))[order[matters]].tolist()


def fits(positions: Positions, spec: LegSpec, finer: Resolution) -> bool:
    """Return whether the leg can run at another resolution, within the limits."""
    for holding in spec.holdings:
        try:
            timeline = check_resolution(positions.request_of(holding), finer)
        except InvalidRequestError:  # it would pass the limits
            return False
        if len(spec.holdings) > 1 and choose(timeline).has_tables:  # too large to hold many at once
            return False
        # On so many steps a regression would take a grid's place, and be both slower and less accurate.
        present = positions.timeline_of(holding, spec.resolution)
        if fits_a_variance_grid(present) and not fits_a_variance_grid(timeline):
            return False
    return True
