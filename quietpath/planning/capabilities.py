"""Which technique serves which case, by the traits that it needs. Admission and /capabilities read this."""

from collections.abc import Callable, Sequence

from quietpath.api.errors import InvalidRequestError
from quietpath.api.requests import Sampler
from quietpath.api.traits import ModelTrait, ProductTrait
from quietpath.planning.case import Case

Rule = Callable[[Case], bool]

_MOST_VARIANCES = 3  # each has two controls, and under Sobol points all are fitted on only 24 means


def _has_factor_controls(case: Case) -> bool:
    if case.is_average_on_variances:
        return case.assets <= _MOST_VARIANCES
    return case.has_known_factor and not (case.early or case.contract)


CONTROLS: dict[str, Rule] = {
    "underlying": lambda case: case.is_option_with_proxy,
    "european": lambda case: case.is_gaussian_option() or (case.is_option_with_proxy and case.has_surfaces),
    "geometric": lambda case: (
        case.is_gaussian_option(ProductTrait.GEOMETRIC_CONTROL) or case.is_average_on_variances
    ),
    "black_scholes": lambda case: case.is_option_with_proxy and not case.lognormal,
    "factor": _has_factor_controls,
    "martingale": lambda case: case.early or case.is_script_with_proxy or case.has_barrier_martingale,
}


def usual_controls(case: Case) -> list[str]:
    """Return all the controls that apply, except a barrier option's martingale.

    That one makes each path many times dearer, so a request must name it.
    """
    must_be_named = case.has_barrier_martingale and not case.contract
    return [name for name in served(CONTROLS, case) if not (name == "martingale" and must_be_named)]


def _has_geometric_direction(case: Case) -> bool:
    averages = case.has(ProductTrait.POSITIVE_SUM) or case.has(ProductTrait.LOGNORMAL_UNDERLYING)
    return averages and case.is_gaussian_option(ProductTrait.GEOMETRIC_CONTROL) and not case.pays_cash


def _mixes(case: Case, factor: ModelTrait) -> bool:
    return case.black_given_factor and case.has(factor) and not case.pays_cash


def _has_survival(case: Case) -> bool:
    if case.has(ProductTrait.SCRIPTED):
        return case.has_common_direction and case.has(ProductTrait.THRESHOLDS)
    return case.has_known_steps and case.has(ProductTrait.OPTION, ProductTrait.BARRIER)


CONDITIONINGS: dict[str, Rule] = {  # the strongest first
    "variance_path": lambda case: _mixes(case, ModelTrait.STOCHASTIC_VARIANCE),
    "jumps": lambda case: _mixes(case, ModelTrait.JUMPS),
    "rate_path": lambda case: _mixes(case, ModelTrait.STOCHASTIC_RATE),
    "geometric": _has_geometric_direction,
    "whole_path": lambda case: case.can_be_preintegrated,
    "survival": _has_survival,
    "common_direction": lambda case: (
        case.has_common_direction and case.has(ProductTrait.OPTION, ProductTrait.EXTREME_AT_MATURITY)
    ),
    "last_step": lambda case: case.has_known_steps and case.has(ProductTrait.OPTION, ProductTrait.LAST_STEP),
}


def conditional_controls(condition_on: str, case: Case) -> list[str]:
    """Return the controls whose conditional mean is known under the same conditioning."""
    if case.contract or condition_on == "common_direction":
        return []
    if condition_on == "survival" or case.has_surfaces:
        return usual_controls(case)
    if case.pays_cash:
        return []
    known = {"underlying", "factor"}
    if condition_on == "last_step":
        known |= {"european", "geometric"}
    return [name for name in served(CONTROLS, case) if name in known]


DRIFTS: dict[str, Rule] = {
    "auto": lambda case: True,
    "adaptive": lambda case: case.has_pathwise_derivatives,
}

_FEW_ASSETS = 10  # the papers' bases grow as the square of the assets
MARTINGALE_BASES: dict[str, Rule] = {
    "auto": lambda case: case.early,
    "gaussian": lambda case: case.is_bermudan_option and case.assets == 1,
    "hermite": lambda case: case.is_bermudan_option and 1 < case.assets <= _FEW_ASSETS,
    "spline": lambda case: case.has_tensor_spline,
    "table": lambda case: case.is_tabulated_script,
}
TILT_BASES: dict[str, Rule] = {
    "auto": lambda case: case.is_bermudan_option,
    "gaussian": MARTINGALE_BASES["gaussian"],
    "monomial": MARTINGALE_BASES["hermite"],
}
POLICY_BASES: dict[str, Rule] = {
    "auto": lambda case: True,
    "polynomial": lambda case: case.is_bermudan_option and case.assets <= 2 * _FEW_ASSETS,
    "gaussian": MARTINGALE_BASES["gaussian"],
    "andersen_broadie": lambda case: case.is_bermudan_option and case.has(ProductTrait.ON_MAXIMUM),
}
POLICIES: dict[str, Rule] = {
    "longstaff_schwartz": lambda case: case.early,
    "tsitsiklis_van_roy": lambda case: case.early,
    "mesh": lambda case: case.is_bermudan_option and case.lognormal,
}

TECHNIQUES: dict[str, Rule] = {
    "plain": lambda case: True,
    "cv": lambda case: bool(served(CONTROLS, case)),
    "is": lambda case: (
        case.is_option_with_proxy or case.is_bermudan_option or (case.is_script_with_proxy and not case.early)
    ),
    "cmc": lambda case: bool(served(CONDITIONINGS, case)),
    "nested_cmc": lambda case: POLICIES["mesh"](case) or (case.is_script_with_proxy and case.early),
    "sdmc": lambda case: not case.early,
}

SAMPLERS: dict[str, tuple[Sampler, ...]] = dict.fromkeys(TECHNIQUES, ("pseudo", "antithetic", "sobol"))
SAMPLERS["sdmc"] = SAMPLERS["nested_cmc"] = ("pseudo",)


def served(table: dict[str, Rule], case: Case) -> list[str]:
    return [name for name, rule in table.items() if rule(case)]


def require(field: str, name: str, allowed: Sequence[str], subject: object) -> None:
    if name not in allowed:
        advice = f"use {' or '.join(allowed)}" if allowed else "leave this out"
        raise InvalidRequestError.at(field, f"{name} does not serve {subject}; {advice}")
