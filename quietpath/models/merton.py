"""Merton's jump diffusion: geometric Brownian motion, with the lognormal jumps of jumps.py.

Given the number N of jumps in a step of length h, the step is exact:

    log S' = log S + (r - q) h - sigma^2 h / 2 - intensity h (g - 1) + N mu + sqrt(sigma^2 h + N delta^2) Z
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from quietpath.api.models.merton import Merton
from quietpath.models.conditionally_gaussian import GaussianPaths, IndependentIncrements, NormalMixture
from quietpath.models.jumps import JumpModel, likely_counts, with_jumps
from quietpath.models.paths import DrawLayout
from quietpath.models.step import Draws, State, Step, Terms
from quietpath.numerics.arrays import Array, Indices, Matrix, Vector
from quietpath.numerics.functions import TINY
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

    # For the tables of a continuous barrier. A step's move is standardised given its number of jumps.

    def count_probabilities(self, most: int) -> Matrix:
        """Return the probabilities, [step, number of jumps]. The last is that of `most` or more."""
        return -np.diff(special.pdtrc(np.arange(most), self.drawn), prepend=1.0, append=0.0)

    def _loadings(self, steps: slice | int, counts: Array) -> tuple[Array, Array]:
        """Return the standardised move's loadings on the diffusion's draw and on that of the jumps' size.

        They ignore any bump. The size's bits time the jumps, which would otherwise all change with it.
        """
        [volatility] = self.case.base.market.volatilities
        diffusion = np.maximum(np.diff(volatility.integral(self.timeline.times, power=2)), 0.0)[steps, None]
        of_jumps = self.jump_variance * counts
        jumps_share = of_jumps / (of_jumps + diffusion + TINY)
        return np.sqrt(1 - jumps_share), np.sqrt(jumps_share)

    def draws_giving(self, step: int, counts: Indices, moves: Vector, rows: int) -> Matrix:
        """Return the likeliest draws, [row, point], that give the step these numbers of jumps and moves."""
        draws, (on_diffusion, on_size) = np.zeros((rows, moves.size)), self._loadings(step, counts)
        draws[0], draws[self.layout.row("size")] = on_diffusion * moves, on_size * moves
        beyond = special.pdtrc(np.arange(counts.max() + 1), self.drawn[step])
        mid_tails = (beyond + np.append(1.0, beyond[:-1])) / 2  # the middle of each count's cell
        draws[self.layout.row("count")] = -special.ndtri(np.maximum(mid_tails, TINY))[counts]
        return draws

    def counts_and_moves(self, paths: GaussianPaths) -> tuple[Matrix, Matrix]:
        """Return each step's number of jumps and its standardised move, [step, path]."""
        counts = paths.step_draws["count"][:, 0]
        on_diffusion, on_size = self._loadings(paths.steps, counts)
        return counts, on_diffusion * paths.draws[:, 0] + on_size * paths.draws[:, self.layout.row("size")]

    def mixture(self, weights: Vector, by_period: Callable[[Array], Array]) -> NormalMixture:
        [power], expected = weights, by_period(self.expected)
        growth = np.exp(power * self.jump_mean + power**2 * self.jump_variance / 2)
        counts = likely_counts(expected[:, 0], growth)
        probabilities = np.exp(special.xlogy(counts, expected) - expected - special.gammaln(counts + 1))
        means = by_period(self.carry - self.diffusion / 2 - self.compensator) + counts * self.jump_mean
        variances = by_period(self.diffusion) + counts * self.jump_variance
        return NormalMixture(probabilities, power * means, power**2 * variances)
