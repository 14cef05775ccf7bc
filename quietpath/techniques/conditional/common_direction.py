"""Integrate the direction in which all the spots move together (models/common_direction.py).

Given the rest, the best or the worst weighted spot is a lognormal. So an option on it has Black's price.
"""

import numpy as np

from quietpath.models.adjoint import Adjoint, Gradient
from quietpath.models.common_direction import CommonMoves, common_steps, last_common_move
from quietpath.models.conditionally_gaussian import GaussianPaths
from quietpath.numerics.arrays import Cube
from quietpath.problem import Problem
from quietpath.techniques.pricer import ESTIMATE, Pricer, Sample, Seeds


class CommonDirection(Pricer):
    cost = 1.6
    smooth = kinked = True  # which asset leads is still sampled
    differentiable = False

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.sweeps = problem.case.conditionally_gaussian and not problem.case.pays_cash

    def sample(self, draws: Cube) -> Sample:
        option, paths = self.problem.option, self.problem.diffusion.simulate(draws)
        if (move := last_common_move(paths)) is None:
            return Sample(option.payoff(paths)[None])
        forward = option.underlying.on(paths) * np.exp(move.sigma * (move.sigma / 2 - move.z))
        value = paths.discount * option.closed_form(forward, option.strike.known, move.sigma)

        def pull_back(seeds: Seeds, gradient: Gradient) -> None:
            assert isinstance(paths, GaussianPaths)
            adjoint, weights = Adjoint(paths, gradient), seeds[ESTIMATE] * paths.discount
            adjoint.pay(option.maturity, seeds[ESTIMATE] * value)
            slopes = option.closed_form_slopes(forward, option.strike.known, move.sigma)
            in_log, _, in_sigma = weights * slopes
            option.underlying.pull_back(in_log / option.underlying.on(paths), adjoint)
            sigma_bar, z_bar = in_sigma + in_log * (move.sigma - move.z), -in_log * move.sigma
            steps = common_steps(paths.model, paths.steps)
            assert steps
            CommonMoves(paths, [steps]).pull_back(sigma_bar[None], z_bar[None], adjoint)
            adjoint.sweep()

        return Sample(value[None], pull_back=pull_back)
