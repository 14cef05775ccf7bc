"""A Black-Scholes spot under an independent Cox-Ingersoll-Ross short rate, discounted along the path:

    dS / S = (r - q) dt + sigma dB,    dr = speed (mean - r) dt + volatility sqrt(r) dW,    dB dW = 0

The rate takes QE steps (square_root.py), which also give its integral R over a step of length h. Then

    log S' = log S + R - q h - sigma^2 h / 2 + sigma sqrt(h) Z
"""

import numpy as np

from quietpath.api.models.cir import BlackScholesCir
from quietpath.models.diffusion import LEAST_VARIANCE
from quietpath.models.model import Shift
from quietpath.models.paths import DrawLayout
from quietpath.models.square_root import SquareRootModel, SquareRootProcess, qe_step
from quietpath.models.step import Draws, State, Step, Terms
from quietpath.numerics.arrays import Array, Cube, Matrix, Vector
from quietpath.planning.case import Case
from quietpath.planning.implementations import implements
from quietpath.planning.timeline import Timeline


@implements(BlackScholesCir)
class CirModel(SquareRootModel):
    layout = DrawLayout(spots=1, factors=("rate",))
    factors = ("rate",)
    step_cost = 18.0

    def __init__(self, case: Case, timeline: Timeline, scale: float, shift: Shift) -> None:
        super().__init__(case, timeline, scale, shift)
        spec: BlackScholesCir = self.spec
        rate = spec.rate + shift.rate
        self.factors_today = np.array([rate])
        self.process = SquareRootProcess(
            rate, spec.rate_speed, spec.rate_mean, spec.rate_volatility, self.lengths
        )
        self.interest = self.process.expected_integral()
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

    @staticmethod
    def step(state: State, draws: Draws, terms: Terms) -> Step:
        rate = qe_step(state.rate, draws.rate, terms)
        until_payment = terms.lag_intercept + terms.lag_slope * rate.after
        return Step(
            mean=rate.integral + terms.drift,
            deviation=terms.deviation,
            factors={"rate": rate.after},
            further={"interest": rate.integral + until_payment, "innovation": rate.innovation},
        )

    def step_terms(self) -> dict[str, Array | float]:
        """Return what the step reads of the market, by name.

        The last step also earns the interest until a late payment, which is linear in the last rate.
        """
        is_last = (np.arange(self.lengths.size) == self.lengths.size - 1) & (self.lag > 0)
        at_zero, at_one = self.process.bond_interest(self.lag, np.array([0.0, 1.0]))
        return {
            **super().step_terms(),
            **self.process.step_terms(),
            "drift": -self.yields - self.variance / 2,
            "deviation": np.sqrt(self.variance),
            "lag_intercept": is_last * at_zero,
            "lag_slope": is_last * (at_one - at_zero),
        }

    @property
    def law_results(self) -> tuple[str, ...]:
        return *super().law_results, "interest"

    @property
    def has_adjoint(self) -> bool:
        return super().has_adjoint and self.variance[self.lengths > 0].min() > LEAST_VARIANCE
