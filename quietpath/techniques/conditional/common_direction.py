"""Integrate the direction in which all the spots move together (models/common_direction.py).

Given the rest, the best or the worst weighted spot is a lognormal. So an option on it has Black's price.
"""

import numpy as np

from quietpath.models.common_direction import last_common_move
from quietpath.numerics.arrays import Cube
from quietpath.techniques.pricer import Pricer, Sample


class CommonDirection(Pricer):
    cost = 1.6
    smooth = kinked = True  # which asset leads is still sampled
    differentiable = False

    def sample(self, draws: Cube) -> Sample:
        option, paths = self.problem.option, self.problem.diffusion.simulate(draws)
        if (move := last_common_move(paths)) is None:
            return Sample(option.payoff(paths)[None])
        forward = option.underlying.on(paths) * np.exp(move.sigma * (move.sigma / 2 - move.z))
        return Sample((paths.discount * option.closed_form(forward, option.strike.known, move.sigma))[None])
