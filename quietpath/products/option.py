"""Calls and puts on one observable, struck at another: at maturity, or with early exercise."""

import math
from dataclasses import dataclass, field

import numpy as np

from quietpath.api.traits import ModelTrait
from quietpath.compiler.taped import leaf, pull_back, value_of
from quietpath.models.adjoint import Adjoint
from quietpath.models.law import Law
from quietpath.models.model import Model
from quietpath.models.paths import Paths
from quietpath.numerics.arrays import Array, Indices, Matrix, Vector
from quietpath.products.claims import Claim, Forward, Vanillas
from quietpath.products.closed_forms import lognormal_option
from quietpath.products.observables import Extreme, Fixed, Geometric, Observable, Sum, log_variance
from quietpath.products.product import LEAST_DISTANCE, Exercisable, Flows, Product, Stopping


@dataclass(frozen=True, eq=False)
class Option(Product, Claim):
    """Pays (sign x (underlying - strike))+ at maturity. Its state is the two observables so far."""

    underlying: Observable
    strike: Observable
    sign: float
    maturity: int  # a node
    controls: dict[str, Claim] = field(default_factory=dict)
    floor: float = 0.0  # of the moneyness; none is needed if it is sure to pay
    kinks: tuple[float, ...] = ()  # the log spots at which today's value has a corner
    beyond_kinks: "Option | None" = None  # the contract in full, if this form holds only between those

    is_flat_where_it_pays_nothing = True
    pays_flat = False  # the same amount however far in the money

    def amount(self, moneyness: Array) -> Array:
        return np.maximum(self.floor, moneyness)

    def moneyness(self, paths: Paths) -> Vector:
        """Return sign x (underlying - strike): positive where it pays, and negative by any shortfall."""
        return self.sign * (self.underlying.on(paths) - self.strike.on(paths))

    @property
    def initial_state(self) -> Vector:
        return np.array([self.underlying.known, self.strike.known])

    def flows(self, paths: Paths, nodes: range, state: Matrix) -> Flows:
        underlying = self.underlying.advance(paths, nodes, state[0])
        strike = self.strike.advance(paths, nodes, state[1])
        state = np.array([underlying, strike])
        if self.maturity not in nodes:
            return Flows.none(state)
        return Flows.one(
            self.maturity, paths.discount * self.amount(self.sign * (underlying - strike)), state
        )

    def payoff(self, paths: Paths) -> Vector:
        """Return the discounted payoff, from the whole life at once, which needs no state."""
        return paths.discount * self.amount(self.moneyness(paths))

    def closed_form(self, forward: Vector, strike: Vector | float, deviation: Vector) -> Vector:
        """Return the undiscounted Black or Margrabe price, where underlying / strike is lognormal."""
        return lognormal_option(forward, strike, deviation, self.sign)

    def _lognormal(self, model: Model, law: Law) -> tuple[Vector, Vector | float, Vector]:
        """Return the forward, strike and standard deviation that `closed_form` takes, given the factor."""
        assert isinstance(self.underlying, Geometric)
        strike = self.strike.forward(model, law) if isinstance(self.strike, Geometric) else self.strike.known
        deviation = np.sqrt(log_variance(self._exposure(len(law.mean)), model, law))
        return self.underlying.forward(model, law), strike, deviation

    def _exposure(self, steps: int) -> Matrix:
        """Return the sensitivity of log (underlying / strike) to each step of each log spot."""
        assert isinstance(self.underlying, Geometric) and isinstance(self.strike, Geometric | Fixed)
        exposure = self.underlying.exposure(steps)
        return exposure - self.strike.exposure(steps) if isinstance(self.strike, Geometric) else exposure

    def expected(self, model: Model, law: Law) -> Vector:
        return law.discount * self.closed_form(*self._lognormal(model, law))

    @property
    def vanillas(self) -> list[Vanillas]:
        """Return this option as a single vanilla. It must be one that `vanilla_option` made."""
        return [Vanillas(1.0, 0, self.strike.known, self.sign)]

    @property
    def bridge_draws(self) -> int:  # type: ignore[override]
        return self.underlying.bridge_draws + self.strike.bridge_draws

    @property
    def nodes(self) -> Indices:
        """Return the nodes at which the option observes the spots."""
        return np.concatenate([self.underlying.nodes, self.strike.nodes])

    @property
    def nodes_read(self) -> Indices | None:
        return None if self.bridge_draws else self.nodes

    def horizon(self, maturity: int) -> int:
        return int(self.nodes.max(initial=0))

    def settled(self, model: Model) -> bool:
        all_fixed = not self.nodes.any() and model.has(ModelTrait.DETERMINISTIC_RATES)
        return all_fixed or self.cannot_pay

    def missed_payoff(self, model: Model) -> float:
        """Return a generous size for a payoff too rare to be sampled.

        A path that reaches a far strike passes it by less than one standard deviation, on average.
        """
        strike = self.strike.known if isinstance(self.strike, Fixed) else 0.0
        return float(max(strike, np.exp(model.log_spot).mean()) * model.terminal_deviation.max())

    @property
    def cannot_pay(self) -> bool:
        higher, lower = (self.underlying, self.strike) if self.sign > 0 else (self.strike, self.underlying)
        return higher.bounds[1] <= lower.bounds[0]

    def distances_to_kinks(self, model: Model) -> Matrix:
        nearest = min((abs(kink - model.log_spot[0]) for kink in self.kinks), default=np.inf)
        return np.full((model.assets, 2), max(nearest, LEAST_DISTANCE))

    @property
    def at_any_spot(self) -> "Option":
        return self.beyond_kinks or self

    def net_risk(self, model: Model, asset: int) -> float:
        if not isinstance(self.underlying, Sum) or model.assets == 1:
            return 1.0
        risks = self.underlying.weights[0] * np.exp(model.log_spot) * model.terminal_deviation
        return math.sqrt(max(risks @ model.correlation @ risks, 0)) / (abs(risks[asset]) + 1e-300)

    def mode_count(self, model: Model) -> int:
        """Return the number of distinct ways to be paid: on a max-call, one for each asset."""
        any_asset_can_pay = isinstance(self.underlying, Extreme) and self.underlying.side == self.sign
        return model.assets if any_asset_can_pay else 1

    def modes(self, model: Model, paths: Paths) -> Indices:
        """Return which of the `mode_count` ways to be paid each path took."""
        if isinstance(self.underlying, Extreme) and self.mode_count(model) > 1:
            return self.underlying.scores(paths.log_spot, self.underlying.nodes).argmax(axis=0)
        return np.zeros(paths.count, int)


@dataclass(frozen=True, eq=False)
class ExercisableOption(Exercisable):
    """Pays, on the day that it is exercised, what `european` would pay on that day's spots."""

    european: Option

    def flows(self, paths: Paths, nodes: range, state: Matrix) -> Flows:
        return Flows.none(state)

    def exercise_value(self, node: int, log_spot: Array, state: Array) -> Array:
        """Return the intrinsic value.

        Neither the date nor a state matters, so `log_spot` may be [date, asset, path] too.
        """
        option = self.european
        return option.amount(option.sign * (option.underlying.at(log_spot) - option.strike.known))

    def pull_back_stopped(self, stopping: Stopping, weights: Vector, adjoint: Adjoint) -> None:
        paths, each, ends = adjoint.paths, np.arange(weights.size), np.minimum(stopping.ends, adjoint.steps)
        log_spot = np.ascontiguousarray(paths.log_spot[ends, :, each].T)
        weights = weights * paths.discounts[ends, each % paths.discounts.shape[1]]
        slopes, nodes = np.zeros(log_spot.shape), np.unique(ends)
        value = self.exercise_value(0, leaf(log_spot, slopes), log_spot)
        adjoint.pay(nodes, (ends == nodes[:, None]) * (weights * value_of(value)))
        pull_back(value, weights)
        adjoint.log_spot[ends, :, each] += slopes.T

    def settled(self, model: Model) -> bool:
        return self.european.settled(model)

    def missed_payoff(self, model: Model) -> float:
        return self.european.missed_payoff(model)

    def distances_to_kinks(self, model: Model) -> Matrix:
        return np.full((model.assets, 2), np.inf)

    def net_risk(self, model: Model, asset: int) -> float:
        return self.european.net_risk(model, asset)


def vanilla_option(maturity: int, strike: float, sign: float) -> Option:
    return Option(Geometric.spot_at(maturity), Fixed(strike), sign, maturity)


def one_asset_controls(maturity: int, strike: float, sign: float) -> dict[str, Claim]:
    return {
        "underlying": Forward(Sum(np.array([maturity]), np.ones((1, 1)))),
        "european": vanilla_option(maturity, strike, sign),
    }
