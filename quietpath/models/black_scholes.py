"""Correlated geometric Brownian motions: dS / S = (r - q) dt + sigma dW. Each step is exact:

    log S' = log S + (r - q) h - sigma^2 h / 2 + sigma sqrt(h) Z,    corr(Z_i, Z_j) = correlation[i, j]

On curves, r h, q h and sigma^2 h are their integrals over the step.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np

from quietpath.api.models.black_scholes import BlackScholes
from quietpath.models.conditionally_gaussian import IndependentIncrements, NormalMixture
from quietpath.models.diffusion import Diffusion
from quietpath.models.law import Law
from quietpath.models.model import Shift
from quietpath.models.paths import DrawLayout
from quietpath.models.step import Draws, State, Step, Terms
from quietpath.numerics.arrays import Array, Cube, Matrix, Vector
from quietpath.planning.case import Case
from quietpath.planning.implementations import implements
from quietpath.planning.timeline import Timeline

_LEAST_PROXY_SPOT = 0.1  # of the spot, however large the dividends; a proxy has only to be a fair control


@implements(BlackScholes)
class BlackScholesModel(IndependentIncrements):
    def __init__(self, case: Case, timeline: Timeline, scale: float, shift: Shift) -> None:
        super().__init__(case, timeline, scale, shift)
        self.layout = DrawLayout(spots=self.assets)
        self.step_cost = self.assets * (4 + self.assets / 12)  # a draw and a step each; and the correlation

    @classmethod
    def like(cls, model: Diffusion) -> Self:
        """Return a Black-Scholes model with this model's forwards, dividends and expected variance."""
        proxy = cls(model.case, model.timeline, model.scale, model.shift)
        proxy.interest, proxy.carry, proxy.variance = model.interest, model.carry, model.variance
        return proxy

    @classmethod
    def proxy_of(cls, model: Diffusion) -> Self:
        """Return the model's Black-Scholes proxy, for control variates.

        Cash dividends come off the spot today, and a factor's variance is spread evenly over time.
        """
        proxy = cls.like(model)
        if model.case.has_factor:
            life = max(model.lengths.sum(), 1e-300)
            proxy.variance = model.variance.sum() * model.lengths[:, None] / life
        growth_to_step = np.exp(np.cumsum(model.carry, axis=0) - model.carry)
        spot, dividends = np.exp(model.log_spot), np.sum(model.dividend / growth_to_step, axis=0)
        proxy.log_spot = np.log(np.maximum(spot - dividends, _LEAST_PROXY_SPOT * spot))
        proxy.dividend = np.zeros_like(model.dividend)
        return proxy

    @cached_property
    def _law(self) -> Law:
        return super().average_law()

    def average_law(self) -> Law:
        return self._law

    @staticmethod
    def step(state: State, draws: Draws, terms: Terms) -> Step:
        return Step(terms.mean, terms.deviation)

    def step_terms(self) -> dict[str, Array | float]:
        law = {"mean": self._law.mean[:, :, 0], "deviation": self._law.deviation[:, :, 0]}
        return super().step_terms() | law

    def law_of(self, draws: Cube, step_draws: dict[str, Cube], steps: slice, factors: Matrix) -> Law:
        """Return a law that all paths share."""
        return Law(self._law.mean[steps], self._law.deviation[steps], self._law.interest[steps])

    def proxy_draws(self, draws: Cube) -> Cube:
        return draws

    def brownian_increments(self, draws: Cube) -> Cube:
        return self.correlated(draws)[:, : self.assets]

    def nudge(self, draws: Cube, steps: slice, start: Matrix, push: Matrix) -> Matrix:
        deviation = self._law.deviation[steps]
        gradient = self.root.T @ (deviation * push)
        draws += gradient
        return np.sum(deviation * self.correlated(gradient), axis=0)

    def mixture(self, weights: Vector, by_period: Callable[[Array], Array]) -> NormalMixture:
        mean = by_period(self._law.mean[:, :, 0] @ weights)
        variance = by_period(self.variance_along(weights))
        return NormalMixture(np.ones((mean.size, 1)), mean[:, None], variance[:, None])
