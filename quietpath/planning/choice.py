"""Filling in the options that a request left open, and refusing those that cannot apply."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

from quietpath.api.errors import InvalidRequestError
from quietpath.api.fields import Spec
from quietpath.api.requests import PriceRequest, Sampler
from quietpath.api.techniques import (
    DEFAULT_STRATA,
    PAPERS_BASES,
    Auto,
    ConditionalMonteCarlo,
    ControlVariates,
    ExercisePolicy,
    ImportanceSampling,
    NestedConditional,
    Plain,
    StructuredDatabase,
    Technique,
)
from quietpath.api.traits import ProductTrait
from quietpath.pauses import pause_point
from quietpath.planning import capabilities as table
from quietpath.planning.auto import chosen_offer
from quietpath.planning.barrier_tables import TABLE, check_script_tables
from quietpath.planning.capabilities import require, served
from quietpath.planning.case import Case
from quietpath.planning.exercise_grids import fits_a_tensor_spline
from quietpath.planning.timeline import Timeline
from quietpath.planning.training_sizes import mesh_paths

_MOST_SOBOL_PATHS = 2**37  # 32 scrambles of 32-bit points
_PATHS_PER_STRATUM = 8  # at least, where the request leaves the strata open
_LEVELS, _LEVEL_RATIO = 3, 5  # of a default multilevel scheme: meshes of 1/25, 1/5 and all of the size
_LEAST_MESH, _LEAST_TOP_MESH = 16, 64  # the schema's least size, and one that leaves room for a level below


@dataclass(frozen=True)
class Choice:
    technique: Technique
    sampler: Sampler
    policy: ExercisePolicy | None  # None is the strongest for the problem
    upper_bound: str
    greeks: Sequence[str]  # and `sensitivities`, which is estimated as a Greek with many outputs
    smoothing: ConditionalMonteCarlo | None  # for the Greeks that need a smooth payoff
    warnings: list[str]
    has_tables: bool  # those of a barrier's martingale, which take much memory

    @cached_property
    def reported(self) -> dict[str, Any]:
        return self.technique.model_dump(exclude_none=True)


_CHOICES = WeakKeyDictionary[Timeline, Choice]()  # since admission, planning and the engine all ask


def choose(timeline: Timeline) -> Choice:
    """Return the options that the timeline's request runs with, or raise if they cannot apply."""
    if timeline not in _CHOICES:
        _CHOICES[timeline] = _choose(timeline)
    return _CHOICES[timeline]


def _choose(timeline: Timeline) -> Choice:
    pause_point()
    request = timeline.case.request
    assert isinstance(request, PriceRequest)
    case, technique = timeline.case, request.technique
    too_many_for_sobol = (request.paths or 0) > _MOST_SOBOL_PATHS
    sampler: Sampler = "pseudo"
    if isinstance(technique, Auto):
        offer = chosen_offer(timeline)
        technique, sampler = offer.technique, offer.sampler
    if not table.TECHNIQUES[technique.type](case):  # only the refusal has to know which others apply
        require("technique", technique.type, served(table.TECHNIQUES, case), case)
    sampler = request.sampler or ("pseudo" if too_many_for_sobol else sampler)
    require("sampler", sampler, table.SAMPLERS[technique.type], technique.type)
    if sampler == "sobol" and too_many_for_sobol:
        message = f"must be at most {_MOST_SOBOL_PATHS} with sobol, which has no more points"
        raise InvalidRequestError.at("paths", message)
    technique = _with_options(technique, timeline)

    greeks, warnings = request.risks, []
    asks_for_strata = isinstance(request.technique, StructuredDatabase) and request.technique.strata
    if asks_for_strata and not getattr(technique, "strata", None):
        warnings.append("technique.strata has no effect: this estimator does not use strata.")
    return Choice(
        technique=technique,
        sampler=sampler,
        policy=request.policy or _papers_policy(technique, case),
        upper_bound=_upper_bound(request.upper_bound, technique, case),
        greeks=greeks,
        smoothing=_smoothing(technique, case) if greeks else None,
        warnings=warnings,
        has_tables=_has_tables(technique, case),
    )


def _has_tables(technique: Technique, case: Case) -> bool:
    if not (isinstance(technique, ControlVariates) and "martingale" in (technique.controls or ())):
        return False
    return case.is_tabulated_barrier or technique.basis == TABLE


def _upper_bound(asked: str | None, technique: Technique, case: Case) -> str:
    if not case.early:
        allowed = ["none"]
    elif technique.type == "plain":
        allowed = ["none", "nested"]
    else:
        allowed = ["martingale", "none", "nested"]
    if asked:
        require("upper_bound", asked, allowed, f"{technique.type} on {case}")
    return asked or allowed[0]


def smoothest(case: Case) -> ConditionalMonteCarlo | None:
    """Return the conditioning that smooths a payoff's discontinuities, with no controls, or None."""
    return _smoothing(Plain(), case)


def _smoothing(technique: Technique, case: Case) -> ConditionalMonteCarlo | None:
    # A basket's common direction leaves the kink at which its assets change places.
    conditionings = [name for name in served(table.CONDITIONINGS, case) if name != "common_direction"]
    last_step_smooths = case.black_given_factor or case.has(ProductTrait.TERMINAL_SPOT)
    if not conditionings or (conditionings[0] == "last_step" and not last_step_smooths):
        return None
    smooth = ConditionalMonteCarlo(controls=[] if technique.type in ("plain", "sdmc") else None)
    return smooth.model_copy(update=_conditional_options(smooth, case))


def _with_options(technique: Technique, timeline: Timeline) -> Technique:
    case, options = timeline.case, {}
    match technique:
        case ControlVariates():
            options = _control_options(technique, timeline)
        case ConditionalMonteCarlo():
            options = _conditional_options(technique, case)
        case ImportanceSampling():
            options = _tilt_options(technique, case) if case.early else _drift_options(technique, case)
        case NestedConditional():
            options = _nested_options(technique, timeline)
        case StructuredDatabase():
            options = _database_options(technique, case.request.paths)
    return technique.model_copy(update=options)


def _control_options(technique: ControlVariates, timeline: Timeline) -> dict[str, Any]:
    case = timeline.case
    asked = table.usual_controls(case) if technique.controls is None else technique.controls
    controls = _controls(asked, served(table.CONTROLS, case), case)
    if (case.early or case.contract) and not controls:
        raise InvalidRequestError.at("technique.controls", "is empty; use martingale, or the technique plain")
    basis = (
        _one("basis", technique.basis, table.MARTINGALE_BASES, case)
        if technique.basis or case.early
        else None
    )
    if basis == "spline" and not fits_a_tensor_spline(timeline):
        message = f"spline would be too large on {timeline.steps} dates at this tolerance; use auto"
        raise InvalidRequestError.at("technique.basis", message)
    if basis == TABLE:
        check_script_tables(case, timeline.steps)
    return {"controls": controls, "basis": basis}


def _conditional_options(technique: ConditionalMonteCarlo, case: Case) -> dict[str, Any]:
    condition_on = _one("condition_on", technique.condition_on, table.CONDITIONINGS, case) or ""
    allowed = table.conditional_controls(condition_on, case)
    if technique.controls is None:
        return {"condition_on": condition_on, "controls": allowed}
    controls = _controls(technique.controls, allowed, f"conditioning on {condition_on} for {case}")
    return {"condition_on": condition_on, "controls": controls}


def _drift_options(technique: ImportanceSampling, case: Case) -> dict[str, Any]:
    _forbid(technique, ("basis",), "is for early exercise; a European-style product takes drift")
    drift = "auto" if technique.drift is None else technique.drift
    if isinstance(drift, str):
        require("technique.drift", drift, served(table.DRIFTS, case), case)
    if drift == "adaptive" and technique.control == "unweighted":
        raise InvalidRequestError.at("technique.control", "must be weighted or none for an adaptive drift")
    if case.contract:
        require("technique.control", technique.control or "none", ["none"], case)
    averages = case.has(ProductTrait.POSITIVE_SUM) or case.has(ProductTrait.AVERAGE_STRIKE)
    has_close_proxy = averages and not case.black_given_factor
    return {"drift": drift, "control": technique.control or ("weighted" if has_close_proxy else "none")}


def _tilt_options(technique: ImportanceSampling, case: Case) -> dict[str, Any]:
    _forbid(technique, ("drift", "control"), "is for European-style products; early exercise takes basis")
    return {"basis": _one("basis", technique.basis, table.TILT_BASES, case)}


def _database_options(technique: StructuredDatabase, paths: int | None) -> dict[str, Any]:
    if technique.estimator in ("crude", "ucv", "dbc"):
        return {"strata": None}
    if paths is None:
        return {"strata": technique.strata or DEFAULT_STRATA}
    if technique.strata and paths < 2 * technique.strata:
        raise InvalidRequestError.at(
            "paths", f"must be at least {2 * technique.strata}: two for each stratum"
        )
    return {"strata": technique.strata or min(DEFAULT_STRATA, max(paths // _PATHS_PER_STRATUM, 1))}


def _nested_options(technique: NestedConditional, timeline: Timeline) -> dict[str, Any]:
    if timeline.case.contract:
        _forbid(technique, ("mesh_paths",), "is for calls and puts; a script's ladder is of regressions")
        if timeline.case.request.named_policies and technique.scheme == "multilevel":
            raise InvalidRequestError.at("policy", "can only be quasi_control's cheap regression")
        return {"scheme": technique.scheme or "quasi_control"}
    sizes = technique.mesh_paths
    scheme = technique.scheme or ("multilevel" if isinstance(sizes, list) else "quasi_control")
    for policy in timeline.case.request.named_policies.values():
        if policy.type == "mesh" or scheme == "multilevel":
            message = "can only be quasi_control's cheap regression; technique.mesh_paths sets the mesh"
            raise InvalidRequestError.at("policy", message)
    sizes = sizes or mesh_paths(timeline.case, timeline.exercisable.size)
    if scheme == "multilevel" and isinstance(sizes, int):
        if sizes < _LEAST_TOP_MESH:
            message = f"must be at least {_LEAST_TOP_MESH}, or a list, for multilevel"
            raise InvalidRequestError.at("technique.mesh_paths", message)
        sizes = sorted({max(sizes // _LEVEL_RATIO**below, _LEAST_MESH) for below in range(_LEVELS)})
    return {"scheme": scheme, "mesh_paths": sizes}


def _one(option: str, asked: str | None, rules: dict[str, table.Rule], case: Case) -> str | None:
    """Return the option as asked, which must apply, or else the first that applies, or None."""
    if asked is None:
        return next((name for name, rule in rules.items() if rule(case)), None)
    require(f"technique.{option}", asked, served(rules, case), case)
    return asked


def _controls(asked: list[Any], allowed: list[str], subject: object) -> list[str]:
    for name in asked:
        require("technique.controls", name, allowed, subject)
    return asked


def _forbid(technique: Spec, options: tuple[str, ...], reason: str) -> None:
    for option in options:
        if getattr(technique, option) is not None:
            raise InvalidRequestError.at(f"technique.{option}", reason)


def _papers_policy(technique: Technique, case: Case) -> ExercisePolicy | None:
    """Return the policy that Juneja and Kalra paired with the technique's value basis, if it is theirs."""
    basis = technique.basis if isinstance(technique, ControlVariates | ImportanceSampling) else None
    if basis not in PAPERS_BASES:
        return None
    if basis == "gaussian":
        paired = "gaussian"
    else:
        paired = "andersen_broadie" if case.has(ProductTrait.ON_MAXIMUM) else "polynomial"
    return ExercisePolicy.model_validate({"type": "longstaff_schwartz", "basis": paired})
