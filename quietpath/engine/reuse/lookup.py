"""Answering a request from what earlier ones have left, before anything is trained for it."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

from quietpath.api.requests import Request
from quietpath.api.results import Result, Seconds
from quietpath.api.traits import ModelTrait
from quietpath.artifacts.session import Artifacts
from quietpath.engine.overtime import timely_setup
from quietpath.engine.reuse import anchor, report, results
from quietpath.engine.reuse.anchor import Anchor
from quietpath.engine.reuse.repricing import Repricing, WouldNotPayError
from quietpath.models.calibrations import Calibrations
from quietpath.numerics.threads import one_thread
from quietpath.planning.timeline import Timeline, build_timeline
from quietpath.problem import Problem, problem_on

# In deviations: 0.4% of a spot at 20% for a year. If so small a change is too noisy, any anchor's will be.
_SMALL_MOVE = 0.02


@dataclass(frozen=True)
class Lookup:
    result: Result | None = None
    kind: str = ""  # of the artifact that gave it
    wants_anchor: bool = True  # whether a cold run should leave one
    seconds: float = 0.0  # spent on a repricing that was given up
    problem: Problem | None = None  # the request, if it has been resolved


def look_up(
    request: Request, artifacts: Artifacts, late: Callable[[], bool], clock: Callable[[], float]
) -> Lookup:
    if not results.may_reuse(request):
        return Lookup()
    timeline = build_timeline(request) if _may_have_a_closed_form(request) else None
    may_be_kept = not (timeline and _is_one_formula(timeline))
    if may_be_kept and (repeat := results.repeat_of(request, artifacts.store)):
        return Lookup(repeat, results.KIND)

    began = clock()
    with one_thread():
        with timely_setup(artifacts.checkpoint, clock):
            problem = problem_on(timeline or build_timeline(request), Calibrations(artifacts.calibration))
            repricing = _from_the_nearest(problem, artifacts)
        if not repricing:
            return Lookup(problem=problem)
        prepared = clock()
        try:
            converged = repricing.run(late)
        except WouldNotPayError as refusal:
            is_hopeless = refusal.was_too_noisy and repricing.distance < _SMALL_MOVE
            return Lookup(wants_anchor=not is_hopeless, seconds=clock() - began, problem=problem)
        result = report.result(
            repricing, converged, Seconds(train=prepared - began, simulate=clock() - prepared)
        )
    if converged:
        results.keep(request, result, artifacts.store)
    return Lookup(result, anchor.KIND)


def _may_have_a_closed_form(request: Request) -> bool:
    """Return whether the request may have a closed form.

    This is judged without a timeline, which a repeat of any other request need not wait for.
    """
    product = request.product
    is_european = product.right.type == "european" and not product.stands_for_a_script
    return is_european and ModelTrait.LOGNORMAL in request.model.held_traits


def _is_one_formula(timeline: Timeline) -> bool:
    """Return whether the price is a single evaluation of a closed form.

    If so, `anchor.is_costly` never lets its result be kept, and a lookup in the store would be wasted. That
    test itself needs an estimator, which takes longer to build than the lookup does.
    """
    case = timeline.case
    return case.has_closed_form and timeline.steps == case.assets == 1 and not case.request.paths


def _from_the_nearest(problem: Problem, artifacts: Artifacts) -> Repricing | None:
    """Return a repricing from the nearest cached anchor that suits the request, or None.

    Only that anchor gets a pilot run.
    """
    if not (place := anchor.place_of(problem)):
        return None
    for key in artifacts.store.nearest(place)[: anchor.REACH.tries]:
        if artifact := artifacts.store.get(key):
            with contextlib.suppress(WouldNotPayError):
                return Repricing(problem, Anchor.from_artifact(artifact), place.coordinates, artifacts)
    return None
