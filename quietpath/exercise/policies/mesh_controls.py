"""The stochastic mesh's controls: for each state, three options whose one-period means are known.

On a maximum or minimum they are the leader against the strike, and exchanges for the next two assets.
Otherwise they are the underlying itself, and two calls on a lognormal stand-in for it.
"""

import numpy as np

from quietpath.api.traits import ProductTrait
from quietpath.exercise.bases.order_statistics import BEYOND, STRIKE, Leaders
from quietpath.exercise.bermudan_option import BermudanOption
from quietpath.numerics.arrays import IndexMatrix, Matrix
from quietpath.numerics.black import black

_FAR_BELOW = -1e3  # a strike that makes a call linear
_FURTHER = 0.7  # terminal deviations into the money, about where exercise begins
_UNDERLYING, _STAND_IN, _AT_STRIKE, _AT_FURTHER, _AT_FAR_BELOW = range(5)  # rows of the prices


class RainbowControls:
    def __init__(self, bermudan: BermudanOption) -> None:
        assets = bermudan.model.assets
        leader_pays = bermudan.has(ProductTrait.CONVEX)  # as in a max-call or a min-put
        at_strike, further = ((0, row) if leader_pays else (row, 0) for row in (STRIKE, BEYOND))
        self.leaders = Leaders(
            bermudan, min(assets, 3), [at_strike, (1, 0), (2, 0) if assets > 2 else further]
        )

    def prices(self, nodes: Matrix) -> Matrix:
        """Return the prices that the legs are written on, [price, node]."""
        strikes = np.repeat(np.exp(self.leaders.log_strikes), nodes.shape[1], axis=1)
        return np.vstack([np.exp(nodes + self.leaders.log_weights), strikes])

    def legs(self, date: int, state: Matrix) -> tuple[IndexMatrix, Matrix]:
        """Return each path's three pairs of rows in `prices`, and the three options' means."""
        ranking = self.leaders.at(date, state)
        ranking.who[BEYOND] += 1  # the two strikes share a deviation, but each has its own row of prices
        return ranking.who[self.leaders.legs.ravel()].T.copy(), ranking.options.T.copy()


class UnderlyingControls:
    def __init__(self, bermudan: BermudanOption) -> None:
        self.bermudan, model = bermudan, bermudan.model
        self.powers, self.log_size = bermudan.weights, bermudan.log_constant
        if not bermudan.geometric:
            holdings = np.abs(bermudan.weights) * np.exp(model.log_spot)
            self.powers = holdings / holdings.sum()
            self.log_size = np.log(holdings.sum()) - self.powers @ model.log_spot
        further = _FURTHER * bermudan.sign * model.terminal_deviation.mean()
        self.strikes = bermudan.strike * np.exp([0, further])

    def prices(self, nodes: Matrix) -> Matrix:
        stand_in = np.exp(self.log_size + self.powers @ nodes)
        strikes = np.repeat(np.append(self.strikes, _FAR_BELOW)[:, None], nodes.shape[1], axis=1)
        return np.vstack([self.bermudan.underlying(nodes), stand_in, strikes])

    def legs(self, date: int, state: Matrix) -> tuple[IndexMatrix, Matrix]:
        bermudan = self.bermudan
        forwards = bermudan.forwards(date, state)
        variance = float(self.powers @ bermudan.covariance(date) @ self.powers)
        mean_log = self.powers @ (forwards - bermudan.variance[date, :, None] / 2)
        stand_in = np.exp(self.log_size + mean_log + variance / 2)
        underlying = stand_in if bermudan.geometric else bermudan.underlying(forwards)
        calls = [black(stand_in, strike, max(variance, 0) ** 0.5, 1.0) for strike in self.strikes]
        pairs = [_UNDERLYING, _AT_FAR_BELOW, _STAND_IN, _AT_STRIKE, _STAND_IN, _AT_FURTHER]
        return np.tile(pairs, (stand_in.size, 1)), np.column_stack([underlying - _FAR_BELOW, *calls])
