"""Cash-or-nothing options."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from quietpath.api.products.digital import Digital
from quietpath.models.adjoint import Adjoint, TermArrays
from quietpath.models.model import Model
from quietpath.numerics.arrays import Array, Vector
from quietpath.numerics.functions import TINY
from quietpath.planning.implementations import implements
from quietpath.planning.timeline import Timeline
from quietpath.products.closed_forms import lognormal_option
from quietpath.products.jumps import DatedLevel
from quietpath.products.observables import Fixed, Geometric
from quietpath.products.option import Option, one_asset_controls


@dataclass(frozen=True, eq=False)
class CashOrNothing(Option):
    cash: float = 1.0

    pays_flat = True

    def amount(self, moneyness: Array) -> Array:
        return self.cash * (moneyness > 0)

    def closed_form(self, forward: Vector, strike: Vector | float, deviation: Vector) -> Vector:
        return self.cash * lognormal_option(forward, strike, deviation, self.sign, digital=True)

    @cached_property
    def _level(self) -> DatedLevel:
        """Return the strike as a level at maturity, seen from in the money: a spot short of it pays."""
        return DatedLevel(
            np.log(self.strike.known + TINY), -self.sign, np.arange(self.maturity) == self.maturity - 1
        )

    def terms(self, model: Model) -> TermArrays:
        return self._level.terms(model)

    def pull_back(self, weights: Vector, adjoint: Adjoint) -> None:
        self._level.pull_back(lambda paths, pays: self.cash * paths.discount * pays[-1], weights, adjoint)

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
