"""From a request's technique to its estimator."""

from functools import partial

from quietpath.artifacts.session import Artifacts
from quietpath.exercise.bermudan import Bermudan
from quietpath.exercise.branching import Brancher
from quietpath.exercise.strategy import Strategy
from quietpath.exercise.training import Trainer
from quietpath.problem import Problem
from quietpath.spec import techniques
from quietpath.spec.choosing import Choice, choose
from quietpath.spec.requests import PriceRequest
from quietpath.techniques.base import Estimator
from quietpath.techniques.certain import Certain
from quietpath.techniques.control_variates import Controlled
from quietpath.techniques.early import EarlyExercise
from quietpath.techniques.european import European
from quietpath.techniques.pricers import Pricer
from quietpath.techniques.sampling import SAMPLERS, Pseudo


def build_estimator(problem: Problem, artifacts: Artifacts) -> Estimator:
    assert isinstance(problem.request, PriceRequest)
    choice = choose(problem.request, problem.timeline)
    sampler = SAMPLERS[choice.sampler](problem)
    if problem.request.product.style == "european":
        return _european(problem, choice, sampler, artifacts)
    if problem.deterministic:
        return Certain(problem, choice.reported, sampler, choice.upper_bound)
    return _early_exercise(problem, choice, sampler, artifacts)


def _european(problem: Problem, choice: Choice, sampler: Pseudo, artifacts: Artifacts) -> Estimator:
    match choice.technique:
        case techniques.ControlVariates(controls=list(names)):
            return European(problem, choice.reported, sampler, partial(Controlled, names=names))
    return European(problem, choice.reported, sampler, Pricer)


def _early_exercise(problem: Problem, choice: Choice, sampler: Pseudo, artifacts: Artifacts) -> Estimator:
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
    strategies, brancher = [strategy(trainer) for trainer in trainers], None
    if choice.upper_bound == "nested":
        policy = strategies[0].policy
        brancher = Brancher(
            trainers[0].bermudan, policy, trainers[0].martingale("auto", policy, choice.policy)
        )
    return EarlyExercise(choice.reported, sampler, strategies, choice.upper_bound, brancher)
