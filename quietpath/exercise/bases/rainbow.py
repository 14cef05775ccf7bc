"""The basis for options on a maximum or minimum, whose value depends on the assets by rank.

Rank the weighted forwards to the next date, F_0 (the leader), F_1 and so on. The coordinates are

    T_k    the polynomials of basis.py, in the leader's log moneyness
    c_j    = exp(-|log F_0 - log F_j| / gap): how close behind the j-th is, from 0 to 1
    gap^2  = 2 (1 - the mean correlation) x the geometric mean of a period's variance and the remaining one
    y      the yield and the volatility of each of the first two, where the assets differ
    O      the one-period prices of three options: F_0 over the strike, F_1 over F_0, F_1 over the strike

    features    1,  O,  O T_1,  and F_0 times each of  T_0..T_5,  c_1..3 T_0..T_2,  c_1..3 c_1,  c_4..,
                c_1^3,  y T_0..T_2,  y c_1
    loadings    T_0..T_2,  c_1,  c_2,  c_1 T_1,  the leader's y

With x the leader's log innovation and z a follower's, the increments are

    each leading asset less its forward
    calls on them, at the strike and at one further into the money; and exchanges; less Margrabe's prices
    F_0 times each of:  the Hermite polynomials of degree 2 and 3 in x, and in z;  x z - cov(x, z);
                        (the part of x that is independent of x - z) x the two assets' final gap in logs

All have mean zero, whatever the volatilities and correlations.
"""

from itertools import combinations
from typing import Any, Self

import numpy as np

from quietpath.exercise.bases.basis import HedgingBasis, chebyshev, products
from quietpath.exercise.bases.order_statistics import BEYOND, STRIKE, Leaders, Ranking
from quietpath.exercise.bermudan_option import BermudanOption
from quietpath.exercise.stopping_problem import Trajectory
from quietpath.numerics.arrays import IndexMatrix, Matrix, Vector
from quietpath.numerics.functions import exp
from quietpath.numerics.jit import kernel

# Assets further back seldom take the lead within a period, and among many assets more are close to it.
_FEW_ASSETS, _PLACES_AMONG_FEW, _PLACES_AMONG_MANY = 6, 5, 8
_PLACES_WITH_POWERS = 4
_FIRST_LEGS = [(0, STRIKE), (1, 0), (1, STRIKE), (0, BEYOND), (1, BEYOND), (2, STRIKE)]
_LEGS_AS_FEATURES = 3
_WIDTH = 2.5  # terminal deviations, over which the polynomials do most of their bending
_LEAST_APART = 0.02  # the variance of two assets' log ratio over one's own, however they are correlated
_MOST_PERIODS = 30  # with more dates than this, the gap that matters stops shrinking with the period
_ROUNDING = 1e-12  # of the strike
_COST, _COST_PER_ASSET = 250.0, 12  # counted nanoseconds


@kernel
def _closeness(logs: Matrix, scale: float, out: Matrix) -> None:
    for place in range(len(out)):
        leader, follower, row = logs[0], logs[place + 1], out[place]
        for p in range(row.size):
            row[p] = exp(-abs(leader[p] - follower[p]) * scale)


@kernel
def _assets_and_options(
    prices: Matrix, forwards: Matrix, legs: IndexMatrix, options: Matrix, out: Matrix
) -> None:
    places = len(prices) - 2  # the last two rows are strikes
    for place in range(places):
        price, forward, row = prices[place], forwards[place], out[place]
        for p in range(row.size):
            row[p] = price[p] - forward[p]
    for leg in range(len(legs)):
        long, short = prices[legs[leg, 0]], prices[legs[leg, 1]]
        mean, row = options[leg], out[places + leg]
        for p in range(row.size):
            row[p] = max(long[p] - short[p], 0.0) - mean[p]


@kernel
def _powers(
    after: Matrix, logs: Matrix, size: Vector, who: IndexMatrix, covariance: Matrix, out: Matrix
) -> None:
    """Fill `out` with the increments that are built from powers of the log innovations.

    There are two rows for the leader's innovation x, and four for that of each follower, which is y here and
    z in the module's docstring.
    """
    var_x, var_y, cov = np.empty(size.size), np.empty(size.size), np.empty(size.size)
    leader, ends, forward = who[0], after[0], logs[0]
    for p in range(size.size):
        var_x[p] = covariance[leader[p], leader[p]]
    square, cube = out[0], out[1]
    for p in range(size.size):
        x = ends[p] - forward[p] + 0.5 * var_x[p]
        square[p] = size[p] * (x * x - var_x[p])
        cube[p] = size[p] * x * (x * x - 3 * var_x[p])
    for place in range(1, len(out) // 4 + 1):
        follower, its_end, its_forward = who[place], after[place], logs[place]
        for p in range(size.size):
            var_y[p] = covariance[follower[p], follower[p]]
            cov[p] = covariance[leader[p], follower[p]]
        square, cube = out[4 * place - 2], out[4 * place - 1]
        cross, together = out[4 * place], out[4 * place + 1]
        for p in range(size.size):
            y = its_end[p] - its_forward[p] + 0.5 * var_y[p]
            square[p] = size[p] * (y * y - var_y[p])
            cube[p] = size[p] * y * (y * y - 3 * var_y[p])
        for p in range(size.size):
            x = ends[p] - forward[p] + 0.5 * var_x[p]
            y = its_end[p] - its_forward[p] + 0.5 * var_y[p]
            cross[p] = size[p] * (x * y - cov[p])
            # The part of x that is independent of x - y, so any function of their gap may multiply it.
            common = x - (var_x[p] - cov[p]) / (var_x[p] + var_y[p] - 2 * cov[p] + 1e-200) * (x - y)
            together[p] = size[p] * common * abs(ends[p] - its_end[p])


def _legs(places: int) -> list[tuple[int, int]]:
    """Return the legs of the one-period options among the leading `places` assets.

    After `_FIRST_LEGS` come exchanges of any two of the first five, and of the leader for any other.
    """
    pairs = combinations(range(_PLACES_AMONG_MANY), 2)
    exchanges = [(behind, ahead) for ahead, behind in pairs if behind < _PLACES_AMONG_FEW or ahead == 0]
    legs = _FIRST_LEGS + [leg for leg in exchanges if leg not in _FIRST_LEGS]
    return [leg for leg in legs if max(leg) < places]


class RainbowBasis(HedgingBasis):
    bermudan: BermudanOption

    def __init__(self, bermudan: BermudanOption) -> None:
        super().__init__(bermudan)
        model, assets = bermudan.model, bermudan.model.assets
        places = min(assets, _PLACES_AMONG_FEW if assets <= _FEW_ASSETS else _PLACES_AMONG_MANY)
        self.leaders = Leaders(bermudan, places, _legs(places))
        self.cost = _COST + _COST_PER_ASSET * assets

        variance = bermudan.variance.mean(axis=1)
        remaining = np.cumsum(variance[::-1])[::-1]
        self.width = _WIDTH * np.sqrt(remaining[0]) + 1e-6
        # A gap matters on a scale between what one period can close and what the remaining life can.
        correlation = (model.correlation.sum() - assets) / (assets * (assets - 1))
        apart = max(2 - 2 * correlation, _LEAST_APART)
        between = np.sqrt(remaining * np.maximum(variance, remaining / _MOST_PERIODS))
        self.gap = np.sqrt(apart * between) + 1e-6

        # Ranks hide which asset is which, so each one's yield and volatility come along with it.
        characteristics = np.array([model.yields.sum(axis=0), model.terminal_deviation])
        alike = np.ptp(characteristics, axis=1).max() <= 1e-12
        centred = characteristics - characteristics.mean(axis=1, keepdims=True)
        self.characteristics = centred[:0] if alike else centred

    @property
    def shape(self) -> dict[str, Any]:
        return {"assets_alike": not self.characteristics.size}

    def on(self, bermudan: BermudanOption) -> Self:
        bumped = super().on(bermudan)
        bumped.characteristics = self.characteristics  # or assets that were alike would now have some
        return bumped

    def _coordinates(self, date: int, ranking: Ranking, degrees: int) -> tuple[Matrix, Matrix, Matrix]:
        """Return the coordinates T, c and y. The rows of y are the two yields, then the two volatilities."""
        leader = ranking.logs[0]
        closeness = np.empty((self.leaders.places - 1, leader.size))
        _closeness(ranking.logs, 1 / self.gap[date], closeness)
        of_first_two = self.characteristics.take(ranking.who[:2], axis=1)
        return chebyshev(leader / self.width, degrees), closeness, of_first_two.reshape(-1, leader.size)

    def features(self, date: int, state: Matrix) -> Matrix:
        ranking = self.leaders.at(date, state, legs=_LEGS_AS_FEATURES)
        t, c, y = self._coordinates(date, ranking, 6)
        prices = [t[:1], ranking.options, ranking.options * t[1]]
        of_ranks = [t, products(c[:3], t[:3]), c[:3] * c[0], c[3:], c[:1] ** 2 * c[0]]
        of_assets = [products(y, t[:3]), y * c[0]]
        features = np.concatenate(prices + of_ranks + of_assets)
        features[sum(map(len, prices)) :] *= ranking.forwards[0]
        return features

    def hedges(self, trajectory: Trajectory, period: int) -> tuple[Matrix, Matrix]:
        date, leaders = trajectory.first + period, self.leaders
        ranking = leaders.at(date, trajectory.states[period])
        t, c, y = self._coordinates(date, ranking, 3)
        loadings = np.concatenate([t, c[:2], c[:1] * t[1], y[::2]])

        after, prices = leaders.in_order(trajectory.states[period + 1] + leaders.log_weights, ranking.who)
        simple = leaders.places + len(leaders.legs)
        followers = min(leaders.places, _PLACES_WITH_POWERS) - 1
        increments = np.empty((simple + 2 + 4 * followers, after.shape[1]))
        _assets_and_options(prices, ranking.forwards, leaders.legs, ranking.options, increments)
        covariance = self.bermudan.covariance(date)
        _powers(after, ranking.logs, ranking.forwards[0], ranking.who, covariance, increments[simple:])
        if not self.bermudan.problem.case.base.has_invertible_correlation:
            # Some are then zero but for rounding, which a regression would scale up and fit.
            increments[np.abs(increments) < _ROUNDING] = 0.0
        more_loadings, more_increments = self.further_hedges(trajectory, period, ranking, c)
        if not more_loadings:
            return loadings, increments
        return np.vstack([loadings, *more_loadings]), np.vstack([increments, *more_increments])

    def further_hedges(
        self, trajectory: Trajectory, period: int, ranking: Ranking, closeness: Matrix
    ) -> tuple[list[Vector], list[Vector]]:
        """Return the loadings and increments that a subclass adds."""
        return [], []
