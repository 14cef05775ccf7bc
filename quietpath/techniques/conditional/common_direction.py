"""Integrate the direction in which all the spots move together (models/common_direction.py).

Given the rest, the best or the worst weighted spot is a lognormal. So an option on it has Black's price.
"""

import numpy as np

from quietpath.models.adjoint import Adjoint, Gradient
from quietpath.models.common_direction import last_common_move
from quietpath.models.diffusion import DiffusionPaths
from quietpath.numerics.arrays import Cube, Vector
from quietpath.problem import Problem
from quietpath.techniques.pricer import ESTIMATE, Pricer, Sample, Seeds


class CommonDirection(Pricer):
    cost = 1.6
    smooth = kinked = True  # which asset leads is still sampled

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.sweeps = problem.case.conditionally_gaussian and not problem.case.pays_cash

    def _value(self, paths: DiffusionPaths) -> Vector:
        option = self.problem.option
        if (move := last_common_move(paths)) is None:
            return option.payoff(paths)
        forward = option.underlying.on(paths) * np.exp(move.sigma * (0.5 * move.sigma - move.z))
        return paths.discount * option.closed_form(forward, option.strike.known, move.sigma)

    def sample(self, draws: Cube) -> Sample:
        paths = self.problem.diffusion.simulate(draws)

        def pull_back(seeds: Seeds, gradient: Gradient) -> None:
            adjoint = Adjoint(paths, gradient)
            adjoint.seed(self._value(adjoint.taped), seeds[ESTIMATE])
            adjoint.sweep()

        return Sample(self._value(paths)[None], pull_back=pull_back)
