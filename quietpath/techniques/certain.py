"""Early exercise when nothing is random: the best date is known today."""

import numpy as np

from quietpath.exercise.bermudan import Bermudan
from quietpath.numerics.arrays import Cube
from quietpath.numerics.estimates import measure
from quietpath.numerics.moments import Tally
from quietpath.problem import Problem
from quietpath.spec.choosing import Choice
from quietpath.techniques.base import UpperBound
from quietpath.techniques.european import European
from quietpath.techniques.pricers import Pricer, Sample


class Foresight(Pricer):
    closed_form = True
    differentiable = False

    def sample(self, draws: Cube) -> Sample:
        bermudan = Bermudan(self.problem)
        trajectory = bermudan.simulate(np.zeros((*draws.shape[:2], 1)))
        best = np.max((trajectory.payoffs * trajectory.to_start)[bermudan.allowed])
        return Sample(np.full((1, draws.shape[2]), best))


class Certain(European):
    def __init__(self, problem: Problem, choice: Choice) -> None:
        super().__init__(problem, choice, Foresight)
        self.bound = choice.upper_bound

    def upper_bound(self, tally: Tally) -> UpperBound | None:
        contract = f"bermudan with {self.problem.timeline.observed.size} exercise dates"
        return None if self.bound == "none" else UpperBound(measure(tally["price"]), self.bound, contract)
