"""Products turn paths into discounted payoffs. Most are an option on one level, struck at another."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np

from quietpath.models.base import Law, Model, Paths
from quietpath.numerics.arrays import Matrix, Vector
from quietpath.numerics.black import black
from quietpath.products.levels import Fixed, Geometric, Level, Sum, log_variance


class Claim(ABC):
    """Anything that pays along a path."""

    @abstractmethod
    def payoff(self, paths: Paths) -> Vector:
        """Discounted to today."""

    def expected(self, model: Model, law: Law) -> Vector:
        """The payoff's mean given the factor, for a claim that has a closed form."""
        raise NotImplementedError


def discount_of(law: Law) -> Vector:
    return np.exp(-law.interest.sum(axis=0))


@dataclass(frozen=True, eq=False)
class Forward(Claim):
    """Pays a sum of spots at maturity."""

    level: Sum

    def payoff(self, paths: Paths) -> Vector:
        return paths.discount * self.level.on(paths)

    def expected(self, model: Model, law: Law) -> Vector:
        return discount_of(law) * self.level.forward(model, law)


@dataclass(frozen=True, eq=False)
class Strip(Claim):
    """A European option on each asset: the sum of (signs x (weights x S - strikes))+."""

    weights: Vector
    strikes: Vector
    signs: Vector

    def moneyness(self, paths: Paths) -> Matrix:
        spots = np.exp(paths.log_spot[-1])
        return self.signs[:, None] * (self.weights[:, None] * spots - self.strikes[:, None])

    def payoff(self, paths: Paths) -> Vector:
        return paths.discount * np.maximum(self.moneyness(paths), 0.0).sum(axis=0)

    def expected(self, model: Model, law: Law) -> Vector:
        variances = np.sum(law.deviation**2, axis=0)
        forwards = np.exp(model.log_spot[:, None] + law.mean.sum(axis=0) + variances / 2)
        legs = zip(
            self.weights[:, None] * forwards, self.strikes, np.sqrt(variances), self.signs, strict=True
        )
        return discount_of(law) * np.sum([black(*leg) for leg in legs], axis=0)


@dataclass(frozen=True, eq=False)
class Option(Claim):
    """Pays (sign x (level - strike))+ at maturity."""

    level: Level
    strike: Level
    sign: float
    relatives: dict[str, Claim] = field(default_factory=dict)  # with closed forms, by control's name

    continuous = True  # in the path, so that pathwise derivatives are valid
    extra_factors = 0  # draws a step that the product needs for itself

    def moneyness(self, paths: Paths) -> Vector:
        """Positive where it pays; elsewhere, how far short the path fell."""
        return self.sign * (self.level.on(paths) - self.strike.on(paths))

    def payoff(self, paths: Paths) -> Vector:
        return paths.discount * np.maximum(self.moneyness(paths), 0.0)

    def usual_payoff(self, model: Model) -> float:
        """The size of a payoff, should one happen: for the error bar of a run that saw almost none."""
        return float(np.exp(model.log_spot).mean() * min(model.spread.mean(), 1.0))

    def settled(self, model: Model) -> bool:
        """Whether nothing random is left in the payoff."""
        known = all(isinstance(x, Fixed) or not getattr(x, "nodes", np.ones(1)).any() for x in self.levels)
        return known and not model.random_rates

    @property
    def levels(self) -> tuple[Level, Level]:
        return self.level, self.strike

    def black_inputs(self, model: Model, law: Law) -> tuple[Vector, Vector | float, Vector]:
        """Forward, strike and deviation where the levels are lognormal. Margrabe's if the strike is one."""
        assert isinstance(self.level, Geometric) and isinstance(self.strike, Geometric | Fixed)
        exposure = self.level.exposure(len(law.mean))
        strike: Vector | float
        if isinstance(self.strike, Fixed):
            strike = self.strike.value
        else:
            strike, exposure = self.strike.forward(model, law), exposure - self.strike.exposure(len(law.mean))
        return self.level.forward(model, law), strike, np.sqrt(log_variance(exposure, model, law))

    def expected(self, model: Model, law: Law) -> Vector:
        return discount_of(law) * black(*self.black_inputs(model, law), self.sign)


def one_asset_relatives(last_node: int, strike: float, sign: float) -> dict[str, Claim]:
    return {
        "underlying": Forward(Sum(np.array([last_node]), np.ones((1, 1)))),
        "european": Strip(np.ones(1), np.array([strike]), np.array([sign])),
    }
