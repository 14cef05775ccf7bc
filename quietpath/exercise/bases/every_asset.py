"""The basis for a min-call or a max-put, which pays only if every asset ends in the money.

Such a payoff has a corner where the strike and several assets all meet, which no option on one or two of them
follows. But given all of a period's draws except one normal, the payoff is a spread of lognormal options. So
these increments join those of rainbow.py, with U the worst asset and g the payoff:

    g(U') - E[g(U') | all but the direction in which every log spot moves equally], at two strikes
    U' e^-c c, where c is that common move, which is independent of the rest
    g(U') - E[g(U') | all the other assets], for each of the two leading ones

Two loadings join too: about the probability that every asset ends in the money, and that times c_1.
"""

import math

import numpy as np

from quietpath.exercise.bases.order_statistics import Ranking
from quietpath.exercise.bases.rainbow import RainbowBasis
from quietpath.exercise.bermudan_option import BermudanOption
from quietpath.exercise.stopping_problem import Trajectory
from quietpath.numerics.arrays import IndexMatrix, Matrix, Vector
from quietpath.numerics.black import black_of_logs
from quietpath.numerics.functions import exp
from quietpath.numerics.jit import kernel
from quietpath.numerics.normal import cdf

_OWN_MOVES = 2  # the leading assets whose own move is integrated out
_FURTHER_COST = 150.0  # counted nanoseconds
_LEAST_VARIANCE = 1e-14  # of an asset in a period; less, as across a dividend, leaves nothing to invert
# Where one asset is far behind, some columns all but vanish, and a regression would scale them up to fit a
# few paths. So each increment has this share of the mean move added, and each loading this much.
_BALLAST = 0.05
_INCREMENTS = 3 + _OWN_MOVES


@kernel
def _given_all_but_the_common_move(
    least_end: Vector, common: Vector, variance: float, log_strikes: Vector, sign: float, out: Matrix
) -> None:
    """Fill `out` with the increments whose means are taken given all but the common move c.

    There is a row for the option at each strike, and then one for U' e^-c c.
    """
    worst, forward, deviation = np.empty(common.size), np.empty(common.size), math.sqrt(variance)
    last, growth = out[log_strikes.size], math.exp(variance / 2)
    for p in range(common.size):
        without = exp(sign * least_end[p] - common[p])
        worst[p], forward[p], last[p] = exp(sign * least_end[p]), without * growth, without * common[p]
    for row in range(log_strikes.size):
        log_strike, strike, increment = log_strikes[row], math.exp(log_strikes[row]), out[row]
        for p in range(common.size):
            log_ratio = sign * least_end[p] - common[p] + variance / 2 - log_strike
            mean = black_of_logs(forward[p], strike, log_ratio, deviation, sign)
            increment[p] = max(sign * (worst[p] - strike), 0.0) - mean


@kernel
def _given_the_other_assets(
    ends: Matrix,
    own_moves: Matrix,
    variances: Vector,
    who: IndexMatrix,
    log_strike: float,
    sign: float,
    out: Matrix,
) -> None:
    """Fill `out` with the payoff less its mean given the other assets, for each leading asset.

    Given the others, the payoff is the option at the strike less one struck at the worst of those others.
    """
    count, strike, deviations = ends.shape[1], math.exp(log_strike), np.sqrt(variances)
    others, own_end = np.empty(count), np.empty(count)
    log_forward, forward, deviation = np.empty(count), np.empty(count), np.empty(count)
    for place in range(len(out)):
        own, increment = who[place], out[place]
        others[:] = np.inf
        for asset in range(len(ends)):
            end = ends[asset]
            for p in range(count):
                least = min(others[p], end[p])
                others[p] = others[p] if own[p] == asset else least
        for p in range(count):
            own_end[p], deviation[p] = ends[own[p], p], deviations[own[p]]
            log_forward[p] = sign * own_end[p] - own_moves[own[p], p] + variances[own[p]] / 2
        for p in range(count):
            forward[p] = exp(log_forward[p])
            increment[p] = max(sign * (exp(sign * min(own_end[p], others[p])) - strike), 0.0)
        for p in range(count):
            increment[p] -= black_of_logs(forward[p], strike, log_forward[p] - log_strike, deviation[p], sign)
        for p in range(count):
            log_cap = sign * max(others[p], sign * log_strike)
            increment[p] += black_of_logs(
                forward[p], exp(log_cap), log_forward[p] - log_cap, deviation[p], sign
            )


class EveryAssetBasis(RainbowBasis):
    least_ridge = 1e-6  # so that the ballast is not simply taken off again

    def __init__(self, bermudan: BermudanOption) -> None:
        super().__init__(bermudan)
        self.cost += _FURTHER_COST
        variance = bermudan.variance.mean(axis=1)
        self.reach = (np.cumsum(variance[::-1])[::-1] * variance) ** 0.25 + 1e-6

    @property
    def shape(self) -> dict[str, object]:
        return super().shape | {"conditional": True}

    def further_hedges(
        self, trajectory: Trajectory, period: int, ranking: Ranking, closeness: Matrix
    ) -> tuple[list[Vector], list[Vector]]:
        bermudan, date, sign = self.bermudan, trajectory.first + period, self.bermudan.sign
        logs = ranking.logs[: self.leaders.places] - self.leaders.log_strikes[0]
        probability = cdf((sign * logs / self.reach[date]).ravel()).reshape(logs.shape).prod(axis=0)

        covariance = bermudan.covariance(date)
        loadings = [probability + _BALLAST, probability * closeness[0] + _BALLAST]
        if np.diag(covariance).min() < _LEAST_VARIANCE:
            return loadings, [np.zeros(probability.size)] * _INCREMENTS
        precision = np.linalg.inv(covariance).astype(float)
        before, after = trajectory.states[period : period + 2]
        moves = after - bermudan.forwards(date, before) + np.diag(covariance)[:, None] / 2
        ends = sign * (after + self.leaders.log_weights)  # so that the worst asset is the least
        along_common = self._along_the_common_move(ends, moves, precision)
        along_own = self._along_own_moves(ends, moves, precision, ranking)
        ballast = _BALLAST * moves.mean(axis=0)
        return loadings, [each + ballast for each in (*along_common, *along_own)]

    def _along_the_common_move(self, ends: Matrix, moves: Matrix, precision: Matrix) -> Matrix:
        variance, out = 1 / precision.sum(), np.empty((3, ends.shape[1]))
        common = variance * precision.sum(axis=0) @ moves
        log_strikes = self.leaders.log_strikes[:, 0].copy()
        _given_all_but_the_common_move(
            ends.min(axis=0), common, variance, log_strikes, self.bermudan.sign, out
        )
        return out

    def _along_own_moves(self, ends: Matrix, moves: Matrix, precision: Matrix, ranking: Ranking) -> Matrix:
        variances, out = 1 / np.diag(precision), np.empty((_OWN_MOVES, ends.shape[1]))
        own_moves = variances[:, None] * precision @ moves
        log_strike, sign = self.leaders.log_strikes[0, 0], self.bermudan.sign
        _given_the_other_assets(ends, own_moves, variances, ranking.who, log_strike, sign, out)
        return out
