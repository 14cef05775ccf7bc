"""Bates's (1996) model: Heston's (heston.py), with independent lognormal jumps (jumps.py).

    dS / S = (r - q - intensity (g - 1)) dt + sqrt(v) dB + (exp(Y) - 1) dN

Given the variance's path and the numbers of jumps, the log spot's steps are normal.
"""

from quietpath.api.models.bates import Bates
from quietpath.models.heston import HestonModel, heston_step
from quietpath.models.jumps import JumpModel, with_jumps
from quietpath.models.step import Draws, State, Step, Terms
from quietpath.numerics.arrays import Matrix
from quietpath.planning.implementations import implements


@implements(Bates)
class BatesModel(JumpModel, HestonModel):
    @staticmethod
    def step(state: State, draws: Draws, terms: Terms) -> Step:
        return with_jumps(heston_step(state, draws, terms), draws, terms)

    def variance_given(self, steps: slice, state: Matrix) -> Matrix:
        return (
            super().variance_given(steps, state) + self.spec.yearly_jump_variance * self.lengths[steps].sum()
        )
