"""Claims whose mean has a closed form on conditionally Gaussian paths. They serve as control variates."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from quietpath.compiler.recurrence import Recurrence, Results
from quietpath.compiler.taped import fold
from quietpath.graph.values import Value, exp, maximum
from quietpath.models.law import Law
from quietpath.models.model import Model
from quietpath.models.paths import Paths
from quietpath.numerics.arrays import Vector, broadcast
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
        """Return what it pays, discounted to today. The paths may be taped."""

    @abstractmethod
    def expected(self, model: Model, law: Law) -> Vector:
        """Return the payoff's mean given the factor, without cash dividends. One asset's law may be taped."""

    @property
    def vanillas(self) -> list[Vanillas]:
        """Return the European options on single spots that sum to this claim, if it holds nothing else."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Forward(Claim):
    """Pays a sum of spots at maturity."""

    underlying: Sum

    def payoff(self, paths: Paths) -> Vector:
        return paths.discount * self.underlying.on(paths)

    def expected(self, model: Model, law: Law) -> Vector:
        return law.discount * self.underlying.forward(model, law)


@Recurrence
def _add_leg(total: Value, log_spot: Value, weight: Value, strike: Value, sign: Value) -> Results:
    return {"total": total + maximum(0.0, sign * (weight * exp(log_spot) - strike))}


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

    def payoff(self, paths: Paths) -> Vector:
        legs = {"weight": self.weights[:, None], "strike": self.strikes[:, None], "sign": self.signs[:, None]}
        return paths.discount * fold(_add_leg, {"total": 0.0}, log_spot=paths.log_spot[-1], **legs)[0]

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
