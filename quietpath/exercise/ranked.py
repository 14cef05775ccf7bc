"""The basis for options on a maximum or minimum, whose value depends on the assets by rank.

Its increments are the leading assets, calls on them, options to exchange among them, and low powers
of their surprises. All have known conditional means, whatever the volatilities and correlations.
"""

from itertools import combinations
from typing import Self

import numpy as np

from quietpath.exercise.basis import HedgingBasis, chebyshev, products
from quietpath.exercise.bermudan import Bermudan, Trajectory
from quietpath.exercise.leaders import BEYOND, STRIKE, Leaders, Ranking
from quietpath.numerics.arrays import IndexMatrix, Matrix, Vector
from quietpath.numerics.functions import exp
from quietpath.numerics.jit import kernel


@kernel
def _closeness(logs: Matrix, scale: float, out: Matrix) -> None:
    for place in range(len(out)):
        leader, follower, row = logs[0], logs[place + 1], out[place]
        for p in range(row.size):
            row[p] = exp(-abs(leader[p] - follower[p]) * scale)


@kernel
def _linear_and_options(
    prices: Matrix, forwards: Matrix, legs: IndexMatrix, options: Matrix, out: Matrix
) -> None:
    places = len(prices) - 2
    for place in range(places):
        price, forward, row = prices[place], forwards[place], out[place]
        for p in range(row.size):
            row[p] = price[p] - forward[p]
    for leg in range(len(legs)):
        first, second, mean, row = prices[legs[leg, 0]], prices[legs[leg, 1]], options[leg], out[places + leg]
        for p in range(row.size):
            row[p] = max(first[p] - second[p], 0.0) - mean[p]


@kernel
def _powers(
    after: Matrix, logs: Matrix, size: Vector, who: IndexMatrix, covariance: Matrix, out: Matrix
) -> None:
    """Hermite polynomials of the leader's surprise x, and of that of each follower, y."""
    own, other, both = np.empty(size.size), np.empty(size.size), np.empty(size.size)
    leader, ends, forward = who[0], after[0], logs[0]
    for p in range(size.size):
        own[p] = covariance[leader[p], leader[p]]
    square, cube = out[0], out[1]
    for p in range(size.size):
        x = ends[p] - forward[p] + 0.5 * own[p]
        square[p], cube[p] = size[p] * (x * x - own[p]), size[p] * x * (x * x - 3 * own[p])
    for place in range(1, len(out) // 4 + 1):
        follower, its_end, its_forward = who[place], after[place], logs[place]
        for p in range(size.size):
            other[p], both[p] = covariance[follower[p], follower[p]], covariance[leader[p], follower[p]]
        square, cube, cross, together = (
            out[4 * place - 2],
            out[4 * place - 1],
            out[4 * place],
            out[4 * place + 1],
        )
        for p in range(size.size):
            y = its_end[p] - its_forward[p] + 0.5 * other[p]
            square[p], cube[p] = size[p] * (y * y - other[p]), size[p] * y * (y * y - 3 * other[p])
        for p in range(size.size):
            x, y = ends[p] - forward[p] + 0.5 * own[p], its_end[p] - its_forward[p] + 0.5 * other[p]
            cross[p] = size[p] * (x * y - both[p])
            # The part of x that is independent of x - y, so any function of their gap may multiply it.
            common = x - (own[p] - both[p]) / (own[p] + other[p] - 2 * both[p] + 1e-200) * (x - y)
            together[p] = size[p] * common * abs(ends[p] - its_end[p])


class RankedBasis(HedgingBasis):
    def __init__(self, bermudan: Bermudan) -> None:
        super().__init__(bermudan)
        assets = bermudan.model.assets
        places = min(assets, 5 if assets <= 6 else 8)
        legs = [(0, STRIKE), (1, 0), (1, STRIKE), (0, BEYOND), (1, BEYOND), (2, STRIKE)]
        legs += [(b, a) for a, b in combinations(range(8), 2) if b > 1 and (b < 5 or a == 0)]
        self.leaders = Leaders(bermudan, places, [leg for leg in legs if max(leg) < places])
        self.cost = 250.0 + 12 * assets
        variance = bermudan.variance.mean(axis=1)
        remaining = np.cumsum(variance[::-1])[::-1]
        apart = max(2 - 2 * (bermudan.model.correlation.sum() - assets) / (assets * (assets - 1)), 0.02)
        self.level_scale = 2.5 * np.sqrt(remaining[0]) + 1e-6
        self.gap_scale = np.sqrt(apart * np.sqrt(remaining * np.maximum(variance, remaining / 30))) + 1e-6
        # Ranks hide which asset is which, so each one's yield and volatility come along as traits.
        traits = np.array([bermudan.model.yields.sum(axis=0), bermudan.model.spread])
        unequal = np.ptp(traits, axis=1).max() > 1e-12
        self.traits = (traits - traits.mean(axis=1, keepdims=True))[: 2 * unequal]

    def on(self, bermudan: Bermudan) -> Self:
        bumped = super().on(bermudan)
        bumped.traits = self.traits  # or assets that were alike would now have some
        return bumped

    def _coordinates(self, date: int, ranking: Ranking, degrees: int) -> tuple[Matrix, Matrix, Matrix]:
        """Polynomials in the leader's moneyness; how close behind the others are, 0 to 1; traits."""
        leader = ranking.logs[0]
        closeness = np.empty((self.leaders.places - 1, leader.size))
        _closeness(ranking.logs, 1 / self.gap_scale[date], closeness)
        traits = self.traits.take(ranking.who[: len(self.traits)], axis=1).reshape(-1, leader.size)
        return chebyshev(leader / self.level_scale, degrees), closeness, traits

    def features(self, date: int, state: Matrix) -> Matrix:
        ranking = self.leaders.at(date, state, legs=3)
        level, closeness, traits = self._coordinates(date, ranking, 6)
        near, options = closeness[:3], ranking.options
        parts = [level[:1], options, options * level[1], level, products(near, level[:3]), near * near[0]]
        parts += [closeness[3:], near[:1] ** 2 * near[0], products(traits, level[:3]), traits * near[0]]
        features = np.concatenate(parts)
        features[1 + 2 * len(options) :] *= ranking.forwards[0]
        return features

    def hedges(self, trajectory: Trajectory, period: int) -> tuple[Matrix, Matrix]:
        date, leaders = trajectory.first + period, self.leaders
        ranking = leaders.at(date, trajectory.states[period])
        level, closeness, traits = self._coordinates(date, ranking, 3)
        loadings = np.concatenate([level, closeness[:2], closeness[:1] * level[1], traits[::2]])

        after, prices = leaders.in_order(trajectory.states[period + 1] + leaders.log_weights, ranking.who)
        simple = leaders.places + len(leaders.legs)
        increments = np.empty((simple + 4 * min(leaders.places, 4) - 2, after.shape[1]))
        _linear_and_options(prices, ranking.forwards, leaders.legs, ranking.options, increments)
        covariance = self.bermudan.covariance(date)
        _powers(after, ranking.logs, ranking.forwards[0], ranking.who, covariance, increments[simple:])
        return loadings, increments
