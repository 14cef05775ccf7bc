"""From a request's technique to its estimator."""

from functools import partial
from typing import NamedTuple

from quietpath.api import techniques
from quietpath.api.requests import MANY_OUTPUTS, CompareRequest
from quietpath.api.traits import ProductTrait
from quietpath.artifacts.session import Artifacts
from quietpath.estimators.anchored_database import AnchoredDatabase, PriceAlone
from quietpath.estimators.deterministic import DeterministicExercise
from quietpath.estimators.early_exercise import EarlyExercise
from quietpath.estimators.estimator import Estimator
from quietpath.estimators.european import EuropeanEstimator
from quietpath.estimators.importance_sampling import Drifted, ImportanceSampled
from quietpath.estimators.learned_martingale import hedged
from quietpath.estimators.multilevel import Multilevel
from quietpath.estimators.policy_comparison import Comparison
from quietpath.estimators.structured_database import DatabaseEstimator
from quietpath.exercise.bermudan_option import stopping_problem
from quietpath.exercise.nested.inner_simulation import InnerSimulation
from quietpath.exercise.strategy import Strategy
from quietpath.exercise.training import Trainer
from quietpath.planning.barrier_tables import TABLE
from quietpath.planning.case import Case
from quietpath.planning.choice import Choice, choose
from quietpath.problem import Problem
from quietpath.techniques.barrier_spline import spline_hedged
from quietpath.techniques.barrier_table import table_hedged
from quietpath.techniques.conditional.common_direction import CommonDirection
from quietpath.techniques.conditional.curran import Curran
from quietpath.techniques.conditional.last_step import LastStep
from quietpath.techniques.conditional.mixing import Mixing
from quietpath.techniques.conditional.preintegration.pricer import preintegrated
from quietpath.techniques.conditional.script_survival import ScriptSurvival
from quietpath.techniques.conditional.survival import Survival
from quietpath.techniques.control_variates import Controlled
from quietpath.techniques.pricer import MARTINGALE, Build, ClosedForm, PayoffsAlone, Pricer
from quietpath.validity import check_greeks, check_promises


class Builds(NamedTuple):
    build: Build  # the technique's own pricer
    conditional: Build | None  # one that is smooth in the spot, for the Greeks


def build_estimator(problem: Problem, artifacts: Artifacts, run: PriceAlone, shares_draws: bool) -> Estimator:
    """Return the estimator for the problem's request, with any training done.

    Only `sdmc` needs `run`, for the price at its database's own parameters.
    """
    check_promises(problem)
    if isinstance(problem.request, CompareRequest):
        return Comparison(problem, problem.request, artifacts)
    choice = choose(problem.timeline)
    check_greeks(problem, choice.greeks)
    if problem.case.early:
        if problem.deterministic:
            return DeterministicExercise(problem, choice)
        return _early_exercise(problem, choice, artifacts)
    build, conditional = builds_of(problem, choice, artifacts)
    if isinstance(build, Drifted):
        return ImportanceSampled(problem, choice, build)
    if isinstance(choice.technique, techniques.StructuredDatabase) and not problem.deterministic:
        if choice.technique.estimator == "auto":
            return AnchoredDatabase(problem, choice, conditional, artifacts, run)
        return DatabaseEstimator(problem, choice, conditional, artifacts)
    if build is Pricer and not (choice.greeks or shares_draws):
        build = PayoffsAlone
    return EuropeanEstimator(problem, choice, build, conditional, shares_draws)


def builds_of(problem: Problem, choice: Choice, artifacts: Artifacts) -> Builds:
    """Return the builders of a European-style product's pricers, with any training done."""
    if problem.deterministic:
        return Builds(Pricer, None)
    conditional = pricer_of(problem, choice.smoothing) if choice.smoothing else None
    match choice.technique:
        case techniques.ImportanceSampling():
            drifted = Drifted(problem, choice, artifacts)
            return Builds(drifted, drifted.conditional)
        case techniques.ControlVariates(controls=list(names), basis=basis) if MARTINGALE in names:
            if problem.case.is_spline_barrier:
                build = spline_hedged(problem, names)
            elif problem.case.is_tabulated_barrier or basis == TABLE:
                build = table_hedged(problem, names, artifacts.checkpoint)
            else:
                return Builds(hedged(problem, artifacts), conditional)
            has_sweep = not MANY_OUTPUTS.isdisjoint(choice.greeks)  # a few are bumps of the hedged estimate
            return Builds(build, conditional if has_sweep else None)
    return Builds(pricer_of(problem, choice.technique), conditional)


def pricer_of(problem: Problem, technique: techniques.Technique) -> Build:
    case = problem.case
    match technique:
        case techniques.ControlVariates(controls=list(names)):
            return ClosedForm if _is_its_own_control(case, names) else partial(Controlled, names=names)
        case techniques.ConditionalMonteCarlo(condition_on="survival") if case.contract:
            return ScriptSurvival
        case techniques.ConditionalMonteCarlo(condition_on="whole_path"):
            return preintegrated
        case techniques.ConditionalMonteCarlo(condition_on="common_direction"):
            return CommonDirection
        case techniques.ConditionalMonteCarlo(condition_on="survival", controls=list(names)):
            return partial(Controlled if case.has(ProductTrait.BREACHED) else Survival, names=names)
        case techniques.ConditionalMonteCarlo(condition_on="last_step", controls=list(names)):
            nothing_is_left = problem.steps == 1 or case.has(ProductTrait.TERMINAL_SPOT)
            return ClosedForm if case.has_closed_form and nothing_is_left else partial(LastStep, names=names)
        case techniques.ConditionalMonteCarlo(controls=list(names)):
            if case.has_closed_form:
                return ClosedForm
            if case.black_given_factor:
                return partial(Mixing, names=names)
            if problem.option.nodes.size:  # or else every fixing is past, and nothing is left to integrate
                return partial(Curran, names=names)
    return Pricer


def _is_its_own_control(case: Case, names: list) -> bool:
    is_european = "european" in names and case.has(ProductTrait.VANILLA_PAYOFF)
    return case.has_closed_form and (is_european or "geometric" in names)


def _early_exercise(problem: Problem, choice: Choice, artifacts: Artifacts) -> Estimator:
    def strategy(trainer: Trainer) -> Strategy:
        policy = trainer.policy(choice.policy)
        match choice.technique:
            case techniques.ControlVariates(basis=str(basis)):
                return Strategy(trainer.bermudan, policy, trainer.martingale(basis, policy, choice.policy))
            case techniques.ImportanceSampling(basis=str(basis)):
                return Strategy(trainer.bermudan, policy, tilt=trainer.tilt(basis, policy, choice.policy))
        return Strategy(trainer.bermudan, policy)

    date_sets = range(1 + len(problem.timeline.coarser))
    trainers = [Trainer(stopping_problem(problem, thinning), artifacts) for thinning in date_sets]
    if isinstance(choice.technique, techniques.NestedConditional):
        return Multilevel(choice, trainers)
    strategies, trainer, inner = [strategy(each) for each in trainers], trainers[0], None
    if choice.upper_bound == "nested":
        policy = strategies[0].policy
        inner = InnerSimulation(trainer.bermudan, policy, trainer.martingale("auto", policy, choice.policy))
    return EarlyExercise(choice, strategies, inner, None if choice.policy else trainer.default_strategy)
