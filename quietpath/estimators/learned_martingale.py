"""`cv` for a scripted contract: Y - beta M, where M is a martingale that a regression has learned.

Backwards in time, the hedged future cash flows are regressed on functions of the state times one-period
claims of known mean (exercise/bases/levels.py). It is Juneja and Kalra's (2009) control, for a contract with
no decision in it. M has mean zero whatever its coefficients, so they are cached, and lent to nearby requests.
"""

import numpy as np

from quietpath.artifacts.session import Artifacts
from quietpath.exercise.dual.martingale_bound import Martingale, accumulate
from quietpath.exercise.scripted_stopping import ScriptedStopping
from quietpath.exercise.training import Trainer
from quietpath.numerics.arrays import Cube
from quietpath.problem import Problem
from quietpath.techniques.pricer import Build, Pricer, Sample


class Hedged(Pricer):
    differentiable = sweeps = False
    errs_in_tails = True  # beyond the paths that it was fitted on

    def __init__(self, problem: Problem, martingale: Martingale) -> None:
        super().__init__(problem)
        self.contract = ScriptedStopping(problem)
        self.martingale, self.names = martingale.on(self.contract), ["martingale"]
        self.cost = 1 + self.contract.last * martingale.cost / problem.path_cost

    def sample(self, draws: Cube) -> Sample:
        trajectory = self.contract.simulate(draws)
        payoff, hedge = self.contract.rewards(trajectory)[-1], accumulate(self.martingale, trajectory)[-1]
        return Sample(np.array([payoff, hedge]), payoff**2)


def hedged(problem: Problem, artifacts: Artifacts) -> Build:
    martingale = Trainer(ScriptedStopping(problem), artifacts).value_function
    return lambda grid: Hedged(grid, martingale)
