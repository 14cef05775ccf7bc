"""`auto`'s pilot runs. A leg with much left to do tries its other offers, one in each round.

A trial opens the leg by another method. If that should finish sooner, its paths take the place of the leg's.
All costs are counted, so the choice is repeatable. The cost to finish from n paths, where a root law needs N,
is

    the cost of a path x n x ((N / n)^p - 1),        p = 1, or less for Sobol points
"""

import math
from dataclasses import replace

import numpy as np

from quietpath.api.requests import PricingInstructions
from quietpath.api.techniques import Auto
from quietpath.engine.legs.findings import Findings
from quietpath.engine.plan import LegSpec, Span, Trial
from quietpath.engine.refinement import fits
from quietpath.engine.run import Leg
from quietpath.engine.stopping import cost_to_finish
from quietpath.engine.totals import Totals
from quietpath.estimators.bias import HARMLESS_NOISE, Source
from quietpath.planning.auto import Offer, chosen_offer, offers
from quietpath.planning.barrier_tables import MARTINGALE, TABLE
from quietpath.planning.positions import Positions

# What is left to do must cost this many times a trial. Most pilot runs lose, and the others gain little. But
# a martingale may gain a great deal, and its training is then no waste.
_REPAYS_A_PILOT_RUN, _REPAYS_A_MARTINGALE = 8.0, 1.0
_SETUP_NANOSECONDS = 3e6  # of one position's trial
_SHARE_OF_THE_TIME = 0.5  # of max_seconds, that a training may take
_SURELY_SOONER = 1.3  # since a pilot run's variance is noisy
# A trial is charged this further power of the growth in its paths, which is half of what Sobol points save.
# The further a pilot run is extrapolated, the less it shows.
_DOUBT = 0.125


def trials(legs: list[Leg], totals: Totals, needed: list[float]) -> list[Span]:
    """Return a span that tries the next offer, for each leg whose remaining work repays that."""
    request = totals.request
    if request.paths or not (
        isinstance(request, PricingInstructions) and isinstance(request.technique, Auto)
    ):
        return []
    costs = np.array(
        [each.pace.path_cost * paths for each, paths in zip(totals.findings, needed, strict=True)]
    )
    spans = []
    for number, (leg, findings) in enumerate(zip(legs, totals.findings, strict=True)):
        left = cost_to_finish(findings, needed[number])
        if not (leg.spec.scenarios or leg.spec.anchor) and (
            spec := _next_rival(totals.positions, leg, findings, left)
        ):
            # Under Neyman's allocation, a leg's share of the variance is its share of the cost.
            share = math.sqrt(costs[number] / costs.sum())
            tolerances = {name: share * each for name, each in totals.tolerances.items()}
            bounded = [name for name in tolerances if name not in totals.default_greek_tolerances]
            spans.append(Span(number, spec, trial=Trial(leg.spec, tolerances, bounded, left)))
    return spans


def _next_rival(positions: Positions, leg: Leg, findings: Findings, left: float) -> LegSpec | None:
    """Return the leg by the strongest offer that it has not tried and can afford to, and note it as tried."""
    spec, pace = leg.spec, findings.pace
    pilot_cost = (
        len(spec.holdings) * _SETUP_NANOSECONDS + max(pace.pilot_paths, pace.least_paths) * pace.path_cost
    )
    if left < pilot_cost:
        return None
    timelines = [positions.timeline_of(each, spec.resolution) for each in spec.holdings]
    by_name: dict[str, list[Offer]] = {}
    for timeline in timelines:
        for offer in offers(timeline):
            if offer.name != chosen_offer(timeline).name:
                by_name.setdefault(offer.name, []).append(offer)
    if not leg.tried:
        leg.tried = [name for name in {chosen_offer(each).name for each in timelines} if name not in by_name]

    for name, rivals in ((name, each) for name, each in by_name.items() if name not in leg.tried):
        training = sum(each.training_cost + each.training_paths * pace.path_cost for each in rivals)
        times_repaid = _REPAYS_A_MARTINGALE if name in (MARTINGALE, TABLE) else _REPAYS_A_PILOT_RUN
        is_repaid = left >= times_repaid * (training + pilot_cost)
        if is_repaid and training < _SHARE_OF_THE_TIME * positions.request.max_seconds * 1e9:
            leg.tried.append(name)
            if fits(positions, spec, resolution := spec.resolution._replace(offer=name)):
                return replace(spec, resolution=resolution, attempt=spec.attempt + 1, pins={})
    return None


def wins(trial: Trial, findings: Findings) -> bool:
    """Return whether a trial should finish sooner than its leg would, with error bars that can be trusted."""
    is_rough = not findings.most_growth and any(each.error_bar_warnings for each in findings.techniques)
    if is_rough or any(each.is_degenerate for each in findings.techniques):
        return False
    growth = 0.0
    for name, tolerance in (
        (name, each) for name, each in trial.tolerances.items() if name in findings.total
    ):
        term = findings.total[name]
        check = term.parts.get(Source.STEPS) if name in trial.with_bounded_bias else None
        noise = check.errors.max() if check else 0.0
        growth = max(
            growth,
            min(max(term.value.errors.max(), noise / HARMLESS_NOISE) / max(tolerance, 1e-100), 1e100) ** 2,
        )
    needed = max(growth * findings.paths, findings.paths_for_error_bars, findings.pace.least_paths)
    doubt = max(needed / findings.paths, 1.0) ** _DOUBT
    return _SURELY_SOONER * doubt * cost_to_finish(findings, needed) < trial.cost_to_beat
