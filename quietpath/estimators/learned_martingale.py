"""`cv` for a scripted contract: Y - beta M, where M is a martingale that a regression has learned.

Backwards in time, the hedged future cash flows are regressed on functions of the state times one-period
claims of known mean (exercise/bases/levels.py). It is Juneja and Kalra's (2009) control, for a contract with
no decision in it. M has mean zero whatever its coefficients, so they are cached, and lent to nearby requests.
"""

from functools import cached_property

import numpy as np

from quietpath.artifacts.session import Artifacts
from quietpath.exercise.policies.longstaff_schwartz import Regression
from quietpath.exercise.scripted_stopping import ScriptedStopping
from quietpath.exercise.strategy import Outcome, Strategy
from quietpath.exercise.training import Trainer
from quietpath.models.adjoint import Gradient
from quietpath.numerics.arrays import Cube
from quietpath.problem import Problem
from quietpath.risk.frozen_exercise import FrozenExercise
from quietpath.techniques.pricer import MARTINGALE, Build, Pricer, Sample, Seeds

_TRAJECTORY_COST = 2.5  # counted, in plain paths: it keeps each period's state, and a proxy's beside it


class Hedged(Pricer):
    errs_in_tails = True  # beyond the paths that it was fitted on

    def __init__(self, problem: Problem, fit: Regression) -> None:
        super().__init__(problem)
        self.contract = ScriptedStopping(problem)
        self.martingale = fit.on(self.contract)
        self.names = [MARTINGALE]
        self.cost = _TRAJECTORY_COST + self.contract.last * fit.cost / problem.path_cost

    @property
    def block_paths(self) -> int:
        return self.problem.regression_block_paths

    @cached_property
    def _held(self) -> FrozenExercise:
        return FrozenExercise(Strategy(self.contract, self.martingale, self.martingale))

    def sample(self, draws: Cube) -> Sample:
        trajectory = self.contract.simulate(draws)
        increments = self.martingale.increments(trajectory)
        payoff, hedge = self.contract.rewards(trajectory)[-1], trajectory.accumulated(increments)[-1]

        def pull_back(seeds: Seeds, gradient: Gradient) -> None:
            at_maturity, hedged = np.full(payoff.size, self.contract.last), payoff - hedge
            outcome = Outcome(
                draws, None, at_maturity, payoff, hedged, hedged, payoff**2, trajectory, increments
            )
            self._held.pull_back(outcome, seeds, gradient)

        return Sample(np.array([payoff, hedge]), payoff**2, pull_back=pull_back)


def hedged(problem: Problem, artifacts: Artifacts) -> Build:
    fit = Trainer(ScriptedStopping(problem), artifacts).value_function
    assert isinstance(fit, Regression)
    return lambda grid: Hedged(grid, fit)
