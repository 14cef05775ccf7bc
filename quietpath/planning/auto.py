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
from quietpath.api.traits import ModelTrait, ProductTrait
from quietpath.planning.barrier_tables import LEAST_DATES, is_worth_a_table, pays_often_enough
from quietpath.planning.capabilities import CONDITIONINGS, served
from quietpath.planning.case import Case
from quietpath.planning.exercise_grids import takes_a_tensor_spline
from quietpath.planning.timeline import Timeline

FEW_DATES = 40
_REMOTE = 2.0  # standard deviations; beyond them, moving the paths pays for its training
_REMOTE_FOR_A_SCRIPT = 3.0  # its drift takes longer to find, and Sobol points' wide tails reach this far
_REMOTE_FOR_A_DIGITAL = 0.5  # the same where its jump cannot be smoothed, and so many more paths are needed


def fastest_on(timeline: Timeline) -> tuple[Technique, Sampler]:
    if takes_a_tensor_spline(timeline):
        # What it leaves of the price is rough. It does little for a swept vega, and Sobol points then pay.
        return ControlVariates(basis="spline"), "sobol" if timeline.case.request.risks else "pseudo"
    return fastest(timeline.case)


def fastest(case: Case) -> tuple[Technique, Sampler]:
    if case.early:
        # Sobol points cannot pay their way where the martingale leaves very little, or only what is rough.
        leaves_nothing_smooth = case.one_dimensional or (case.has_conditional_hedges and case.lognormal)
        return ControlVariates(), "pseudo" if leaves_nothing_smooth else "sobol"
    if is_worth_a_table(case):
        return ControlVariates(controls=["martingale"]), "sobol"
    if case.is_script_with_proxy:
        return _for_script(case), "sobol"
    if not case.is_option_with_proxy:
        return Plain(), "sobol"

    if _is_worth_a_spline(case):
        return ControlVariates(controls=["martingale"]), "pseudo"
    conditionings = served(CONDITIONINGS, case)
    if conditionings == ["last_step"] and case.has_closed_form:
        return ConditionalMonteCarlo(), "pseudo"
    integrates_many_steps = bool(set(conditionings) - {"last_step", "survival", "common_direction"})
    if integrates_many_steps:
        return ConditionalMonteCarlo(), "sobol"
    return _for_option(case, can_condition=bool(conditionings)), "sobol"


def _for_option(case: Case, can_condition: bool) -> Technique:
    """Return the technique to pair with Sobol points, where no closed form removes a direction or factor."""
    standardised_moneyness = case.product.standardised_moneyness(case.outlook)
    is_barrier = case.has(ProductTrait.BARRIER)
    jumps_reach_it = is_barrier and case.continuous and case.has(ModelTrait.JUMPS)
    if standardised_moneyness > _REMOTE and not jumps_reach_it:
        return ImportanceSampling()

    # A surface's steps are many and short, so conditioning smooths little, and a proxy doubles a path's cost.
    # Both still pay for the Greeks, though not in a barrier's sweep for all the sensitivities.
    if case.local and (not case.request.risks or (is_barrier and "sensitivities" in case.request.risks)):
        if case.is_digital and standardised_moneyness > _REMOTE_FOR_A_DIGITAL:
            return ImportanceSampling()
        if case.is_digital or is_barrier:
            return Plain()

    if is_barrier and _has_no_close_control(case):
        return ImportanceSampling()
    if is_barrier and can_condition and _is_worth_survival(case):
        return ConditionalMonteCarlo()
    if can_condition and (case.is_digital or case.has(ProductTrait.AVERAGE_STRIKE)):
        return ConditionalMonteCarlo()

    # Sobol points already integrate most of what a control explains, unless it shares the payoff's kink.
    is_geometric_basket = case.assets > 1 and case.has(ProductTrait.LOGNORMAL_UNDERLYING)
    proxy_shares_kink = is_geometric_basket and not (case.lognormal or case.local)
    has_close_control = case.has(ProductTrait.VANILLA_PAYOFF) or case.is_average_on_variances
    return ControlVariates() if has_close_control or proxy_shares_kink else Plain()


def _has_no_close_control(case: Case) -> bool:
    """Return whether a barrier option lacks a close control variate.

    One that knocks out the paths that would pay most is nothing like its vanilla.
    """
    if not case.continuous or case.exact_steps:
        return False
    return case.has(ProductTrait.REVERSE_KNOCK_OUT) or not case.has_factor


def _is_worth_survival(case: Case) -> bool:
    """Return whether one-step survival is worth its cost for a barrier option.

    On a single monitoring date under jumps, it leaves only the jumps to simulate.
    """
    if case.continuous:
        return case.has_factor
    return case.lognormal or (case.has(ModelTrait.JUMPS) and case.future_dates == 1)


def _is_worth_a_spline(case: Case) -> bool:
    """Return whether a discrete barrier's spline martingale is worth its cost.

    It has no adjoint sweep for the sensitivities, and it does nothing to make its paths pay.
    """
    if not case.is_spline_barrier or "sensitivities" in case.request.risks:
        return False
    return case.future_dates >= LEAST_DATES and pays_often_enough(case)


def _for_script(case: Case) -> Technique:
    assert case.contract
    if case.product.standardised_moneyness(case.outlook) > _REMOTE_FOR_A_SCRIPT:
        return ImportanceSampling()
    has_triggers = any(program.thresholds.triggers for program in case.contract.logic.programs)
    if has_triggers and case.can_be_preintegrated:
        return ConditionalMonteCarlo()
    # Sobol points do badly on a payoff that jumps, but only their first few dozen dimensions are any good.
    has_few_dates = case.contract.times.size <= FEW_DATES
    # Under local volatility only a period's last short step could be integrated.
    if has_triggers and has_few_dates and case.conditionally_gaussian and CONDITIONINGS["survival"](case):
        return ConditionalMonteCarlo()
    return Plain()
