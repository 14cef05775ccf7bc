"""Cash-or-nothing options."""

from dataclasses import dataclass

from quietpath.models.base import Model, Paths
from quietpath.numerics.arrays import Vector
from quietpath.numerics.black import black
from quietpath.products.base import Option, one_asset_relatives
from quietpath.products.levels import Fixed, Geometric
from quietpath.spec.products import Digital
from quietpath.spec.timeline import Timeline


@dataclass(frozen=True, eq=False)
class CashOrNothing(Option):
    cash: float = 1.0

    continuous = False
    pays_flat = True

    def payoff(self, paths: Paths) -> Vector:
        return paths.discount * self.cash * (self.moneyness(paths) > 0)

    def closed_form(self, forward: Vector, strike: Vector | float, deviation: Vector) -> Vector:
        return self.cash * black(forward, strike, deviation, self.sign, digital=True)

    def usual_payoff(self, model: Model) -> float:
        return self.cash

    def settled(self, model: Model) -> bool:
        return self.cash == 0 or super().settled(model)


def digital(spec: Digital, timeline: Timeline, scale: float) -> Option:
    strike = spec.strike / scale
    relatives = one_asset_relatives(timeline.steps, strike, spec.sign)
    return CashOrNothing(
        Geometric.spot_at(timeline.steps), Fixed(strike), spec.sign, relatives, cash=spec.cash / scale
    )
