"""From a request's technique to its estimator."""

from functools import partial

from quietpath.artifacts.session import Artifacts
from quietpath.exercise.bermudan import Bermudan
from quietpath.exercise.branching import Brancher
from quietpath.exercise.strategy import Strategy
from quietpath.exercise.training import Trainer
from quietpath.problem import Problem
from quietpath.products.barrier import Knock
from quietpath.spec import techniques
from quietpath.spec.capabilities import Case
from quietpath.spec.choosing import Choice, choose
from quietpath.spec.requests import CompareRequest, PriceRequest
from quietpath.techniques.base import Estimator
from quietpath.techniques.certain import Certain
from quietpath.techniques.conditional.geometric import GeometricDirection
from quietpath.techniques.conditional.last_step import LastStep
from quietpath.techniques.conditional.mixing import Mixing
from quietpath.techniques.conditional.survival import Survival
from quietpath.techniques.control_variates import Controlled
from quietpath.techniques.early import EarlyExercise
from quietpath.techniques.european import European
from quietpath.techniques.importance.estimator import ImportanceSampled
from quietpath.techniques.nested.compare import Comparison
from quietpath.techniques.nested.ladder import Ladder
from quietpath.techniques.pricers import Build, ClosedForm, Pricer
from quietpath.techniques.sampling import SAMPLERS
from quietpath.techniques.sdmc.estimator import StructuredDatabase


def build_estimator(problem: Problem, artifacts: Artifacts) -> Estimator:
    if isinstance(problem.request, CompareRequest):
        return Comparison(problem, problem.request, artifacts)
    assert isinstance(problem.request, PriceRequest)
    choice = choose(problem.request, problem.timeline)
    if problem.request.product.style != "european":
        return (
            Certain(problem, choice) if problem.deterministic else _early_exercise(problem, choice, artifacts)
        )
    if problem.deterministic:
        return European(problem, choice, Pricer)
    conditional = _pricer(problem, choice.smoothing) if choice.smoothing else None
    match choice.technique:
        case techniques.ImportanceSampling():
            return ImportanceSampled(problem, choice, conditional, artifacts)
        case techniques.StructuredDatabase():
            return StructuredDatabase(problem, choice, conditional, artifacts)
    return European(problem, choice, _pricer(problem, choice.technique), conditional)


def _pricer(problem: Problem, technique: techniques.Technique) -> Build:
    product, model = problem.product, problem.model
    lognormal = Case(problem.request, problem.timeline).lognormal
    solvable = lognormal and model.gaussian and not model.pays_cash
    match technique:
        case techniques.ControlVariates(controls=list(names)):
            own = {"vanilla": "european", "asian": "geometric", "basket": "geometric"}.get(
                problem.request.product.type
            )
            return ClosedForm if solvable and own in names else partial(Controlled, names=names)
        case techniques.ConditionalMonteCarlo(condition_on="survival", controls=list(names)):
            return partial(Survival if isinstance(product, Knock) else Controlled, names=names)
        case techniques.ConditionalMonteCarlo(condition_on="last_step", controls=list(names)):
            return ClosedForm if solvable and problem.steps == 1 else partial(LastStep, names=names)
        case techniques.ConditionalMonteCarlo(controls=list(names)):
            if not lognormal and product.level.nodes.size:
                return partial(GeometricDirection, names=names)
            return ClosedForm if solvable else partial(Mixing, names=names) if lognormal else Pricer
    return Pricer


def _early_exercise(problem: Problem, choice: Choice, artifacts: Artifacts) -> Estimator:
    def strategy(trainer: Trainer) -> Strategy:
        policy = trainer.policy(choice.policy)
        match choice.technique:
            case techniques.ControlVariates(basis=str(basis)):
                return Strategy(trainer.bermudan, policy, trainer.martingale(basis, policy, choice.policy))
            case techniques.ImportanceSampling(basis=str(basis)):
                return Strategy(trainer.bermudan, policy, tilt=trainer.tilt(basis, policy, choice.policy))
        return Strategy(trainer.bermudan, policy)

    date_sets = (False, True) if problem.request.product.style == "american" else (False,)
    trainers = [Trainer(Bermudan(problem, coarse), artifacts) for coarse in date_sets]
    if isinstance(choice.technique, techniques.NestedConditional):
        return Ladder(choice, trainers)
    strategies, brancher = [strategy(trainer) for trainer in trainers], None
    if choice.upper_bound == "nested":
        policy = strategies[0].policy
        brancher = Brancher(
            trainers[0].bermudan, policy, trainers[0].martingale("auto", policy, choice.policy)
        )
    return EarlyExercise(choice, SAMPLERS[choice.sampler](problem), strategies, brancher)
