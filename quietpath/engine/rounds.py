"""Planning a run's rounds. At the end of each, the findings decide what comes next, in this order:

1. Legs with too much bias begin again at a finer resolution, and a repricing that would not pay runs cold.
2. Under `auto`, a leg with much left to do tries another method.
3. Legs get more paths, until every tolerance is met.
4. The legs of a costly run are sharpened a little further, to be anchors. Its reply is fixed before that.
"""

from collections.abc import Iterator

from quietpath.engine import race, reuse, stopping
from quietpath.engine.legs.findings import Findings
from quietpath.engine.legs.scenarios import CHANGES
from quietpath.engine.plan import LegSpec, Plan, Span
from quietpath.engine.refinement import finer_resolutions
from quietpath.engine.report.verdict import has_converged
from quietpath.engine.run import Leg, Run
from quietpath.engine.targets import Target, targets
from quietpath.engine.totals import Total, Totals, terms_of
from quietpath.estimators.bias import Source
from quietpath.planning.portfolio import Portfolio
from quietpath.planning.positions import Positions
from quietpath.planning.resolution import DEFAULT_RESOLUTION

# Rough counted costs, before a leg has been built: of setting up one value, one step, and a regression.
_SETUP_NANOSECONDS, _STEP_NANOSECONDS, _TRAINING_NANOSECONDS, _PILOT_RUN_PATHS = 2e6, 30, 5e8, 4096
_SCENARIO_COST = 1 / 4  # of a price's, since it has fewer paths and no draws to make
_LEAST_SPAN_NANOSECONDS = 2.5e7  # so that a slice has at most 16 legs, which are held until it is merged


def first_round(positions: Positions) -> Run:
    """Return a run that is about to open every leg. The values come first, should the time run out."""
    groups = positions.groups()
    specs = [LegSpec(group) for group in groups]
    if isinstance(positions, Portfolio):
        is_small = [each.size <= stopping.SMALL_MOVE for each in positions.request.scenarios]
        kinds = [
            tuple(place for place, each in enumerate(is_small) if each == kind) for kind in (True, False)
        ]
        held = [group for group in groups if any(positions.holdings[each].quantity for each in group)]
        specs += [LegSpec(group, scenarios) for group in held for scenarios in kinds if scenarios]
    legs = [Leg(spec) for spec in specs]
    return Run(legs, Plan.of(_openings(positions, legs), first=0))


def _openings(positions: Positions, legs: list[Leg]) -> Iterator[tuple[Span, float]]:
    """Yield a span that opens each leg with no paths yet, and a rough count of its nanoseconds."""
    for number, leg in enumerate(legs):
        if not leg.target:
            yield Span(number, leg.spec), _rough_cost(positions, leg.spec) if len(legs) > 1 else 0.0


def _rough_cost(positions: Positions, spec: LegSpec) -> float:
    timeline = positions.timeline_of(spec.holdings[0], spec.resolution)
    case, paths = timeline.case, positions.given_paths or _PILOT_RUN_PATHS
    training = _TRAINING_NANOSECONDS if case.early and not case.exercises_by_induction else 0
    of_one = _SETUP_NANOSECONDS + training + paths * timeline.steps * case.assets * _STEP_NANOSECONDS
    markets = _SCENARIO_COST * len(spec.scenarios) if spec.scenarios else 1 + len(positions.request.risks)
    return len(spec.holdings) * of_one * markets


def next_round(positions: Positions, run: Run) -> None:
    """Plan the next round once every slice has come back, or end the run if nothing more is needed."""
    spans = [] if run.is_sharpening else list(_next_spans(positions, run.legs))
    run.plan, run.ended = Plan.of(spans, first=run.plan.stop), not spans


def _next_spans(positions: Positions, legs: list[Leg]) -> Iterator[tuple[Span, float]]:
    for leg in (each for each in legs if each.has_given_up):
        leg.begin_again()
    if any(not leg.findings or leg.findings.paths < leg.target for leg in legs):
        return _up_to_their_targets(positions, legs)  # as when a first round has several slices
    if all(leg.findings and leg.findings.pace.is_exact for leg in legs):
        return iter(())

    totals = Totals(positions, [(leg.spec, leg.findings) for leg in legs if leg.findings])
    aims = targets(totals)
    if _begin_some_again(legs, totals, aims):
        return _openings(positions, legs)
    needed = stopping.paths_needed(totals, aims).tolist()
    if _give_up_noisy_repricings(legs, needed, aims):
        return _openings(positions, legs)
    if trials := race.trials(legs, totals, needed):
        return ((span, _rough_cost(positions, span.spec)) for span in trials)
    for leg, findings, paths in zip(legs, totals.findings, needed, strict=True):
        setup_cost = _setup_cost(leg) if len(legs) > 1 else 0.0  # since one leg alone is held
        leg.target = stopping.next_target(findings, paths, bool(positions.given_paths), setup_cost)
    if any(leg.target > findings.paths for leg, findings in zip(legs, totals.findings, strict=True)):
        return _with_thinned_checks(legs, totals, aims)

    if (repriced := _repriced(legs)) and not has_converged(totals):
        for leg in repriced:
            _begin_again(leg)
        return _openings(positions, legs)
    return _sharpened(legs, totals, aims)


def _repriced(legs: list[Leg]) -> list[Leg]:
    return [leg for leg in legs if leg.spec.anchor]


def _begin_some_again(legs: list[Leg], totals: Totals, aims: list[Target]) -> bool:
    """Begin again any legs that are too biased or have blunt anchors, and return whether there were any."""
    if (repriced := _repriced(legs)) and not reuse.anchors_are_sharp_enough(aims):
        resolutions = {legs.index(leg): DEFAULT_RESOLUTION for leg in repriced}
    else:
        resolutions = finer_resolutions(totals, aims)
    for number, finer in resolutions.items():
        _begin_again(legs[number], **({} if legs[number].spec.anchor else {"resolution": finer}))
    return bool(resolutions)


def _give_up_noisy_repricings(legs: list[Leg], needed: list[float], aims: list[Target]) -> bool:
    """Begin again, cold, the repricings that would cost too much, and return whether there were any."""
    has_given_up = False
    for leg, paths in zip(legs, needed, strict=True):
        if leg.findings and leg.findings.anchor and reuse.is_too_noisy(leg.findings, paths, aims):
            leg.wants_an_anchor = leg.findings.anchor.distance >= reuse.SMALLEST_MOVE_FOR_AN_ANCHOR
            _begin_again(leg)
            has_given_up = True
    return has_given_up


def _begin_again(leg: Leg, **changes: object) -> None:
    leg.fallback = sharpest(leg)
    leg.begin_again(**changes)


def sharpest(leg: Leg) -> Findings | None:
    """Return the findings of whichever attempt has the narrowest interval.

    If the time runs out soon after a refinement, that may still be the coarser one.
    """

    def widest_interval(findings: Findings) -> float:
        estimates = Total.of(terms_of(findings, CHANGES if leg.spec.scenarios else "price")).estimates
        return max(each["interval"][1] - each["interval"][0] for each in estimates.reported(1.0))

    found = [each for each in (leg.findings, leg.fallback) if each]
    return min(found, key=widest_interval) if len(found) > 1 else next(iter(found), None)


def _setup_cost(leg: Leg) -> float:
    assert leg.findings
    values = len(leg.spec.holdings) * max(len(leg.spec.scenarios), 1)
    return leg.findings.pace.training_cost + _SETUP_NANOSECONDS * values


def _span(
    number: int, leg: Leg, start: int, stop: int, unchecked: frozenset[Source]
) -> Iterator[tuple[Span, float]]:
    """Yield the span of these paths and its counted nanoseconds, unless it is empty."""
    assert leg.findings
    pace = leg.findings.pace
    if stop > start:
        cost = max(_setup_cost(leg) + pace.path_cost * (stop - start), _LEAST_SPAN_NANOSECONDS)
        yield Span(number, leg.spec, start, stop, pace.slice_paths, unchecked), cost


def _up_to_their_targets(positions: Positions, legs: list[Leg]) -> Iterator[tuple[Span, float]]:
    yield from _openings(positions, legs)
    for number, leg in enumerate(legs):
        if leg.findings:
            yield from _span(number, leg, leg.findings.paths, leg.target, frozenset())


def _with_thinned_checks(legs: list[Leg], totals: Totals, aims: list[Target]) -> Iterator[tuple[Span, float]]:
    """Yield each leg's further paths, of which only as many check their time steps as the check needs."""
    for number, (leg, findings) in enumerate(zip(legs, totals.findings, strict=True)):
        if leg.target > findings.paths:
            checked_until = findings.paths + stopping.paths_to_check(
                totals, aims, number, leg.checked_paths, leg.target
            )
            yield from _span(number, leg, findings.paths, checked_until, frozenset())
            yield from _span(number, leg, checked_until, leg.target, frozenset([Source.STEPS]))


def _sharpened(legs: list[Leg], totals: Totals, aims: list[Target]) -> Iterator[tuple[Span, float]]:
    """Fix the answer of each leg that is to leave an anchor, and yield the paths that sharpen it."""
    if not (any(leg.place for leg in legs) and reuse.is_costly(totals) and has_converged(totals)):
        return
    for number, (leg, findings) in enumerate(zip(legs, totals.findings, strict=True)):
        if leg.place and leg.wants_an_anchor and reuse.has_much_to_save(findings):
            leg.answer, leg.target = findings, reuse.paths_for_anchor(findings, aims)
            yield from _span(number, leg, findings.paths, leg.target, frozenset(Source))
