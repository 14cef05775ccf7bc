"""`auto`: the methods that offer themselves for a case, strongest first, and what each would cost to try.

A run opens with the first offer that suits a short run. Where much is then left to do, it tries the others
on pilot runs, and goes on with whichever should finish soonest (engine/race.py).
"""

from collections.abc import Iterator
from dataclasses import dataclass

from quietpath.api.requests import Sampler
from quietpath.api.techniques import (
    ConditionalMonteCarlo,
    ControlVariates,
    ImportanceSampling,
    Plain,
    Technique,
)
from quietpath.api.traits import ModelTrait, ProductTrait
from quietpath.planning.barrier_tables import MARTINGALE, TABLE, pays_often_enough, tables_cost
from quietpath.planning.capabilities import CONDITIONINGS, CONTROLS, TECHNIQUES, served, usual_controls
from quietpath.planning.case import Case
from quietpath.planning.discretisation import steps_per_year
from quietpath.planning.exercise_grids import takes_a_tensor_spline
from quietpath.planning.timeline import Timeline
from quietpath.planning.training_sizes import script_paths, script_periods

FEW_DATES = 40  # beyond them, to smooth each step gains less than it costs, as Sobol points are no good there
# Standard deviations, which is as far as Sobol points' wide tails reach. A pilot run cannot see what it does
# not reach, so a payoff that is further off is left to the methods that go there.
_REMOTE = 3.0
_ONE_STEP_AT_A_TIME = ("survival", "last_step")  # the conditionings that leave the rest of a path as it is
# Measured on the sweep's random requests: the counted nanoseconds of a training, and its paths besides.
_DRIFT_NANOSECONDS, _DRIFT_PATHS = 5e6, 20_000
_REGRESSION_NANOSECONDS, _REGRESSION_PATHS = 1500, 20_000  # the first, for each asset, period and path
_SPLINE_NANOSECONDS, _WITH_JUMPS = 1e5, 15  # for each date; and times as many for a mixture of lognormals
_QUICK_NANOSECONDS = 3e7  # of a training that a run may open with


@dataclass(frozen=True)
class Offer:
    name: str
    technique: Technique
    suits_a_short_run: bool
    sampler: Sampler = "sobol"
    training_cost: float = 0.0  # counted nanoseconds
    training_paths: int = 0  # that it simulates besides, in plain paths' worth


def chosen_offer(timeline: Timeline) -> Offer:
    """Return the offer that the timeline's resolution names, or else the one that a run opens with."""
    found, name = offers(timeline), timeline.case.resolution.offer
    named = [each for each in found if each.name == name]
    return next(iter(named or (each for each in found if each.suits_a_short_run)))


def offers(timeline: Timeline) -> list[Offer]:
    case = timeline.case
    if case.early:
        return [_for_early_exercise(timeline)]
    if case.has_closed_form:
        return [Offer("closed form", ConditionalMonteCarlo(), True, "pseudo")]
    conditionings = [_conditioning(name, case) for name in _conditionings(case)]
    whole = [each for each in conditionings if each.name not in (*_ONE_STEP_AT_A_TIME, "common_direction")]
    partial = [each for each in conditionings if each not in whole]
    martingale, drift = list(_martingale(timeline)), list(_drift(case))
    ranked = martingale + drift + whole if case.contract else martingale + whole + drift
    if any(each.suits_a_short_run for each in drift):
        is_its_own_control = case.is_european_vanilla and case.has_surfaces  # whose mean is known anywhere
        return [*_controls(case), *ranked] if is_its_own_control else ranked
    return [*ranked, *partial, *_controls(case), Offer("plain", Plain(), True)]


def _for_early_exercise(timeline: Timeline) -> Offer:
    """Return the martingale of the default policy, which every other technique would train as well.

    Sobol points cannot pay their way where it leaves very little, or only what is rough. A tensor spline does
    little for a swept vega, so there they can.
    """
    case = timeline.case
    if takes_a_tensor_spline(timeline):
        return Offer(
            "spline", ControlVariates(basis="spline"), True, "sobol" if case.request.risks else "pseudo"
        )
    leaves_nothing_smooth = case.one_dimensional or (case.has_conditional_hedges and case.lognormal)
    return Offer(MARTINGALE, ControlVariates(), True, "pseudo" if leaves_nothing_smooth else "sobol")


def _martingale(timeline: Timeline) -> Iterator[Offer]:
    """Yield a martingale of a spline or of tables, and then that of a script's regression, if they serve.

    None of them does anything to make paths pay.
    """
    case, hedged = timeline.case, ControlVariates(controls=["martingale"])
    cost: float | None
    if not pays_often_enough(case):
        return
    if case.is_tabulated_script and (cost := tables_cost(case)):
        yield Offer(TABLE, ControlVariates(controls=["martingale"], basis="table"), False, "sobol", cost)
    if not case.has_barrier_martingale:
        if case.is_script_with_proxy:
            cost = _REGRESSION_NANOSECONDS * case.assets * script_periods(timeline) * script_paths(timeline)
            yield Offer(MARTINGALE, hedged, False, "sobol", cost, _REGRESSION_PATHS)
    elif case.is_spline_barrier:
        cost = _SPLINE_NANOSECONDS * case.future_dates * (_WITH_JUMPS if case.has(ModelTrait.JUMPS) else 1)
        yield Offer(MARTINGALE, hedged, cost < _QUICK_NANOSECONDS, "pseudo", cost)
    elif cost := tables_cost(case):
        yield Offer(MARTINGALE, hedged, False, "sobol", cost)


def _conditionings(case: Case) -> list[str]:
    """Return the strongest conditioning that serves, and one-step survival, which may beat it."""
    found = served(CONDITIONINGS, case)
    return [name for name in found if name in (found[0], "survival")]


def _conditioning(name: str, case: Case) -> Offer:
    """Return a conditioning's offer. One step at a time, it suits only a payoff that jumps, on few steps."""
    jumps, dates = case.payoff_jumps, case.contract.times.size if case.contract else case.future_dates
    has_few_steps = max(dates, steps_per_year(case) * case.maturity) <= FEW_DATES
    suits = jumps and has_few_steps if name in _ONE_STEP_AT_A_TIME else jumps or not case.contract
    return Offer(name, ConditionalMonteCarlo.model_validate({"condition_on": name}), suits)


def _drift(case: Case) -> Iterator[Offer]:
    """Yield importance sampling, if it serves. No drift helps jumps to reach a continuous barrier."""
    if TECHNIQUES["is"](case):
        is_remote = case.product.standardised_moneyness(case.outlook) > _REMOTE
        jumps_reach_it = case.has(ProductTrait.BARRIER, ModelTrait.JUMPS) and case.continuous
        suits = is_remote and not jumps_reach_it
        yield Offer("is", ImportanceSampling(), suits, "sobol", _DRIFT_NANOSECONDS, _DRIFT_PATHS)


def _controls(case: Case) -> Iterator[Offer]:
    """Yield the usual control variates, if any serve.

    Sobol points already integrate most of what a control explains, unless it shares the payoff's kink.
    """
    if not case.contract and usual_controls(case):
        has_a_close_control = case.has(ProductTrait.VANILLA_PAYOFF) or CONTROLS["geometric"](case)
        yield Offer("cv", ControlVariates(), has_a_close_control and not case.payoff_jumps)
