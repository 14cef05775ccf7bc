"""Merton's jump diffusion: geometric Brownian motion, times exp(Y) at each event of a Poisson process.

Y is normal with mean mu and deviation delta, so E[exp(Y)] is g = exp(mu + delta^2 / 2). Given the number
N of jumps in a step of length h, which is Poisson with mean intensity x h, the step is exact:

    log S' = log S + (r - q) h - sigma^2 h / 2 - intensity h (g - 1) + N mu + sqrt(sigma^2 h + N delta^2) Z

N is the Poisson quantile of a normal draw. When a bump takes a step's expected jumps from m to m', a path
would either gain or lose a whole jump, or not change at all. So it keeps its jumps instead, and counts with
the likelihood ratio

    (m' / m)^N exp(-(m' - m))
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy import special

from quietpath.api.models.merton import Merton
from quietpath.models.adjoint import Adjoint, Gradient, Terms
from quietpath.models.conditionally_gaussian import (
    GaussianPaths,
    IndependentIncrements,
    JumpModel,
    NormalMixture,
)
from quietpath.models.jump_bridges import cut_at_jumps, place_in_count
from quietpath.models.law import Law
from quietpath.models.model import Shift
from quietpath.models.paths import DrawLayout
from quietpath.numerics.arrays import Array, Cube, Indices, Matrix, Vector
from quietpath.numerics.functions import BELOW_ONE, TINY, norm_cdf, norm_ppf
from quietpath.numerics.jit import kernel
from quietpath.planning.case import Case
from quietpath.planning.implementations import implements
from quietpath.planning.timeline import Timeline

_NEGLIGIBLE_CHANCE = 1e-14
_USUAL_JUMP_DEVIATIONS = 3
_EARLY_SHARE = 0.25  # of the first jumps that are brought forward; no weight is then above 8 / 7
_NEGLIGIBLE_DEVIATIONS = 8  # below the mean, where a Poisson tail is thinner than a normal one


@kernel
def _count_jumps(draws: Cube, row: int, thresholds: Matrix, counts: Matrix) -> None:
    for step in range(len(counts)):
        z, count = draws[step, row], counts[step]
        for threshold in thresholds[step]:
            for p in range(count.size):
                count[p] += 1.0 if z[p] > threshold else 0.0


@kernel
def _move_counts(draws: Cube, row: int, sampled: Matrix, true: Matrix, total: Vector) -> None:
    """Reads each draw as a count under the `sampled` tails, P(N >= n), and moves it to the same place in that
    count's cell under the `true` ones. Adds the counts to `total`."""
    tail, moved = np.empty(total.size), np.empty(total.size)
    for step in range(len(draws)):
        z = draws[step, row]
        for p in range(z.size):
            tail[p] = norm_cdf(-z[p])
        for n in range(sampled.shape[1] - 1):
            top, bottom, true_bottom = sampled[step, n], sampled[step, n + 1], true[step, n + 1]
            stretch = (true[step, n] - true_bottom) / max(top - bottom, TINY)
            for p in range(z.size):
                inside = tail[p] <= top
                moved[p] = true_bottom + (tail[p] - bottom) * stretch if inside else moved[p]
                total[p] += 1.0 if inside and n > 0 else 0.0
        for p in range(z.size):
            z[p] = -norm_ppf(min(max(moved[p], TINY), BELOW_ONE))


def _poisson_tails(expected: Matrix, times: float) -> tuple[Matrix, Matrix]:
    """P(N >= n) by step and n, at `times` the intensity and at the true one. The last column is zero."""
    counts = np.arange(_likely_counts(times * expected[:, 0]).max())
    ends = np.ones_like(expected), np.zeros_like(expected)
    sampled, true = (
        np.hstack([ends[0], special.pdtrc(counts, mean), ends[1]]) for mean in (times * expected, expected)
    )
    return sampled, true


def _likely_counts(expected: Vector, growth: float = 1.0) -> Matrix:
    """Consecutive counts, [step, count], outside which a Poisson variable has a negligible chance.

    With `growth`, the same when each jump is weighted by that factor.
    """
    least, most = expected * min(growth, 1), expected * max(growth, 1)
    first = np.floor(np.maximum(least - _NEGLIGIBLE_DEVIATIONS * np.sqrt(least), 0))
    width = 1
    while special.pdtrc(first + width - 1, most).max(initial=0) > _NEGLIGIBLE_CHANCE:
        width += 1 + width // 8
    return first[:, None] + np.arange(width)


@implements(Merton)
class MertonModel(IndependentIncrements, JumpModel):
    def __init__(self, case: Case, timeline: Timeline, scale: float, shift: Shift) -> None:
        super().__init__(case, timeline, scale, shift)
        spec: Merton = self.spec
        self.jump_mean, self.jump_variance = spec.jump_mean, spec.jump_volatility**2
        self.jump_reach = abs(spec.jump_mean) + _USUAL_JUMP_DEVIATIONS * spec.jump_volatility
        growth = np.exp(self.jump_mean + self.jump_variance / 2)
        self.expected = spec.jump_intensity * self.lengths[:, None]  # jumps, [step, 1]
        self.expected_jumps = float(self.expected.sum())
        self.diffusion = self.variance
        self.variance = self.diffusion + self.expected * (self.jump_mean**2 + self.jump_variance)
        self.drift = self.carry - self.diffusion / 2 - self.expected * (growth - 1)
        intensity = case.home.model.jump_intensity or spec.jump_intensity  # type: ignore[attr-defined]
        lengths = self.lengths if shift.elapsed else np.diff(timeline.times)
        self.drawn = intensity * lengths[:, None]  # the same before any bump
        self.counts = _likely_counts(self.drawn[:, 0])
        self.thresholds = -special.ndtri(special.pdtrc(self.counts[:, :-1], self.drawn))
        # A Brownian bridge must know the diffusion apart from the jumps, so their sizes are drawn too.
        self.layout = DrawLayout(spots=1, factors=("size", "count") if case.continuous else ("count",))
        self._tails: dict[float, tuple[Matrix, Matrix]] = {}
        self.step_cost = 14 + self.counts.shape[1] / 4

    def law(self, draws: Cube, steps: slice, factors: Matrix) -> Law:
        counts = np.repeat(self.counts[steps, :1], draws.shape[2], axis=1)
        _count_jumps(draws, self.layout.row("count"), self.thresholds[steps], counts)
        jump, variance = self.jump_mean * counts, self.jump_variance * counts
        cut = None
        if "size" in self.layout.factors:
            sizes = draws[:, self.layout.row("size")]
            jump += np.sqrt(variance) * sizes
            variance[:] = 0
            cut = partial(
                cut_at_jumps,
                counts=counts,
                jump=jump,
                delta=self.jump_variance**0.5,
                keys=sizes,
                count_draws=draws[:, self.layout.row("count")],
                tails=self._drawn_tails[steps],
            )
        log_ratio, interest = self._log_ratio(counts, steps), self.interest[steps, None]
        return Law(
            mean=(self.drift[steps] + jump)[:, None],
            deviation=np.sqrt(variance + self.diffusion[steps])[:, None],
            interest=interest if log_ratio is None else interest - log_ratio,
            innovation=counts - self.drawn[steps],
            jump=jump,
            cut_at_jumps=cut,
            log_ratio=log_ratio,
        )

    @property
    def can_be_swept(self) -> bool:
        """A likelihood ratio cannot show jumps that never come, and a bridge cut at jumps has no adjoint."""
        has_steps = self.diffusion[self.lengths > 0].all() and self.expected_jumps > 0
        return bool(has_steps) and not self.case.continuous

    def terms(self) -> Terms:
        by_step = {"drift": self.drift, "diffusion": self.diffusion, "expected": self.expected}
        return super().terms() | by_step | {"jump": np.array([self.jump_mean, self.jump_variance])}

    def law_back(
        self, paths: GaussianPaths, mean: Cube, deviation: Cube, adjoint: Adjoint, gradient: Gradient
    ) -> Matrix:
        """The expected jumps m move the value through the likelihood ratio, whose slope is N / m - 1."""
        assert paths.law.innovation is not None
        steps, surprise = paths.steps, paths.law.innovation[:, None]
        drawn = self.drawn[steps, :, None]
        counts, variance = drawn + surprise, deviation / np.maximum(2 * paths.law.deviation, 1e-100)
        gradient.add("drift", mean, steps)
        gradient.add("diffusion", variance, steps)
        gradient.add("jump", np.concatenate([np.sum(counts * each, axis=0) for each in (mean, variance)]))
        gradient.add("expected", -adjoint.interest()[:, None] * surprise / (drawn + TINY), steps)
        return np.zeros((0, paths.count))

    def _log_ratio(self, counts: Matrix, steps: slice) -> Matrix | None:
        if self.has_one_path or np.array_equal(self.expected, self.drawn):
            return None
        expected, drawn = self.expected[steps], self.drawn[steps]
        return counts * np.log((expected + TINY) / (drawn + TINY)) - (expected - drawn)

    @property
    def diffusion_deviation(self) -> Vector:
        return np.sqrt(self.diffusion.sum(axis=0)) if self.diffusion.any() else self.terminal_deviation

    def with_more_jumps(self, draws: Cube, times: float) -> Vector:
        """The ratio is exp((times - 1) x the expected jumps) / times^N, for N jumps in all."""
        if times not in self._tails:
            self._tails[times] = _poisson_tails(self.expected, times)
        counts = np.zeros(draws.shape[2])
        _move_counts(draws, self.layout.row("count"), *self._tails[times], counts)
        return np.exp((times - 1) * self.expected_jumps - counts * np.log(times))

    @cached_property
    def _drawn_tails(self) -> Matrix:
        """Return P(N >= n) by step and n, as the counts are drawn."""
        beyond = special.pdtrc(np.arange(self.counts.max() + 1), self.drawn)
        return np.hstack([np.ones_like(self.drawn), beyond])

    def with_earlier_jumps(self, draws: Cube) -> Vector:
        """Give v = 1 - U of the first step (jump_bridges.py) the density (1 - a) + a / (2 sqrt(v))."""
        z, tails, weights = draws[0, self.layout.row("count")], self._drawn_tails[0], np.ones(draws.shape[2])
        counts = int(self.counts[0, 0]) + np.searchsorted(self.thresholds[0], z)
        jumping = np.flatnonzero(counts)
        at_least, more = tails[counts[jumping]], tails[counts[jumping] + 1]
        quantile, a = 1 - place_in_count(z[jumping], at_least, more), _EARLY_SHARE
        root_v = 2 * quantile / (a + np.sqrt(a**2 + 4 * (1 - a) * quantile))
        z[jumping] = -special.ndtri(np.clip(at_least - root_v**2 * (at_least - more), TINY, BELOW_ONE))
        weights[jumping] = root_v / ((1 - a) * root_v + a / 2)
        return weights

    def count_chances(self, most: int) -> Matrix:
        return -np.diff(special.pdtrc(np.arange(most), self.drawn), prepend=1.0, append=0.0)

    def _loadings(self, steps: slice | int, counts: Array) -> tuple[Array, Array]:
        """Of the standardised move, on the diffusion's draw and on that of the jumps' size.

        They ignore any bump. The size's bits time the jumps, which would otherwise all change with it.
        """
        [volatility] = self.case.home.market.volatilities
        diffusion = np.maximum(np.diff(volatility.integral(self.timeline.times, power=2)), 0.0)[steps, None]
        of_jumps = self.jump_variance * counts
        jumps_share = of_jumps / (of_jumps + diffusion + TINY)
        return np.sqrt(1 - jumps_share), np.sqrt(jumps_share)

    def draws_giving(self, step: int, counts: Indices, moves: Vector, rows: int) -> Matrix:
        draws, (on_diffusion, on_size) = np.zeros((rows, moves.size)), self._loadings(step, counts)
        draws[0], draws[self.layout.row("size")] = on_diffusion * moves, on_size * moves
        beyond = special.pdtrc(np.arange(counts.max() + 1), self.drawn[step])
        mid_tails = (beyond + np.append(1.0, beyond[:-1])) / 2  # the middle of each count's cell
        draws[self.layout.row("count")] = -special.ndtri(np.maximum(mid_tails, TINY))[counts]
        return draws

    def counts_and_moves(self, paths: GaussianPaths) -> tuple[Matrix, Matrix]:
        assert paths.law.innovation is not None
        counts = np.rint(paths.law.innovation + self.drawn[paths.steps])
        on_diffusion, on_size = self._loadings(paths.steps, counts)
        return counts, on_diffusion * paths.draws[:, 0] + on_size * paths.draws[:, self.layout.row("size")]

    def factor_controls(self, law: Law) -> Matrix:
        """The number of jumps less its mean. More would fit the counts seen, and hide those not seen.

        A likelihood ratio less 1 has mean zero too. Adding it gives theta its score as a control.
        """
        assert law.innovation is not None
        surprise = law.innovation.sum(axis=0, keepdims=True)
        return surprise if law.log_ratio is None else surprise + np.expm1(law.log_ratio.sum(axis=0))

    def mixture(self, weights: Vector, by_period: Callable[[Array], Array]) -> NormalMixture:
        [power], expected = weights, by_period(self.expected)
        growth = np.exp(power * self.jump_mean + power**2 * self.jump_variance / 2)
        counts = _likely_counts(expected[:, 0], growth)
        chances = np.exp(special.xlogy(counts, expected) - expected - special.gammaln(counts + 1))
        means = by_period(self.drift) + counts * self.jump_mean
        variances = by_period(self.diffusion) + counts * self.jump_variance
        return NormalMixture(chances, power * means, power**2 * variances)
