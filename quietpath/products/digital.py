"""Cash-or-nothing options."""

from dataclasses import dataclass

import numpy as np

from quietpath.api.products.digital import Digital
from quietpath.models.adjoint import Adjoint
from quietpath.models.model import Model
from quietpath.numerics.arrays import Array, Matrix, Vector
from quietpath.numerics.black import black, black_slopes
from quietpath.numerics.functions import TINY
from quietpath.planning.implementations import implements
from quietpath.planning.timeline import Timeline
from quietpath.products.jumps import seed_jumps
from quietpath.products.observables import Fixed, Geometric
from quietpath.products.option import Option, one_asset_controls


@dataclass(frozen=True, eq=False)
class CashOrNothing(Option):
    cash: float = 1.0

    pays_flat = True

    def amount(self, moneyness: Array) -> Array:
        return self.cash * (moneyness > 0)

    def closed_form(self, forward: Vector, strike: Vector | float, deviation: Vector) -> Vector:
        return self.cash * black(forward, strike, deviation, self.sign, digital=True)

    def closed_form_slopes(self, forward: Vector, strike: Vector | float, deviation: Vector) -> Matrix:
        return self.cash * black_slopes(forward, strike, deviation, self.sign, digital=True)

    def pull_back(self, weights: Vector, adjoint: Adjoint) -> None:
        own, payoff = adjoint.branch(), weights * self.payoff(adjoint.paths)
        own.pay(self.maturity, payoff)
        seed_jumps(
            np.array([self.maturity]), np.log(self.strike.known + TINY), -self.sign, payoff[None].copy(), own
        )

    def usual_payoff(self, model: Model) -> float:
        return self.cash

    def missed_payoff(self, model: Model) -> float:
        return self.cash

    def settled(self, model: Model) -> bool:
        return self.cash == 0 or super().settled(model)


@implements(Digital)
def digital(spec: Digital, timeline: Timeline, scale: float) -> Option:
    maturity, strike = timeline.steps, spec.strike / scale
    controls = one_asset_controls(maturity, strike, spec.sign)
    spot = Geometric.spot_at(maturity)
    return CashOrNothing(spot, Fixed(strike), spec.sign, maturity, controls, cash=spec.cash / scale)
