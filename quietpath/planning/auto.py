"""`auto`: the technique and sampler that reach a tolerance soonest, training included.

The rules come from `python -m benchmarks.auto`, which races every choice. They look only at the request,
so the choice is repeatable and costs nothing; a race at run time would take longer than most jobs do.
"""

from quietpath.api.requests import Sampler
from quietpath.api.techniques import (
    ConditionalMonteCarlo,
    ControlVariates,
    ImportanceSampling,
    Plain,
    Technique,
)
from quietpath.api.traits import ProductTrait
from quietpath.planning.capabilities import CONDITIONINGS, served
from quietpath.planning.case import Case

FEW_DATES = 40
_LEAST_SPLINE_DATES = 2  # on one, survival's last step is a closed form
# Below these, other ways are quicker. Jumps reach further than the chance says, and no drift moves them.
_LEAST_PAYING_CHANCE, _LEAST_PAYING_CHANCE_WITH_JUMPS = 1e-3, 1e-5
_REMOTE = 2.0  # standard deviations; beyond them, moving the paths pays for its training


def fastest(case: Case) -> tuple[Technique, Sampler]:
    if case.early:
        # Sobol points cannot pay their way where the martingale leaves very little, or only what is rough.
        leaves_nothing_smooth = case.one_dimensional or (case.has_conditional_hedges and case.lognormal)
        return ControlVariates(), "pseudo" if leaves_nothing_smooth else "sobol"
    if case.is_twinned_script:
        return _for_script(case), "sobol"
    if not case.is_twinned_option:
        return Plain(), "sobol"

    if _is_worth_a_spline(case):
        return ControlVariates(controls=["martingale"]), "pseudo"
    conditionings = served(CONDITIONINGS, case)
    if conditionings == ["last_step"] and case.has_closed_form:
        return ConditionalMonteCarlo(), "pseudo"
    integrates_many_steps = bool(set(conditionings) - {"last_step", "survival", "common_direction"})
    if integrates_many_steps:
        return ConditionalMonteCarlo(), "sobol"
    # Under a random factor a barrier has no close control, and most of its paths pay nothing.
    has_no_close_control = case.has(ProductTrait.BARRIER) and case.continuous and not case.exact_steps
    if has_no_close_control or case.product.remoteness(case.outlook) > _REMOTE:
        return ImportanceSampling(), "sobol"

    dated_barrier = case.has(ProductTrait.BARRIER) and case.lognormal and not case.continuous
    if conditionings and (case.is_digital or case.has(ProductTrait.AVERAGE_STRIKE) or dated_barrier):
        return ConditionalMonteCarlo(), "sobol"
    # Sobol points already integrate most of what a control explains, unless it shares the payoff's kink.
    return ControlVariates() if case.has(ProductTrait.VANILLA_PAYOFF) else Plain(), "sobol"


def _is_worth_a_spline(case: Case) -> bool:
    """It has no sweep for the sensitivities, and it does nothing to make its paths pay."""
    dates = int((case.schedule > 0).sum())
    if not case.is_spline_barrier or dates < _LEAST_SPLINE_DATES or "sensitivities" in case.request.risks:
        return False
    least_chance = _LEAST_PAYING_CHANCE if case.lognormal else _LEAST_PAYING_CHANCE_WITH_JUMPS
    return case.product.paying_chance(case.outlook, dates) > least_chance


def _for_script(case: Case) -> Technique:
    assert case.contract
    if case.product.remoteness(case.outlook) > _REMOTE:
        return ImportanceSampling()
    if case.can_be_preintegrated:
        return ConditionalMonteCarlo()
    has_triggers = any(program.thresholds.triggers for program in case.contract.logic.programs)
    # Sobol points do badly on a payoff that jumps, but only their first few dozen dimensions are any good.
    has_few_dates = case.contract.times.size <= FEW_DATES
    # Under local volatility only a period's last short step could be integrated.
    if has_triggers and has_few_dates and case.conditionally_gaussian and CONDITIONINGS["survival"](case):
        return ConditionalMonteCarlo()
    return Plain()
