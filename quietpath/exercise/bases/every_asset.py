"""The basis for a min-call or a max-put, which pays only if every asset ends in the money.

Such a payoff has a corner where the strike and several assets all meet, which no option on one or two of them
follows. But given all of a period's draws except one normal, the payoff is a spread of lognormal options. So
these increments join those of rainbow.py, with U the worst asset and g the payoff:

    g(U') - E[g(U') | all but the direction in which every log spot moves equally], at two strikes
    U' e^-c c, where c is that common move, which is independent of the rest
    g(U') - E[g(U') | all the other assets], for each of the two leading ones

Two loadings join too: about the chance that every asset ends in the money, and that times c_1.
"""

import numpy as np

from quietpath.exercise.bases.order_statistics import Ranking
from quietpath.exercise.bases.rainbow import RainbowBasis
from quietpath.exercise.bermudan_option import BermudanOption
from quietpath.exercise.stopping_problem import Trajectory
from quietpath.numerics.arrays import Matrix, Vector
from quietpath.numerics.black import black
from quietpath.numerics.normal import cdf

_OWN_MOVES = 2  # the leading assets whose own move is integrated out
_FURTHER_COST = 150.0  # counted nanoseconds
_LEAST_VARIANCE = 1e-14  # of an asset in a period; less, as across a dividend, leaves nothing to invert
# Where one asset is far behind, some columns all but vanish, and a regression would scale them up to fit a
# few paths. So each increment has this share of the mean move added, and each loading this much.
_BALLAST = 0.05
_INCREMENTS = 3 + _OWN_MOVES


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
        chance = cdf((sign * logs / self.reach[date]).ravel()).reshape(logs.shape).prod(axis=0)

        covariance = bermudan.covariance(date)
        loadings = [chance + _BALLAST, chance * closeness[0] + _BALLAST]
        if np.diag(covariance).min() < _LEAST_VARIANCE:
            return loadings, [np.zeros(chance.size)] * _INCREMENTS
        precision = np.linalg.inv(covariance).astype(float)
        before, after = trajectory.states[period : period + 2]
        moves = after - bermudan.forwards(date, before) + np.diag(covariance)[:, None] / 2
        ends = sign * (after + self.leaders.log_weights)  # so that the worst asset is the least
        increments = self._along_the_common_move(ends, moves, precision)
        increments += self._along_own_moves(ends, moves, precision, ranking)
        return loadings, [each + _BALLAST * moves.mean(axis=0) for each in increments]

    def _along_the_common_move(self, ends: Matrix, moves: Matrix, precision: Matrix) -> list[Vector]:
        sign, variance = self.bermudan.sign, 1 / precision.sum()
        common = variance * precision.sum(axis=0) @ moves
        worst = np.exp(sign * ends.min(axis=0))
        without = worst * np.exp(-common)
        options = [
            np.maximum(sign * (worst - strike), 0)
            - black(without * np.exp(variance / 2), strike, variance**0.5, sign)
            for strike in np.exp(self.leaders.log_strikes[:, 0])
        ]
        return [*options, without * common]

    def _along_own_moves(
        self, ends: Matrix, moves: Matrix, precision: Matrix, ranking: Ranking
    ) -> list[Vector]:
        """Given the others, the payoff is the option at the strike less one at the worst of those others."""
        sign, [strike] = self.bermudan.sign, np.exp(self.leaders.log_strikes[0])
        payoff = np.maximum(sign * (np.exp(sign * ends.min(axis=0)) - strike), 0)
        paths = np.arange(ends.shape[1])
        variances = 1 / np.diag(precision)
        own_moves, increments = variances[:, None] * precision @ moves, []
        for who in ranking.who[:_OWN_MOVES]:
            others = ends.copy()
            others[who, paths] = np.inf
            cap = np.exp(sign * np.maximum(others.min(axis=0), sign * np.log(strike)))
            forward = np.exp(sign * ends[who, paths] - own_moves[who, paths] + variances[who] / 2)
            deviation = np.sqrt(variances[who])
            increments.append(
                payoff - black(forward, strike, deviation, sign) + black(forward, cap, deviation, sign)
            )
        return increments
