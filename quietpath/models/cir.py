"""A Black-Scholes spot under an independent Cox-Ingersoll-Ross short rate, discounted along the path:

    dS / S = (r - q) dt + sigma dB,    dr = speed (mean - r) dt + volatility sqrt(r) dW,    dB dW = 0

The rate takes QE steps (square_root.py), which also give its integral R over a step of length h. Then

    log S' = log S + R - q h - sigma^2 h / 2 + sigma sqrt(h) Z
"""

from functools import cached_property

import numpy as np

from quietpath.api.models.cir import BlackScholesCir
from quietpath.models.adjoint import Adjoint, Gradient, Terms
from quietpath.models.conditionally_gaussian import GaussianPaths
from quietpath.models.law import Law
from quietpath.models.model import Shift
from quietpath.models.paths import DrawLayout
from quietpath.models.square_root import SquareRootModel, SquareRootProcess
from quietpath.numerics.arrays import Cube, Matrix, Vector, broadcast
from quietpath.planning.case import Case
from quietpath.planning.implementations import implements
from quietpath.planning.timeline import Timeline


@implements(BlackScholesCir)
class CirModel(SquareRootModel):
    layout = DrawLayout(spots=1, factors=("rate",))
    step_cost = 18.0

    def __init__(self, case: Case, timeline: Timeline, scale: float, shift: Shift) -> None:
        super().__init__(case, timeline, scale, shift)
        spec: BlackScholesCir = self.spec
        rate = spec.rate + shift.rate
        self.factors_today = np.array([rate])
        self.process = SquareRootProcess(
            rate, spec.rate_speed, spec.rate_mean, spec.rate_volatility, self.lengths
        )
        self.interest = self.process.integral(self.process.expected[:, None])[:, 0]
        self.carry = self.interest[:, None] - self.yields
        self.lag = np.array([case.payment - case.maturity])
        if self.lag[0]:
            [self.deferral] = self.process.bond_interest(self.lag, self.process.expected[-1])
            self.interest[-1] += self.deferral

    def interest_ahead(self, starts: Vector, ends: Vector, factors: Cube | None = None) -> Matrix:
        assert factors is not None
        starts, ends = self._periods_left(starts, ends)
        return self.process.bond_interest((ends - starts)[:, None], factors[:, 0])

    @property
    def deterministic(self) -> bool:
        rate_moves = self.process.volatility and self.interest.any() and self.lengths.any()
        return not (rate_moves or self.terminal_deviation.any())

    def bond_prices(self) -> Vector:
        return self.process.bond_prices()

    def law(self, draws: Cube, steps: slice, factors: Matrix) -> Law:
        row, no_loading = self.layout.row("rate"), np.zeros_like(self.lengths)
        rate, innovation, _ = self.process.simulate(draws, row, steps, factors[0], no_loading)
        interest, variance = self.process.integral(rate, steps), self.variance[steps]
        mean = interest - (self.yields[steps] + variance / 2)
        if self.lag[0] and steps.stop in (None, self.lengths.size):
            interest[-1:] += self.process.bond_interest(self.lag, rate[-1])
        deviation = broadcast(np.sqrt(variance), *mean.shape)
        return Law(mean[:, None], deviation[:, None], interest, rate[:, None], innovation)

    @property
    def can_be_swept(self) -> bool:
        return super().can_be_swept and self.process.can_be_swept

    @cached_property
    def _rate_terms(self) -> Matrix:
        return self.process.terms(np.zeros_like(self.lengths))

    @cached_property
    def _lag_terms(self) -> Vector:
        """The interest until a late payment is the first, plus the second times the last rate."""
        at_zero, at_one = self.process.bond_interest(self.lag, np.array([0.0, 1.0]))
        return np.array([at_zero, at_one - at_zero])

    def terms(self) -> Terms:
        spot = {"drift": -self.yields - self.variance / 2, "deviation": np.sqrt(self.variance)}
        return super().terms() | spot | {"rate": self._rate_terms, "lag": self._lag_terms}

    def law_back(
        self, paths: GaussianPaths, mean: Cube, deviation: Cube, adjoint: Adjoint, gradient: Gradient
    ) -> Matrix:
        assert paths.factors is not None
        steps = paths.steps
        rate = paths.factors[:, 0]
        rate_bar = adjoint.factors[:, 0]
        interest = adjoint.interest()
        gradient.add("drift", mean, steps)
        gradient.add("deviation", deviation, steps)
        if self.lag[0] and steps.stop == self.lengths.size:
            gradient.add("lag", np.array([interest[-1], interest[-1] * rate[-1]]))
            rate_bar[-1] += self._lag_terms[1] * interest[-1]
        seeds, row = (np.zeros(interest.shape), interest + mean[:, 0], rate_bar), self.layout.row("rate")
        first, _ = self.process.simulate_back(
            paths.draws, row, steps, self._rate_terms, rate, seeds, gradient["rate"]
        )
        return first[None]
