"""What all models share: given its factor (variance, jumps or rate), each step of the log spot is normal.

So a model only has to say that step's mean and deviation. One kernel walks the paths for all of them,
and every conditional Monte Carlo formula holds for all of them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from quietpath.numerics.arrays import Array, Cube, Matrix, Vector
from quietpath.numerics.functions import exp, log
from quietpath.numerics.jit import kernel
from quietpath.spec.market import Market
from quietpath.spec.timeline import Timeline

RUINED = 1e-100  # the spot after a dividend larger than itself: zero, but with a logarithm
ALL_ASSETS = -1


@dataclass(frozen=True)
class Shift:
    """A move of the market, for Greeks. `spot` is relative; it and `volatility` move one asset, or all."""

    spot: float = 0.0
    volatility: float = 0.0
    rate: float = 0.0
    time: float = 0.0
    asset: int = 0


@dataclass(frozen=True)
class Law:
    """The steps of the log spot, given the factor. A last axis of length 1 stands for all paths."""

    mean: Cube  # [step, asset, path]
    deviation: Cube
    interest: Matrix  # [step, path], the short rate integrated over the step
    factor: Matrix | None = None  # [node, path], for a factor with a memory
    surprise: Matrix | None = None  # [step, path], the factor's move less its conditional mean
    bridge_variance: Matrix | None = None  # of the spot's continuous part, where not deviation^2
    jump: Matrix | None = None  # the part of `mean` that comes all at once


@dataclass(frozen=True)
class Paths:
    start: Matrix  # the log spots at the first node, [asset, path], in units of the problem's scale
    law: Law
    dividend: Matrix  # [step, asset]
    draws: Cube  # [step, factor, path]
    shocks: Cube  # the standard normals behind the steps, correlated; [step, asset and more, path]
    memo: dict[Any, Array] = field(default_factory=dict)

    @property
    def count(self) -> int:
        return self.start.shape[1]

    @cached_property
    def log_spot(self) -> Cube:
        """[node, asset, path]. Walked on first use, since an average can do without storing it."""
        log_spot = np.empty((len(self.shocks) + 1, *self.start.shape))
        log_spot[0] = self.start
        _walk(self.shocks, self.law.mean, self.law.deviation, self.dividend, log_spot)
        return log_spot

    @cached_property
    def discount(self) -> Vector:
        """From the last node to the first."""
        return np.exp(-self.law.interest.sum(axis=0))

    @cached_property
    def discounts(self) -> Matrix:
        """From every node to the first, [node, path]."""
        interest = self.law.interest
        return np.exp(-np.concatenate([np.zeros((1, interest.shape[1])), interest.cumsum(axis=0)]))


@kernel
def _walk(shocks: Cube, mean: Cube, deviation: Cube, dividend: Matrix, log_spot: Cube) -> None:
    for step in range(mean.shape[0]):
        for asset in range(mean.shape[1]):
            before, after, shock = log_spot[step, asset], log_spot[step + 1, asset], shocks[step, asset]
            drift, width, drop = mean[step, asset], deviation[step, asset], dividend[step, asset]
            if drop > 0.0:
                ex_dividend = np.empty(after.size)
                for p in range(after.size):
                    ex_dividend[p] = log(max(exp(before[p]) - drop, RUINED))
                before = ex_dividend
            if drift.size == 1:
                common_drift, common_width = drift[0], width[0]
                for p in range(after.size):
                    after[p] = before[p] + common_drift + common_width * shock[p]
            else:
                for p in range(after.size):
                    after[p] = before[p] + drift[p] + width[p] * shock[p]


class Model(ABC):
    """A market on a time grid, as per-step arrays. A state is [log spots and any factor, path]."""

    # Normal draws a step. The first `assets` rows of a step move the spots, and the last rows the
    # factor. A product's own draws lie between them.
    factors: int
    spot_loading: Vector  # the one spot's Brownian motion, in terms of the model's draws
    step_cost: float  # nanoseconds a path and step, roughly. Counted, never timed, so runs repeat
    factor_today: float | None = None  # for a factor with a memory
    usual_factor = 0.0
    correlation: Matrix = np.ones((1, 1))
    gaussian = False  # whether the law is the same on every path
    random_rates = False
    jumps = False
    exact_steps = True
    rough_in: tuple[str, ...] = ()  # the Greeks whose bump can make a path jump

    def __init__(self, market: Market, timeline: Timeline, scale: float, shift: Shift) -> None:
        self.market, self.assets = market, market.spot.size
        self.origin = market, timeline, scale, shift
        moved = (np.arange(self.assets) == shift.asset) | (shift.asset == ALL_ASSETS)
        # As today advances, steps before the anchor shrink and later dates keep their place.
        ahead = np.maximum(1 - timeline.times / timeline.anchor, 0) if shift.time else 0.0
        calendar = timeline.times + shift.time * ahead
        self.lengths = np.diff(calendar)
        self.log_spot = np.log(market.spot * (1 + shift.spot * moved) / scale)
        self.interest = np.diff(market.rate.integral(calendar, shift.rate))
        self.yields = np.stack([np.diff(term.integral(calendar)) for term in market.yields], axis=1)
        self.carry = self.interest[:, None] - self.yields  # [step, asset]
        variances = [
            np.diff(term.integral(calendar, shift.volatility * is_moved, power=2))
            for term, is_moved in zip(market.volatilities, moved, strict=True)
        ]
        self.variance = np.maximum(np.stack(variances, axis=1), 0.0)  # expected, [step, asset]
        self.dividend = np.zeros_like(self.carry)  # the drop at the start of each step
        paid_at = np.searchsorted(timeline.times, market.dividend_times)
        np.add.at(self.dividend, paid_at, market.dividend_amounts / scale)

    @abstractmethod
    def law(self, draws: Cube, steps: slice, factor: Vector | None) -> Law:
        """The law of `steps`, from the factor's value before them."""

    @property
    def pays_cash(self) -> bool:
        return bool(self.dividend.any())

    @property
    def spread(self) -> Vector:
        """About how far each log spot moves by maturity: one standard deviation."""
        return np.sqrt(self.variance.sum(axis=0))

    @property
    def deterministic(self) -> bool:
        return not self.spread.any()

    def today(self, count: int) -> Matrix:
        state = self.log_spot if self.factor_today is None else np.append(self.log_spot, self.factor_today)
        return np.repeat(state[:, None], count, axis=1)

    def average_law(self) -> Law:
        """The law of a Black-Scholes model with the same forwards and expected variance."""
        mean = self.carry - self.variance / 2
        return Law(mean[:, :, None], np.sqrt(self.variance)[:, :, None], self.interest[:, None])

    def spot_draws(self, draws: Cube, correlated: bool = False) -> Cube:
        """The draws of a Black-Scholes model driven by the same Brownian motions; or its shocks."""
        rows = [0, *range(1 - self.factors, 0)]
        return (self.spot_loading @ draws[:, rows])[:, None]

    def factor_controls(self, law: Law) -> Matrix:
        """Functions of the whole factor path with mean zero, [control, path]."""
        raise NotImplementedError

    def shocks(self, draws: Cube) -> Cube:
        return draws

    def simulate(self, draws: Cube, first_step: int = 0, state: Matrix | None = None) -> Paths:
        """Take one step for each row of `draws`, from `state` or from today."""
        steps = slice(first_step, first_step + len(draws))
        state = self.today(draws.shape[2]) if state is None else state
        law = self.law(draws, steps, None if self.factor_today is None else state[-1])
        return Paths(state[: self.assets], law, self.dividend[steps], draws, self.shocks(draws))

    def nudge(self, draws: Cube, steps: slice, state: Matrix, push: Matrix) -> Matrix:
        """Move `draws` in place, by the gradient of push . log spot. Returns the log spots' move."""
        deviation = self.law(draws, steps, state[-1]).deviation
        draws[:, :1] += deviation * push
        return np.sum(deviation**2, axis=0) * push

    def variance_along(self, weights: Vector) -> Vector:
        """The expected variance of weights . log spot, by step."""
        loading = weights * np.sqrt(self.variance)
        return np.maximum(np.sum(loading @ self.correlation * loading, axis=1), 0.0)

    def extra_variance(self, first_step: int, factor: Vector) -> Vector | float:
        """How much more variance than expected is to come, from a node where the factor is known."""
        return 0.0

    def factor_moments(self, steps: slice, factor: Vector) -> tuple[Vector, Vector]:
        """The mean and variance of a factor with a memory, after `steps`."""
        raise NotImplementedError

    def mixture(self, weights: Vector, by_period: Callable[[Array], Array]) -> tuple[Matrix, Matrix, Matrix]:
        """A period's move of weights . log spot as a mixture of normals: chances, means and variances,
        each [period, part]. Only for a model whose factor has no memory."""
        raise NotImplementedError

    def after_dividend(self, log_spot: Matrix, step: int) -> Matrix:
        """The log spots from which `step` sets out."""
        if not self.dividend[step].any():
            return log_spot
        return np.log(np.maximum(np.exp(log_spot) - self.dividend[step, :, None], RUINED))
