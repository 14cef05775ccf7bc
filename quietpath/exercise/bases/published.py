"""The papers' bases for the continuation value."""

import numpy as np

from quietpath.exercise.bases.basis import Basis
from quietpath.exercise.bases.juneja_kalra import gaussian
from quietpath.exercise.bases.order_statistics import rank
from quietpath.exercise.bermudan_option import BermudanOption
from quietpath.numerics.arrays import Matrix
from quietpath.numerics.normal import bivariate_cdf


class PolynomialBasis(Basis):
    """Monomials to second order, and the payoff: Dickmann and Schweizer (2014), section 4."""

    cost = 20.0

    def features(self, date: int, state: Matrix) -> Matrix:
        assets = self.bermudan.model.assets
        linear = np.concatenate([np.ones((1, state.shape[1])), np.exp(state[:assets]), state[assets:]])
        rows = [linear[i:] * linear[i] for i in range(len(linear))]
        return np.concatenate([*rows, self.bermudan.payoff(date, state)[None]])


class GaussianBasis(Basis):
    """Juneja and Kalra (2009), section 6.2."""

    bermudan: BermudanOption

    def features(self, date: int, state: Matrix) -> Matrix:
        return gaussian(self.bermudan).at(state)


class AndersenBroadieBasis(Basis):
    """A cubic in the two largest assets, and three powers of the European max-call on them."""

    cost = 200.0
    bermudan: BermudanOption

    def features(self, date: int, state: Matrix) -> Matrix:
        bermudan = self.bermudan
        logs = state + np.log(bermudan.weights)[:, None]
        who = rank(logs, 2)
        logs = np.take_along_axis(logs, who, axis=0)
        first, second = np.exp(logs)
        cubic = [first**m * second**n for m in range(4) for n in range(4 - m)]

        # Stulz's formula, less discounting, which the regression supplies.
        logs = logs + bermudan.carry[date:].sum(axis=0)[who] - np.log(max(bermudan.strike, 1e-9))
        deviation = np.sqrt(bermudan.variance[date:].sum(axis=0) + 1e-12)[who]
        correlation = np.clip(bermudan.model.correlation[who[0], who[1]], -0.999, 0.999)
        apart = np.sqrt(np.sum(deviation**2, axis=0) - 2 * correlation * deviation.prod(axis=0))
        d2 = logs / deviation - deviation / 2
        european = bivariate_cdf(-d2[0], -d2[1], correlation) - 1
        for one, other in ((0, 1), (1, 0)):
            ahead = (logs[one] - logs[other]) / apart + apart / 2
            together = np.clip((deviation[one] - correlation * deviation[other]) / apart, -1, 1)
            european += np.exp(logs[one]) * bivariate_cdf(d2[one] + deviation[one], ahead, together)
        return np.array([*cubic, european, european**2, european**3])
