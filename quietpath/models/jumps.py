"""Lognormal jumps, which any model's step can take on: the spot is multiplied by exp(Y) at Poisson times.

Y is normal with mean mu and deviation delta, so E[exp(Y)] is g = exp(mu + delta^2 / 2). Given the number N of
jumps in a step, which is Poisson with mean m = intensity x the step's length, the log spot's move

    gains the mean  N mu - m (g - 1),    and the variance  N delta^2

N is the Poisson quantile of a normal draw. When a bump takes m to m', a path would either gain or lose a
whole jump, or not change at all. So it keeps its jumps instead, and counts with the likelihood ratio

    (m' / m)^N exp(-(m' - m))
"""

from dataclasses import replace
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy import special

from quietpath.graph.values import sqrt
from quietpath.models.adjoint import TermArrays
from quietpath.models.conditionally_gaussian import ConditionallyGaussian
from quietpath.models.diffusion import DiffusionPaths
from quietpath.models.jump_bridges import cut_at_jumps, place_in_count
from quietpath.models.jump_coupling import halved_with_jumps, joined_with_jumps
from quietpath.models.law import Law
from quietpath.models.model import Shift
from quietpath.models.step import Draws, Step, Terms
from quietpath.numerics.arrays import Array, Cube, Matrix, Vector
from quietpath.numerics.functions import BELOW_ONE, TINY, norm_cdf, norm_ppf
from quietpath.numerics.jit import kernel
from quietpath.planning.case import Case
from quietpath.planning.timeline import Timeline

_NEGLIGIBLE_PROBABILITY = 1e-14
_USUAL_JUMP_DEVIATIONS = 3
_EARLY_SHARE = 0.25  # of the first jumps that are brought forward; no weight is then above 8 / 7
_NEGLIGIBLE_DEVIATIONS = 8  # below the mean, where a Poisson tail is thinner than a normal one
_STEP_NANOSECONDS, _COUNT_NANOSECONDS = 10.0, 0.25  # counted; the second for each likely number of jumps


def with_jumps(step: Step, draws: Draws, terms: Terms) -> Step:
    """Return the step with `draws.count` jumps. Their total size is drawn if a bridge must know it."""
    jump, jump_variance = draws.count * terms.jump_mean, draws.count * terms.jump_variance
    if hasattr(draws, "size"):
        jump, deviation = jump + sqrt(jump_variance) * draws.size, step.deviation
    else:
        deviation = sqrt(step.deviation**2 + jump_variance)
    log_ratio = draws.count * terms.log_intensity_ratio - terms.extra_jumps
    return replace(
        step,
        mean=step.mean - terms.compensator + jump,
        deviation=deviation,
        further={**step.further, "jump": jump, "log_ratio": log_ratio},
    )


@kernel
def _count_jumps(draws: Cube, row: int, thresholds: Matrix, counts: Matrix) -> None:
    for step in range(len(counts)):
        z, count = draws[step, row], counts[step]
        for threshold in thresholds[step]:
            for p in range(count.size):
                count[p] += 1.0 if z[p] > threshold else 0.0


@kernel
def _move_counts(draws: Cube, row: int, sampled: Matrix, true: Matrix, total: Vector) -> None:
    """Read each draw as a count under the `sampled` tails, P(N >= n), and move it to the same place in that
    count's cell under the `true` ones. Add the counts to `total`."""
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
    """Return P(N >= n) by step and n, at `times` the intensity and at the true one. The last column is 0."""
    counts = np.arange(likely_counts(times * expected[:, 0]).max())
    ends = np.ones_like(expected), np.zeros_like(expected)
    sampled, true = (
        np.hstack([ends[0], special.pdtrc(counts, mean), ends[1]]) for mean in (times * expected, expected)
    )
    return sampled, true


def likely_counts(expected: Vector, growth: float = 1.0) -> Matrix:
    """Return consecutive counts, [step, count], outside which a Poisson variable has a negligible
    probability.

    With `growth`, that holds when each jump is weighted by that factor.
    """
    least, most = expected * min(growth, 1), expected * max(growth, 1)
    first = np.floor(np.maximum(least - _NEGLIGIBLE_DEVIATIONS * np.sqrt(least), 0))
    width = 1
    while special.pdtrc(first + width - 1, most).max(initial=0) > _NEGLIGIBLE_PROBABILITY:
        width += 1 + width // 8
    return first[:, None] + np.arange(width)


class JumpModel(ConditionallyGaussian):
    """A model of one spot whose step is `with_jumps`. Its schema has Merton's three fields.

    It comes first among a model's bases, and adds to the layout, the variance and the terms of the others.
    """

    def __init__(self, case: Case, timeline: Timeline, scale: float, shift: Shift) -> None:
        super().__init__(case, timeline, scale, shift)
        spec = self.spec
        self.jump_mean, self.jump_variance = spec.jump_mean, spec.jump_volatility**2
        self.jump_reach = abs(spec.jump_mean) + _USUAL_JUMP_DEVIATIONS * spec.jump_volatility  # in logs
        self.expected = spec.jump_intensity * self.lengths[:, None]  # m', [step, 1]
        self.expected_jumps = float(self.expected.sum())
        self.compensator = self.expected * np.expm1(self.jump_mean + self.jump_variance / 2)
        self.diffusion = self.variance
        self.variance = self.diffusion + self.expected * (self.jump_mean**2 + self.jump_variance)

        intensity = case.base.model.jump_intensity or spec.jump_intensity  # type: ignore[attr-defined]
        lengths = self.lengths if self.shift.elapsed else np.diff(self.timeline.times)
        self.drawn = intensity * lengths[:, None]  # m, which no bump changes
        self.counts = likely_counts(self.drawn[:, 0])
        self.thresholds = -special.ndtri(special.pdtrc(self.counts[:, :-1], self.drawn))
        self._tails: dict[float, tuple[Matrix, Matrix]] = {}

        rows = ("size", "count") if case.continuous else ("count",)
        self.layout = replace(self.layout, factors=(*self.layout.factors, *rows))
        of_other_factors = self.factor_control_count if self.factors else 0
        self.factor_control_count = of_other_factors + 1
        self.step_cost += _STEP_NANOSECONDS + _COUNT_NANOSECONDS * self.counts.shape[1]

    def step_terms(self) -> dict[str, Array | float]:
        return super().step_terms() | {
            "jump_mean": self.jump_mean,
            "jump_variance": self.jump_variance,
            "compensator": self.compensator,
            "log_intensity_ratio": np.log((self.expected + TINY) / (self.drawn + TINY)),
            "extra_jumps": self.expected - self.drawn,
        }

    def step_draws(self, draws: Cube, steps: slice) -> dict[str, Cube]:
        return super().step_draws(draws, steps) | {"count": self.jump_counts(draws, steps)[:, None]}

    def jump_counts(self, draws: Cube, steps: slice = slice(None)) -> Matrix:
        counts = np.repeat(self.counts[steps, :1], draws.shape[2], axis=1)
        _count_jumps(np.ascontiguousarray(draws), self.layout.row("count"), self.thresholds[steps], counts)
        return counts

    def joined_draws(self, fine: Self, draws: Cube) -> Cube:
        return joined_with_jumps(self, fine, draws)

    def halved_draws(self, fine: Self, draws: Cube, noise: Cube) -> Cube:
        return halved_with_jumps(self, fine, draws, noise)

    @property
    def deterministic(self) -> bool:
        """Return whether all paths are sure to be the same.

        Where no jump is expected, the sensitivity to the jump intensity still needs random paths.
        """
        may_jump = self.jump_reach > 0 and "sensitivities" in self.case.request.risks
        return super().deterministic and not may_jump

    @cached_property
    def discounts_by_path(self) -> bool:
        """Return whether there is a likelihood ratio, which is applied with the discounting."""
        return not (self.has_one_path or np.array_equal(self.expected, self.drawn))

    @property
    def law_results(self) -> tuple[str, ...]:
        return *super().law_results, "jump", *(["log_ratio"] if self.discounts_by_path else [])

    def law_of(self, draws: Cube, step_draws: dict[str, Cube], steps: slice, factors: Matrix) -> Law:
        law = super().law_of(draws, step_draws, steps, factors)
        assert law.jump is not None
        counts, cut = step_draws["count"][:, 0], None
        if "size" in step_draws:
            cut = partial(
                cut_at_jumps,
                counts=counts,
                keys=step_draws["size"][:, 0],
                count_draws=draws[:, self.layout.row("count")],
                tails=self.drawn_tails[steps],
            )
        interest = law.interest if law.log_ratio is None else law.interest - law.log_ratio
        return replace(
            law,
            interest=interest,
            excess_jumps=counts - self.drawn[steps],
            cut_at_jumps=cut,
            jump_deviation=self.spec.jump_volatility,
        )

    @property
    def has_adjoint(self) -> bool:
        """Return whether a reverse sweep gives the derivatives at these parameters.

        A likelihood ratio cannot show jumps that never come, and a square root has no derivative at zero.
        """
        has_steps = self.diffusion[self.lengths > 0].all() and self.expected_jumps > 0
        return (
            super().has_adjoint and bool(has_steps) and (self.jump_variance > 0 or not self.case.continuous)
        )

    def terms(self) -> TermArrays:
        return super().terms() | {"jump deviation": np.array([self.spec.jump_volatility])}

    @property
    def diffusion_deviation(self) -> Vector:
        return np.sqrt(self.diffusion.sum(axis=0)) if self.diffusion.any() else self.terminal_deviation

    def likelihood_ratio(self, paths: DiffusionPaths, steps: slice) -> Vector | float:
        log_ratio = self.law_given_factors(paths).log_ratio
        return 1.0 if log_ratio is None else np.exp(log_ratio[steps].sum(axis=0))

    def factor_controls(self, law: Law) -> Matrix:
        """Return those of any other factor, and that of the jumps."""
        others = list(super().factor_controls(law)) if self.factors else []
        return np.array([*others, self.jump_control(law)])

    def jump_control(self, law: Law) -> Vector:
        """Return the number of jumps less its mean. More would fit the counts seen, and hide those not seen.

        A likelihood ratio less 1 has mean zero too. Adding it gives theta its score as a control.
        """
        assert law.excess_jumps is not None
        excess = law.excess_jumps.sum(axis=0)
        return excess if law.log_ratio is None else excess + np.expm1(law.log_ratio.sum(axis=0))

    def score_control(self, draws: Cube) -> Vector:
        return self.jump_control(self.law_given_factors(self.simulate(np.ascontiguousarray(draws))))

    def with_more_jumps(self, draws: Cube, times: float) -> Vector:
        """Change `draws` in place, so that jumps come `times` as often, and return the likelihood ratios.

        A ratio is exp((times - 1) x the expected jumps) / times^N, for N jumps in all.
        """
        if times not in self._tails:
            self._tails[times] = _poisson_tails(self.expected, times)
        counts = np.zeros(draws.shape[2])
        _move_counts(draws, self.layout.row("count"), *self._tails[times], counts)
        return np.exp((times - 1) * self.expected_jumps - counts * np.log(times))

    @cached_property
    def drawn_tails(self) -> Matrix:
        """Return P(N >= n) by step and n, as the counts are drawn."""
        beyond = special.pdtrc(np.arange(self.counts.max(initial=0) + 1), self.drawn)
        return np.hstack([np.ones_like(self.drawn), beyond])

    def with_earlier_jumps(self, draws: Cube) -> Vector:
        """Change `draws` in place, so that more jumps come at the very start, and return the weights.

        It gives v = 1 - U of the first step (jump_bridges.py) the density (1 - a) + a / (2 sqrt(v)).
        """
        z, tails, weights = draws[0, self.layout.row("count")], self.drawn_tails[0], np.ones(draws.shape[2])
        counts = int(self.counts[0, 0]) + np.searchsorted(self.thresholds[0], z)
        jumping = np.flatnonzero(counts)
        at_least, more = tails[counts[jumping]], tails[counts[jumping] + 1]
        drawn_v, a = 1 - place_in_count(z[jumping], at_least, more), _EARLY_SHARE
        root_v = 2 * drawn_v / (a + np.sqrt(a**2 + 4 * (1 - a) * drawn_v))
        z[jumping] = -special.ndtri(np.clip(at_least - root_v**2 * (at_least - more), TINY, BELOW_ONE))
        weights[jumping] = root_v / ((1 - a) * root_v + a / 2)
        return weights
