"""Merton's jump diffusion: geometric Brownian motion, with the lognormal jumps of jumps.py.

Given the number N of jumps in a step of length h, the step is exact:

    log S' = log S + (r - q) h - sigma^2 h / 2 - intensity h (g - 1) + N mu + sqrt(sigma^2 h + N delta^2) Z
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from quietpath.api.models.merton import Merton
from quietpath.models.conditionally_gaussian import IndependentIncrements, NormalMixture
from quietpath.models.jumps import JumpModel, likely_counts, with_jumps
from quietpath.models.paths import DrawLayout
from quietpath.models.step import Draws, State, Step, Terms
from quietpath.numerics.arrays import Array, Vector
from quietpath.planning.implementations import implements


@implements(Merton)
class MertonModel(JumpModel, IndependentIncrements):
    layout = DrawLayout(spots=1)
    step_cost = 4.0

    @staticmethod
    def step(state: State, draws: Draws, terms: Terms) -> Step:
        return with_jumps(Step(terms.mean, terms.deviation), draws, terms)

    def step_terms(self) -> dict[str, Array | float]:
        diffusion = {"mean": self.carry - self.diffusion / 2, "deviation": np.sqrt(self.diffusion)}
        return super().step_terms() | diffusion

    def mixture(self, weights: Vector, by_period: Callable[[Array], Array]) -> NormalMixture:
        [power], expected = weights, by_period(self.expected)
        growth = np.exp(power * self.jump_mean + power**2 * self.jump_variance / 2)
        counts = likely_counts(expected[:, 0], growth)
        probabilities = np.exp(special.xlogy(counts, expected) - expected - special.gammaln(counts + 1))
        means = by_period(self.carry - self.diffusion / 2 - self.compensator) + counts * self.jump_mean
        variances = by_period(self.diffusion) + counts * self.jump_variance
        return NormalMixture(probabilities, power * means, power**2 * variances)
