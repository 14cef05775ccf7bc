"""Bases for an option whose value depends mostly on one level, and a little on a second coordinate:
the variance, the short rate, or how a basket is made up."""

from abc import abstractmethod

import numpy as np

from quietpath.exercise.basis import HedgingBasis, chebyshev, products
from quietpath.exercise.bermudan import Bermudan, Trajectory
from quietpath.numerics.arrays import Matrix, Vector
from quietpath.numerics.black import black
from quietpath.numerics.normal import bachelier


class _LevelBasis(HedgingBasis):
    cost = 150.0

    @abstractmethod
    def _coordinates(self, date: int, state: Matrix) -> tuple[Vector, Vector, Matrix]:
        """The level; its deviation from here to maturity; and the further coordinates, a row each."""

    def _polynomials(self, date: int, state: Matrix, count: int) -> tuple[Vector, Vector, Matrix, Matrix]:
        level, deviation, others = self._coordinates(date, state)
        moneyness, deviation = (
            self.bermudan.sign * (level - self.bermudan.strike),
            np.maximum(deviation, 1e-9),
        )
        return moneyness, deviation, chebyshev(moneyness / (2 * deviation), count), others

    def features(self, date: int, state: Matrix) -> Matrix:
        moneyness, deviation, shape, others = self._polynomials(date, state, 9)
        european = bachelier(moneyness, deviation)
        bent = np.concatenate([shape, products(others, shape[:5]), products(others**2, shape[:2])])
        return np.concatenate([[shape[0], moneyness, european], others * european, deviation * bent])

    def _loadings(self, date: int, state: Matrix) -> Matrix:
        _, _, shape, others = self._polynomials(date, state, 7)
        return np.concatenate([shape, products(others, shape[:3])])


class SpotBasis(_LevelBasis):
    """One asset, or a geometric basket: lognormal given the model's factor."""

    def __init__(self, bermudan: Bermudan) -> None:
        super().__init__(bermudan)
        self.variance = bermudan.by_period(bermudan.model.variance_along(bermudan.weights))

    def _coordinates(self, date: int, state: Matrix) -> tuple[Vector, Vector, Matrix]:
        bermudan, model = self.bermudan, self.bermudan.model
        level = bermudan.level(state)
        variance = self.variance[date:].sum() + model.extra_variance(bermudan.nodes[date], state[-1])
        size = np.sqrt(level * max(bermudan.strike, 1e-3) * np.maximum(variance, 0))
        if model.factor_today is None:
            return level, size, np.empty((0, level.size))
        root = np.sqrt(state[-1:])
        return level, size, 2 * root / (root + np.sqrt(model.usual_factor) + 1e-9) - 1

    def hedges(self, trajectory: Trajectory, period: int) -> tuple[Matrix, Matrix]:
        bermudan, date = self.bermudan, trajectory.first + period
        before, after = trajectory.states[period : period + 2]
        [mean], [variance] = bermudan.conditional(trajectory, period, bermudan.weights[None])
        mean, today = mean + bermudan.log_constant, bermudan.level(before)
        level, forward = bermudan.level(after), np.exp(mean + variance / 2)
        surprise = bermudan.log_level(after) - mean
        hinge = np.maximum(bermudan.strike - level, 0) - black(
            forward, bermudan.strike, np.sqrt(variance), -1.0
        )
        increments = [level - forward, hinge, today * (surprise**2 - variance)]
        if not bermudan.model.gaussian:
            # Those are of mean zero given the factor. These hedge the factor itself.
            yielded = bermudan.interest[date] - bermudan.carry[date, 0]
            growth = np.exp(after[0] - before[0] - surprise / bermudan.weights[0] + yielded)
            spot_variance = variance / bermudan.weights[0] ** 2
            increments.append(today * (growth * np.exp(spot_variance / 2) * trajectory.discount[period] - 1))
        if bermudan.model.factor_today is not None:
            expected, factor_variance = bermudan.model.factor_moments(bermudan.steps(date), before[-1])
            move = after[-1] - expected
            increments += [move, move**2 - factor_variance, move * surprise]
        return self._loadings(date, before), np.array(increments)


class SumBasis(_LevelBasis):
    """A weighted sum of Black-Scholes assets. Its linearisation over one period is exactly normal."""

    def __init__(self, bermudan: Bermudan) -> None:
        super().__init__(bermudan)
        model = bermudan.model
        self.cost += 15 * model.assets
        self.remaining = np.sqrt(np.cumsum(bermudan.variance[::-1], axis=0)[::-1])
        traits = np.array([model.yields.sum(axis=0), model.spread])
        self.traits = (traits - traits.mean(axis=1, keepdims=True)) / np.maximum(
            np.ptp(traits, axis=1), 1e-6
        )[:, None]

    def _coordinates(self, date: int, state: Matrix) -> tuple[Vector, Vector, Matrix]:
        holdings = self.bermudan.weights[:, None] * np.exp(state)
        risks, gross = holdings * self.remaining[date, :, None], np.abs(holdings).sum(axis=0) + 1e-30
        variance = np.sum(risks * (self.bermudan.model.correlation @ risks), axis=0)
        deviation = np.sqrt(np.maximum(variance, 0))
        return (
            holdings.sum(axis=0),
            deviation,
            np.vstack([self.traits @ holdings / gross, gross / (1 + gross)]),
        )

    def hedges(self, trajectory: Trajectory, period: int) -> tuple[Matrix, Matrix]:
        bermudan, date = self.bermudan, trajectory.first + period
        before, after = trajectory.states[period : period + 2]
        log_forwards, weights = bermudan.forwards(date, before), bermudan.weights[:, None]
        forwards = weights * np.exp(log_forwards)
        moves = weights * np.exp(after) - forwards
        linear = np.sum(forwards * (after - log_forwards + bermudan.variance[date, :, None] / 2), axis=0)
        variance = np.maximum(np.sum(forwards * (bermudan.covariance(date) @ forwards), axis=0), 0)
        moneyness = forwards.sum(axis=0) - bermudan.strike
        hinge = np.maximum(moneyness + linear, 0) - bachelier(moneyness, np.sqrt(variance))
        convexity = (linear**2 - variance) / (np.abs(forwards).sum(axis=0) + 1e-30)
        directions = np.vstack([np.ones(len(weights)), np.sign(bermudan.weights), self.traits])
        return self._loadings(date, before), np.vstack([directions @ moves, hinge, convexity])
