"""A Black-Scholes spot under an independent Cox-Ingersoll-Ross short rate, discounted along the path."""

import numpy as np

from quietpath.models.base import Law, Model, Shift
from quietpath.models.square_root import SquareRoot
from quietpath.numerics.arrays import Cube, Matrix, Vector, spread
from quietpath.spec.market import Market
from quietpath.spec.models import BlackScholesCir as CirSpec
from quietpath.spec.timeline import Timeline


class BlackScholesCir(Model):
    factors = 2
    step_cost = 18.0
    exact_steps = False
    rough_in = ("rho", "theta")
    random_rates = True
    spot_loading = np.array([1.0, 0.0])

    def __init__(self, market: Market, timeline: Timeline, scale: float, shift: Shift) -> None:
        super().__init__(market, timeline, scale, shift)
        spec = market.spec
        assert isinstance(spec, CirSpec)
        self.factor_today = spec.rate + shift.rate
        self.process = SquareRoot(
            self.factor_today, spec.rate_speed, spec.rate_mean, spec.rate_volatility, self.lengths
        )
        self.usual_factor = float(self.process.expected.mean())
        self.interest = self.process.integral(self.process.expected[:, None])[:, 0]
        self.carry = self.interest[:, None] - self.yields

    @property
    def deterministic(self) -> bool:
        return super().deterministic and not (self.process.volatility and self.interest.any())

    def law(self, draws: Cube, steps: slice, factor: Vector | None) -> Law:
        assert factor is not None
        rate, surprise, _ = self.process.simulate(draws, steps, factor, np.zeros_like(self.lengths))
        interest, variance = self.process.integral(rate, steps), self.variance[steps]
        mean = interest - (self.yields[steps] + variance / 2)
        return Law(mean[:, None], spread(np.sqrt(variance), *mean.shape)[:, None], interest, rate, surprise)

    def factor_controls(self, law: Law) -> Matrix:
        assert law.surprise is not None
        return self.process.controls(law.surprise)

    def factor_moments(self, steps: slice, factor: Vector) -> tuple[Vector, Vector]:
        return self.process.after(steps, factor)
