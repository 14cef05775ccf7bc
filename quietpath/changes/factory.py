"""From a contract in its base market to the valuation that takes its changes."""

from quietpath.api.requests import PositionRequest, PriceRequest
from quietpath.api.techniques import Auto
from quietpath.artifacts.session import Artifacts
from quietpath.changes.change import BaseValuation
from quietpath.changes.early_exercise import EarlyBase
from quietpath.changes.european import EuropeanBase
from quietpath.changes.shocked_strategy import StrategyMover, TrainAfresh
from quietpath.estimators.deterministic import BestDate, BestTime
from quietpath.estimators.factory import Builds, builds_of
from quietpath.exercise.bermudan_option import stopping_problem
from quietpath.exercise.shocked_policy import MovablePolicy
from quietpath.exercise.training import Trainer
from quietpath.planning.choice import Choice
from quietpath.problem import Problem


def base_valuation(
    problem: Problem, choice: Choice, artifacts: Artifacts, train_afresh: TrainAfresh
) -> BaseValuation:
    """Return the contract's valuation in its base market, with any training done.

    `train_afresh` is called for a shocked market in which the moved exercise policy would lose too much.
    """
    request, case = problem.request, problem.case
    assert isinstance(request, PriceRequest)
    for_a_reply = not isinstance(request, PositionRequest)
    if not case.early:
        builds = builds_of(problem, choice, artifacts)
        return EuropeanBase(problem, choice, builds, isinstance(request.technique, Auto), for_a_reply)
    if problem.deterministic:
        best = BestTime if case.style == "american" else BestDate
        return EuropeanBase(problem, choice, Builds(best, None), is_auto=False)
    date_sets = range(1 + len(problem.timeline.coarser))
    trainers = [Trainer(stopping_problem(problem, thinning), artifacts) for thinning in date_sets]
    movers = [StrategyMover(MovablePolicy(each.value_function), train_afresh) for each in trainers]
    return EarlyBase(movers, choice, for_a_reply)
