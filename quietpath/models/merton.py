"""Merton's jump diffusion, stepped exactly: given the number of jumps, a step of the log spot is normal."""

from collections.abc import Callable

import numpy as np
from scipy import special

from quietpath.models.base import Law, Model, Shift
from quietpath.numerics.arrays import Array, Cube, Matrix, Vector
from quietpath.numerics.jit import kernel
from quietpath.spec.market import Market
from quietpath.spec.models import Merton as MertonSpec
from quietpath.spec.timeline import Timeline


@kernel
def _count_jumps(draws: Cube, thresholds: Matrix, counts: Matrix) -> None:
    for step in range(len(counts)):
        z, count = draws[step, draws.shape[1] - 1], counts[step]
        for threshold in thresholds[step]:
            for p in range(count.size):
                count[p] += 1.0 if z[p] > threshold else 0.0


def _likely_counts(expected: Vector, growth: float = 1.0) -> Matrix:
    """Consecutive counts, [step, count], outside which a Poisson variable falls once in 1e14.

    With `growth`, the same when each jump is weighted by that factor.
    """
    least = expected * min(growth, 1)
    first = np.floor(np.maximum(least - 8 * np.sqrt(least), 0))
    most = expected * max(growth, 1)
    width = 1
    while special.pdtrc(first + width - 1, most).max(initial=0) > 1e-14:
        width += 1 + width // 8
    return first[:, None] + np.arange(width)


class Merton(Model):
    jumps = True

    def __init__(self, market: Market, timeline: Timeline, scale: float, shift: Shift) -> None:
        super().__init__(market, timeline, scale, shift)
        spec = market.spec
        assert isinstance(spec, MertonSpec)
        self.jump_mean, self.jump_variance = spec.jump_mean, spec.jump_volatility**2
        self.growth = np.exp(self.jump_mean + self.jump_variance / 2)
        self.expected = spec.jump_intensity * self.lengths[:, None]  # jumps, [step, 1]
        self.diffusion = self.variance
        self.variance = self.diffusion + self.expected * (self.jump_mean**2 + self.jump_variance)
        self.drift = self.carry - self.diffusion / 2 - self.expected * (self.growth - 1)
        self.counts = _likely_counts(self.expected[:, 0])
        self.thresholds = -special.ndtri(special.pdtrc(self.counts[:, :-1], self.expected))
        # A Brownian bridge must know the diffusion apart from the jumps, so their sizes are drawn too.
        self.draws_sizes = timeline.continuous
        self.exact_steps = not (self.draws_sizes and spec.jump_intensity)
        self.factors = 2 + self.draws_sizes
        self.spot_loading = np.eye(self.factors)[0]
        self.step_cost = 14 + self.counts.shape[1] / 4

    def law(self, draws: Cube, steps: slice, factor: Vector | None) -> Law:
        counts = np.repeat(self.counts[steps, :1], draws.shape[2], axis=1)
        _count_jumps(draws, self.thresholds[steps], counts)
        jump, variance = self.jump_mean * counts, self.jump_variance * counts
        if self.draws_sizes:
            jump += np.sqrt(variance) * draws[:, -2]
            variance[:] = 0
        mean, deviation = self.drift[steps] + jump, np.sqrt(variance + self.diffusion[steps])
        surprise = counts - self.expected[steps]
        return Law(
            mean[:, None], deviation[:, None], self.interest[steps, None], surprise=surprise, jump=jump
        )

    def factor_controls(self, law: Law) -> Matrix:
        """The number of jumps less its mean. More would fit the counts seen, and hide those not seen."""
        assert law.surprise is not None
        return law.surprise.sum(axis=0, keepdims=True)

    def mixture(self, weights: Vector, by_period: Callable[[Array], Array]) -> tuple[Matrix, Matrix, Matrix]:
        expected, [power] = by_period(self.expected), weights
        counts = _likely_counts(
            expected[:, 0], np.exp(power * self.jump_mean + power**2 * self.jump_variance / 2)
        )
        chances = np.exp(special.xlogy(counts, expected) - expected - special.gammaln(counts + 1))
        mean = by_period(self.drift) + counts * self.jump_mean
        return chances, power * mean, power**2 * (by_period(self.diffusion) + counts * self.jump_variance)
