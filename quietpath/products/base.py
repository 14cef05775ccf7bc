"""Products turn paths into discounted payoffs. Most are an option on one level, struck at another."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np

from quietpath.models.base import Law, Model, Paths
from quietpath.models.tangents import Tangents
from quietpath.numerics.arrays import Cube, Indices, Matrix, Vector, spread
from quietpath.numerics.black import black
from quietpath.products.levels import Extreme, Fixed, Geometric, Level, Sum, log_variance


class Claim(ABC):
    """Anything that pays along a path."""

    @abstractmethod
    def payoff(self, paths: Paths) -> Vector:
        """Discounted to today."""

    def expected(self, model: Model, law: Law) -> Vector:
        """The payoff's mean given the factor, for a claim that has a closed form."""
        raise NotImplementedError

    @abstractmethod
    def derivatives(self, paths: Paths, tangents: Tangents) -> Cube:
        """Of the payoff along each path, with the discount held still: [parameter, asset, path]."""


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

    def derivatives(self, paths: Paths, tangents: Tangents) -> Cube:
        return paths.discount * self.level.derivatives(paths, tangents)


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

    def derivatives(self, paths: Paths, tangents: Tangents) -> Cube:
        moneyness = self.moneyness(paths)
        slopes = (moneyness + (self.signs * self.strikes)[:, None]) * (moneyness > 0) * paths.discount
        return tangents.chain(np.array([len(paths.shocks)]), slopes[None], paths.shocks)

    def expected(self, model: Model, law: Law) -> Vector:
        variances = np.sum(law.deviation**2, axis=0)
        forwards = self.weights[:, None] * np.exp(
            model.log_spot[:, None] + law.mean.sum(axis=0) + variances / 2
        )
        strikes, total = spread(self.strikes[:, None], *forwards.shape), np.zeros(forwards.shape[1])
        for sign in set(self.signs.tolist()):
            legs = [each[self.signs == sign].ravel() for each in (forwards, strikes, np.sqrt(variances))]
            total += black(legs[0], legs[1], legs[2], sign).reshape(-1, total.size).sum(axis=0)
        return discount_of(law) * total


@dataclass(frozen=True, eq=False)
class Option(Claim):
    """Pays (sign x (level - strike))+ at maturity."""

    level: Level
    strike: Level
    sign: float
    relatives: dict[str, Claim] = field(default_factory=dict)  # with closed forms, by control's name
    floor: float = 0.0  # of the moneyness; none is needed if it is sure to pay
    kinks: tuple[float, ...] = ()  # the log spots at which today's value has a corner

    continuous = True  # in the path, so that pathwise derivatives are valid
    pays_flat = False  # the same amount however far in the money

    @property
    def extra_factors(self) -> int:
        """Draws a step that the product needs for itself."""
        return self.level.extra_factors + self.strike.extra_factors

    def moneyness(self, paths: Paths) -> Vector:
        """Positive where it pays; elsewhere, how far short the path fell."""
        return self.sign * (self.level.on(paths) - self.strike.on(paths))

    def payoff(self, paths: Paths) -> Vector:
        return paths.discount * np.maximum(self.moneyness(paths), self.floor)

    def usual_payoff(self, model: Model) -> float:
        """The size of a payoff, should one happen: for the error bar of a run that saw almost none."""
        return float(np.exp(model.log_spot).mean() * min(model.spread.mean(), 1.0))

    def settled(self, model: Model) -> bool:
        """Whether nothing random is left in the payoff."""
        return not (self.level.nodes.any() or self.strike.nodes.any() or model.random_rates)

    def room(self, model: Model) -> float:
        """How far the log spot can move today without passing a corner."""
        return max(min((abs(kink - model.log_spot[0]) for kink in self.kinks), default=np.inf), 1e-5)

    def mode_count(self, model: Model) -> int:
        """How many distinct ways there are to be paid: on a max-call, one for each asset."""
        return model.assets if isinstance(self.level, Extreme) and self.level.side == self.sign else 1

    def modes(self, paths: Paths) -> Indices:
        """Which of them each path took."""
        if isinstance(self.level, Extreme) and self.level.side == self.sign and len(paths.start) > 1:
            return self.level.scores(paths).argmax(axis=0)
        return np.zeros(paths.count, int)

    def derivatives(self, paths: Paths, tangents: Tangents) -> Cube:
        moves = self.level.derivatives(paths, tangents)
        if not isinstance(self.strike, Fixed):
            moves = moves - self.strike.derivatives(paths, tangents)
        return moves * (self.sign * paths.discount * (self.moneyness(paths) > self.floor))

    def closed_form(self, forward: Vector, strike: Vector | float, deviation: Vector) -> Vector:
        """Undiscounted, where level / strike is lognormal: Black's formula, or Margrabe's."""
        return black(forward, strike, deviation, self.sign)

    def expected(self, model: Model, law: Law) -> Vector:
        assert isinstance(self.level, Geometric) and isinstance(self.strike, Geometric | Fixed)
        exposure = self.level.exposure(len(law.mean))
        strike: Vector | float
        if isinstance(self.strike, Fixed):
            strike = self.strike.value
        else:
            strike, exposure = self.strike.forward(model, law), exposure - self.strike.exposure(len(law.mean))
        deviation = np.sqrt(log_variance(exposure, model, law))
        return discount_of(law) * self.closed_form(self.level.forward(model, law), strike, deviation)


def one_asset_relatives(last_node: int, strike: float, sign: float) -> dict[str, Claim]:
    return {
        "underlying": Forward(Sum(np.array([last_node]), np.ones((1, 1)))),
        "european": Option(Geometric.spot_at(last_node), Fixed(strike), sign),
    }
