"""Filling in the options that a request left open, and refusing those that cannot apply."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from quietpath.spec import capabilities as table
from quietpath.spec import resolution
from quietpath.spec.auto import fastest
from quietpath.spec.capabilities import Case, require, served
from quietpath.spec.errors import InvalidRequestError
from quietpath.spec.fields import Spec
from quietpath.spec.requests import CompareRequest, PriceRequest, Request, Sampler
from quietpath.spec.sizing import check_size
from quietpath.spec.techniques import (
    DEFAULT_STRATA,
    Auto,
    ConditionalMonteCarlo,
    ControlVariates,
    ExercisePolicy,
    ImportanceSampling,
    NestedConditional,
    StructuredDatabase,
    Technique,
)
from quietpath.spec.timeline import Timeline, build_timeline

_MOST_SOBOL_PATHS = 2**37  # 32 scrambles of 32-bit points


@dataclass(frozen=True)
class Choice:
    technique: Technique
    sampler: Sampler
    policy: ExercisePolicy | None  # None is the strongest for the problem
    upper_bound: str
    greeks: Sequence[str]
    smoothing: ConditionalMonteCarlo | None  # for the Greeks that need a smooth payoff
    warnings: list[str]

    @property
    def reported(self) -> dict[str, Any]:
        return self.technique.model_dump(exclude_none=True)


def check_supported(request: Request) -> None:
    timeline = build_timeline(request)
    for field, policy in request.named_policies.items():
        _check_policy(field, policy, Case(request, timeline))
    if isinstance(request, PriceRequest):
        choice = choose(request, timeline)
        check_size(
            Case(request, timeline), choice.reported, len(choice.greeks), choice.upper_bound == "nested"
        )
    else:
        check_size(Case(request, timeline), {})


def choose(request: PriceRequest, timeline: Timeline) -> Choice:
    case, technique = Case(request, timeline), request.technique
    sampler: Sampler = "pseudo"
    if isinstance(technique, Auto):
        technique, sampler = fastest(case)
        sampler = "pseudo" if (request.paths or 0) > _MOST_SOBOL_PATHS else sampler
    require("technique", technique.type, served(table.TECHNIQUES, case), case)
    sampler = request.sampler or sampler
    require("sampler", sampler, table.SAMPLERS[technique.type], technique.type)
    if sampler == "sobol" and (request.paths or 0) > _MOST_SOBOL_PATHS:
        raise InvalidRequestError.at(
            "paths", f"must be at most {_MOST_SOBOL_PATHS} with sobol, which has no more points"
        )
    technique = technique.model_copy(update=_options(technique, case))

    bounds = (
        ["martingale"] * (technique.type in ("cv", "is", "nested_cmc")) + ["none", "nested"]
        if case.early
        else ["none"]
    )
    upper_bound = request.upper_bound or bounds[0]
    require("upper_bound", upper_bound, bounds, f"{technique.type} on {case}")
    policy, greeks = (
        request.policy or _papers_policy(technique, case),
        list(dict.fromkeys(request.greeks or [])),
    )
    warnings = []
    if getattr(request.technique, "strata", None) and not getattr(technique, "strata", None):
        warnings.append("technique.strata has no effect: this estimator does not use strata.")
    return Choice(
        technique,
        sampler,
        policy,
        upper_bound,
        greeks,
        _smoothing(technique, case) if greeks else None,
        warnings,
    )


def _smoothing(technique: Technique, case: Case) -> ConditionalMonteCarlo | None:
    conditionings = served(table.CONDITIONINGS, case)
    if not conditionings or (conditionings[0] == "last_step" and not case.lognormal):
        return None
    smooth = ConditionalMonteCarlo(controls=[] if technique.type in ("plain", "sdmc") else None)
    return smooth.model_copy(update=_options(smooth, case))


def _options(technique: Technique, case: Case) -> dict[str, Any]:
    match technique:
        case ControlVariates():
            controls = _controls(technique.controls, served(table.CONTROLS, case), case)
            if case.early and not controls:
                raise InvalidRequestError.at(
                    "technique.controls", "is empty; use martingale, or the technique plain"
                )
            return {
                "controls": controls,
                "basis": _one("basis", technique.basis, table.MARTINGALE_BASES, case),
            }
        case ConditionalMonteCarlo():
            condition_on = _one("condition_on", technique.condition_on, table.CONDITIONINGS, case) or ""
            allowed = table.conditional_controls(condition_on, case)
            controls = _controls(technique.controls, allowed, f"conditioning on {condition_on} for {case}")
            return {"condition_on": condition_on, "controls": controls}
        case ImportanceSampling() if not case.early:
            _forbid(technique, ("basis",), "is for early exercise; a European-style product takes drift")
            drift = "auto" if technique.drift is None else technique.drift
            if isinstance(drift, str):
                require("technique.drift", drift, served(table.DRIFTS, case), case)
            if drift == "adaptive" and technique.control == "unweighted":
                raise InvalidRequestError.at(
                    "technique.control", "must be weighted or none for an adaptive drift"
                )
            has_close_twin = case.has_geometric_twin and not case.lognormal and case.combine in (None, "sum")
            return {
                "drift": drift,
                "control": technique.control or ("weighted" if has_close_twin else "none"),
            }
        case ImportanceSampling():
            _forbid(
                technique, ("drift", "control"), "is for European-style products; early exercise takes basis"
            )
            return {"basis": _one("basis", technique.basis, table.TILT_BASES, case)}
        case NestedConditional():
            return _nested_options(technique, case)
        case StructuredDatabase(estimator="crude" | "ucv" | "dbc"):
            return {"strata": None}
        case StructuredDatabase():
            paths = case.request.paths or 10**6
            if technique.strata and paths < 2 * technique.strata:
                raise InvalidRequestError.at(
                    "paths", f"must be at least {2 * technique.strata}: two for each stratum"
                )
            return {"strata": technique.strata or min(DEFAULT_STRATA, max(paths // 8, 1))}
    return {}


def _nested_options(technique: NestedConditional, case: Case) -> dict[str, Any]:
    timeline, sizes = case.timeline, technique.mesh_paths
    scheme = technique.scheme or ("multilevel" if isinstance(sizes, list) else "quasi_control")
    for policy in case.request.named_policies.values():
        if policy.type == "mesh" or scheme == "multilevel":
            message = "can only be quasi_control's cheap regression; technique.mesh_paths sets the mesh"
            raise InvalidRequestError.at("policy", message)
    sizes = sizes or resolution.mesh_paths(
        case.request, timeline.market, timeline.maturity, timeline.observed.size
    )
    if scheme == "multilevel" and isinstance(sizes, int):
        if sizes < 64:
            raise InvalidRequestError.at(
                "technique.mesh_paths", "must be at least 64, or a list, for multilevel"
            )
        sizes = sorted({max(sizes // 25, 16), max(sizes // 5, 16), sizes})
    return {"scheme": scheme, "mesh_paths": sizes}


def _one(option: str, asked: str | None, rules: dict[str, table.Rule], case: Case) -> str | None:
    """The option as asked, or else the first that applies."""
    allowed = served(rules, case)
    if asked is not None:
        require(f"technique.{option}", asked, allowed, case)
    return asked or next(iter(allowed), None)


def _controls(asked: list[Any] | None, allowed: list[str], subject: object) -> list[str]:
    for name in asked or []:
        require("technique.controls", name, allowed, subject)
    return allowed if asked is None else asked


def _forbid(technique: Spec, options: tuple[str, ...], reason: str) -> None:
    for option in options:
        if getattr(technique, option) is not None:
            raise InvalidRequestError.at(f"technique.{option}", reason)


def _papers_policy(technique: Technique, case: Case) -> ExercisePolicy | None:
    """One of Juneja and Kalra's value bases comes with the policy that they paired it with."""
    basis = getattr(technique, "basis", None)
    if basis in (None, "auto"):
        return None
    paired = (
        "gaussian" if basis == "gaussian" else "andersen_broadie" if case.combine == "max" else "polynomial"
    )
    return ExercisePolicy.model_validate({"type": "longstaff_schwartz", "basis": paired})


def _check_policy(field: str, policy: ExercisePolicy, case: Case) -> None:
    if isinstance(case.request, CompareRequest) and not case.early:
        raise InvalidRequestError.at(
            "product", "has no early exercise to compare; make it bermudan or american"
        )
    require(field, policy.type, served(table.POLICIES, case), case)
    require(f"{field}.basis", policy.basis or "auto", served(table.POLICY_BASES, case), case)
    if believed := policy.model:
        if believed.assets != case.assets:
            message = f"has {believed.assets} assets, but the pricing model has {case.assets}"
            raise InvalidRequestError.at(f"{field}.model.spot", message)
        visible = dict.fromkeys([case.model, "black_scholes", "merton"])  # whose state the paths can show
        visible = dict.fromkeys(["black_scholes"]) if policy.type == "mesh" else visible
        require(f"{field}.model.type", believed.type, list(visible), f"paths of {case.model}")
