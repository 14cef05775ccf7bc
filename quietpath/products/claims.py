"""Claims whose mean has a closed form on conditionally Gaussian paths. They serve as control variates."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from quietpath.models.adjoint import Adjoint
from quietpath.models.conditionally_gaussian import GaussianPaths
from quietpath.models.law import Law
from quietpath.models.model import Model
from quietpath.models.paths import Paths
from quietpath.models.tangents import Tangents
from quietpath.numerics.arrays import Cube, Matrix, Vector, broadcast
from quietpath.numerics.black import black
from quietpath.products.observables import Sum


class Vanillas(NamedTuple):
    quantity: float
    asset: int
    strike: float
    sign: float


class Claim(ABC):
    @abstractmethod
    def payoff(self, paths: Paths) -> Vector:
        """Discounted to today."""

    @abstractmethod
    def expected(self, model: Model, law: Law) -> Vector:
        """The payoff's mean given the factor, without cash dividends."""

    @property
    def vanillas(self) -> list[Vanillas]:
        """What it is the sum of, if it is nothing but European options on single spots."""
        raise NotImplementedError

    @abstractmethod
    def derivatives(self, paths: GaussianPaths, tangents: Tangents) -> Cube:
        """Of the payoff along each path, with the discount held still: [parameter, asset, path]."""

    @abstractmethod
    def pull_back(self, weights: Vector, adjoint: Adjoint) -> None:
        """Seeds the adjoints of the paths with the derivatives of weights x `payoff`."""

    def pull_back_expected(self, weights: Vector, law: Law, adjoint: Adjoint) -> None:
        """The same for `expected`, on one asset."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Forward(Claim):
    """Pays a sum of spots at maturity."""

    underlying: Sum

    def payoff(self, paths: Paths) -> Vector:
        return paths.discount * self.underlying.on(paths)

    def expected(self, model: Model, law: Law) -> Vector:
        return law.discount * self.underlying.forward(model, law)

    def derivatives(self, paths: GaussianPaths, tangents: Tangents) -> Cube:
        return paths.discount * self.underlying.derivatives(paths, tangents)

    def pull_back(self, weights: Vector, adjoint: Adjoint) -> None:
        adjoint.pay(adjoint.steps, weights * self.payoff(adjoint.paths))
        self.underlying.pull_back(weights * adjoint.paths.discount, adjoint)

    def pull_back_expected(self, weights: Vector, law: Law, adjoint: Adjoint) -> None:
        adjoint.pay(adjoint.steps, weights * self.expected(adjoint.model, law))
        self.underlying.pull_back_forward(weights * law.discount, law, adjoint)


@dataclass(frozen=True, eq=False)
class Strip(Claim):
    """A European option on each asset: the sum of (signs x (weights x S - strikes))+."""

    weights: Vector
    strikes: Vector
    signs: Vector

    @property
    def vanillas(self) -> list[Vanillas]:
        legs = enumerate(zip(self.weights.tolist(), self.strikes.tolist(), self.signs.tolist(), strict=True))
        return [
            Vanillas(weight, asset, strike / weight, sign) for asset, (weight, strike, sign) in legs if weight
        ]

    def moneyness(self, paths: Paths) -> Matrix:
        spots = np.exp(paths.log_spot[-1])
        return self.signs[:, None] * (self.weights[:, None] * spots - self.strikes[:, None])

    def payoff(self, paths: Paths) -> Vector:
        return paths.discount * np.maximum(self.moneyness(paths), 0.0).sum(axis=0)

    def _slopes(self, paths: Paths) -> Matrix:
        """Of the payoff in the last log spots."""
        moneyness = self.moneyness(paths)
        signed_holdings = moneyness + (self.signs * self.strikes)[:, None]
        return signed_holdings * (moneyness > 0) * paths.discount

    def derivatives(self, paths: GaussianPaths, tangents: Tangents) -> Cube:
        return tangents.chain(np.array([len(paths.shocks)]), self._slopes(paths)[None], paths.shocks)

    def pull_back(self, weights: Vector, adjoint: Adjoint) -> None:
        adjoint.pay(adjoint.steps, weights * self.payoff(adjoint.paths))
        adjoint.log_spot[-1] += weights * self._slopes(adjoint.paths)

    def expected(self, model: Model, law: Law) -> Vector:
        variances = np.sum(law.deviation**2, axis=0)
        log_forwards = model.log_spot[:, None] + law.mean.sum(axis=0) + variances / 2
        forwards = self.weights[:, None] * np.exp(log_forwards)
        strikes, deviations = broadcast(self.strikes[:, None], *forwards.shape), np.sqrt(variances)
        total = np.zeros(forwards.shape[1])
        for sign in set(self.signs.tolist()):
            legs = self.signs == sign
            prices = black(forwards[legs].ravel(), strikes[legs].ravel(), deviations[legs].ravel(), sign)
            total += prices.reshape(-1, total.size).sum(axis=0)
        return law.discount * total
