"""Early exercise when nothing is random: the best date is known today."""

import numpy as np

from quietpath.estimators.estimator import UpperBound
from quietpath.estimators.european import EuropeanEstimator
from quietpath.exercise.bermudan_option import stopping_problem
from quietpath.numerics.arrays import Cube
from quietpath.numerics.estimates import measure
from quietpath.numerics.moments import Tally
from quietpath.planning.choice import Choice
from quietpath.problem import Problem
from quietpath.techniques.pricer import Pricer, Sample


class Foresight(Pricer):
    closed_form = True
    differentiable = False

    def sample(self, draws: Cube) -> Sample:
        bermudan = stopping_problem(self.problem)
        trajectory = bermudan.simulate(np.zeros((*draws.shape[:2], 1)))
        best = np.max(bermudan.rewards(trajectory)[bermudan.allowed])
        return Sample(np.full((1, draws.shape[2]), best))


class DeterministicExercise(EuropeanEstimator):
    def __init__(self, problem: Problem, choice: Choice) -> None:
        super().__init__(problem, choice, Foresight)
        self.bound = choice.upper_bound

    def upper_bound(self, tally: Tally) -> UpperBound | None:
        contract = f"bermudan with {self.problem.timeline.exercisable.size} exercise dates"
        return None if self.bound == "none" else UpperBound(measure(tally["price"]), self.bound, contract)
