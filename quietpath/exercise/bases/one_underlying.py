"""Bases for an option whose value depends mostly on its underlying U, and a little on other coordinates y:
the variance, the short rate, or how a basket is made up.

Let m = sign (U - K), s be the deviation of U from here to maturity, and T_k the polynomials of basis.py
in m / 2s.

    features    1, m, B, y B,  and s times each of  T_0..T_8,  y T_0..T_4,  y^2 T_0..T_1
    loadings    T_0..T_6,  y T_0..T_2

B is Bachelier's price of the European option. It has the value's kink, so the polynomials need fit only the
premium for early exercise, which is of the size of s. Each class states its own increments.
"""

from abc import abstractmethod

import numpy as np

from quietpath.api.traits import ModelTrait
from quietpath.exercise.bases.basis import HedgingBasis, chebyshev, products
from quietpath.exercise.bermudan_option import BermudanOption
from quietpath.exercise.stopping_problem import Trajectory
from quietpath.numerics.arrays import Matrix, Vector
from quietpath.numerics.black import black
from quietpath.numerics.normal import bachelier

_LEAST_STRIKE = 1e-3  # of the scale, so that a strike of zero still gives s a size
_COST_PER_ASSET = 15  # counted nanoseconds


class _UnderlyingBasis(HedgingBasis):
    cost = 150.0
    bermudan: BermudanOption

    @abstractmethod
    def _coordinates(self, date: int, state: Matrix) -> tuple[Vector, Vector, Matrix]:
        """Return the underlying U, its standard deviation s to maturity, and a row for each coordinate y."""

    def _polynomials(self, date: int, state: Matrix, count: int) -> tuple[Vector, Vector, Matrix, Matrix]:
        """Return the moneyness m, the standard deviation s, the polynomials T and the coordinates y."""
        underlying, s, y = self._coordinates(date, state)
        m = self.bermudan.sign * (underlying - self.bermudan.strike)
        s = np.maximum(s, 1e-9)
        return m, s, chebyshev(m / (2 * s), count), y

    def features(self, date: int, state: Matrix) -> Matrix:
        m, s, t, y = self._polynomials(date, state, 9)
        european = bachelier(m, s)
        premium = np.concatenate([t, products(y, t[:5]), products(y**2, t[:2])])
        return np.concatenate([[t[0], m, european], y * european, s * premium])

    def _loadings(self, date: int, state: Matrix) -> Matrix:
        _, _, t, y = self._polynomials(date, state, 7)
        return np.concatenate([t, products(y, t[:3])])


class SpotBasis(_UnderlyingBasis):
    """One asset, or a geometric basket: lognormal given the model's factor. y is that factor, in (-1, 1).

    With e the innovation of log U' given the factor, and f that of a square-root factor, the increments are

        U' - E[U'],    (K - U')+ less Black's price,    U (e^2 - var e)
        U (the discounted growth of the spot's forward given the factor - 1)
        f,    f^2 - var f,    f e
    """

    def __init__(self, bermudan: BermudanOption) -> None:
        super().__init__(bermudan)
        self.variance = bermudan.by_period(bermudan.model.variance_along(bermudan.weights))
        has_process = bermudan.has(ModelTrait.SQUARE_ROOT_FACTOR)
        self.process = bermudan.problem.square_root_model.process if has_process else None

    def _coordinates(self, date: int, state: Matrix) -> tuple[Vector, Vector, Matrix]:
        bermudan = self.bermudan
        underlying = bermudan.underlying(state)
        extra_variance = bermudan.gaussian_model.extra_variance(bermudan.nodes[date], state)
        variance = self.variance[date:].sum() + extra_variance
        deviation = np.sqrt(underlying * max(bermudan.strike, _LEAST_STRIKE) * np.maximum(variance, 0))
        if self.process is None:
            return underlying, deviation, np.empty((0, underlying.size))
        root, usual_root = np.sqrt(state[-1:]), np.sqrt(self.process.expected.mean())
        return underlying, deviation, 2 * root / (root + usual_root + 1e-9) - 1

    def hedges(self, trajectory: Trajectory, period: int) -> tuple[Matrix, Matrix]:
        bermudan, date, strike = self.bermudan, trajectory.first + period, self.bermudan.strike
        before, after = trajectory.states[period : period + 2]
        [mean], [variance] = bermudan.conditional(trajectory, period, bermudan.weights[None])
        mean = mean + bermudan.log_constant
        start, end = bermudan.underlying(before), bermudan.underlying(after)
        forward, e = np.exp(mean + variance / 2), bermudan.log_underlying(after) - mean
        put = np.maximum(strike - end, 0) - black(forward, strike, np.sqrt(variance), -1.0)
        increments = [end - forward, put, start * (e**2 - variance)]
        if not bermudan.has(ModelTrait.DETERMINISTIC_RATES):
            # The discounted growth is 1 but for rounding, which must not be fitted.
            increments.append(np.zeros(start.size))
        elif not bermudan.model.lognormal:
            [power], yielded = bermudan.weights, bermudan.interest[date] - bermudan.carry[date, 0]
            [ex_dividend] = bermudan.model.after_dividend(before[:1], bermudan.nodes[date])
            growth = np.exp(after[0] - ex_dividend - e / power + yielded) * np.exp(variance / power**2 / 2)
            increments.append(start * (growth * trajectory.discount[period] - 1))
        if self.process:
            expected, factor_variance = self.process.moments_after(bermudan.steps(date), before[-1])
            f = after[-1] - expected
            increments += [f, f**2 - factor_variance, f * e]
        return self._loadings(date, before), np.array(increments)


class SumBasis(_UnderlyingBasis):
    """A weighted sum of lognormal assets. y is its gross size, and its holdings' mean yield and volatility.

    Its linearisation over one period, l = the sum of forward x the log spot's innovation, is exactly normal.
    The increments are

        the holdings' moves less their means, summed plainly, by sign, by yield and by volatility
        (the forward - K + l)+ less Bachelier's price,    (l^2 - var l) / the gross forward
    """

    def __init__(self, bermudan: BermudanOption) -> None:
        super().__init__(bermudan)
        model = bermudan.model
        self.cost += _COST_PER_ASSET * model.assets
        self.remaining = np.sqrt(np.cumsum(bermudan.variance[::-1], axis=0)[::-1])
        characteristics = np.array([model.yields.sum(axis=0), model.terminal_deviation])
        ranges = np.maximum(np.ptp(characteristics, axis=1, keepdims=True), 1e-6)
        self.characteristics = (characteristics - characteristics.mean(axis=1, keepdims=True)) / ranges

    def _coordinates(self, date: int, state: Matrix) -> tuple[Vector, Vector, Matrix]:
        holdings = self.bermudan.weights[:, None] * np.exp(state)
        risks = holdings * self.remaining[date, :, None]
        variance = np.sum(risks * (self.bermudan.model.correlation @ risks), axis=0)
        gross = np.abs(holdings).sum(axis=0) + 1e-30
        y = np.vstack([self.characteristics @ holdings / gross, gross / (1 + gross)])
        return holdings.sum(axis=0), np.sqrt(np.maximum(variance, 0)), y

    def hedges(self, trajectory: Trajectory, period: int) -> tuple[Matrix, Matrix]:
        bermudan, date = self.bermudan, trajectory.first + period
        before, after = trajectory.states[period : period + 2]
        log_forwards, weights = bermudan.forwards(date, before), bermudan.weights[:, None]
        forwards = weights * np.exp(log_forwards)
        moves = weights * np.exp(after) - forwards
        linear = np.sum(forwards * (after - log_forwards + bermudan.variance[date, :, None] / 2), axis=0)
        variance = np.maximum(np.sum(forwards * (bermudan.covariance(date) @ forwards), axis=0), 0)
        moneyness = forwards.sum(axis=0) - bermudan.strike
        call = np.maximum(moneyness + linear, 0) - bachelier(moneyness, np.sqrt(variance))
        convexity = (linear**2 - variance) / (np.abs(forwards).sum(axis=0) + 1e-30)
        directions = np.vstack([np.ones(len(weights)), np.sign(bermudan.weights), self.characteristics])
        return self._loadings(date, before), np.vstack([directions @ moves, call, convexity])
