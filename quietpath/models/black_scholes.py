"""Correlated geometric Brownian motions, stepped exactly."""

from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np

from quietpath.models.base import Law, Model, Shift
from quietpath.numerics.arrays import Array, Cube, Matrix, Vector
from quietpath.spec.market import Market
from quietpath.spec.models import BlackScholes as BlackScholesSpec
from quietpath.spec.timeline import Timeline


class BlackScholes(Model):
    gaussian = True

    def __init__(self, market: Market, timeline: Timeline, scale: float, shift: Shift) -> None:
        super().__init__(market, timeline, scale, shift)
        self.factors = self.assets
        self.step_cost = self.assets * (4 + self.assets / 12)
        if isinstance(market.spec, BlackScholesSpec):
            self.correlation = market.spec.correlation_matrix()
        self.independent = np.array_equal(self.correlation, np.eye(self.assets))

    @classmethod
    def twin_of(cls, model: Model) -> Self:
        """With the model's forwards and average variance. Cash dividends come off the spot today."""
        twin = cls(*model.origin)
        twin.interest, twin.carry, twin.dividend = model.interest, model.carry, np.zeros_like(model.dividend)
        if not model.gaussian:
            twin.variance = model.variance.sum() * model.lengths[:, None] / max(model.lengths.sum(), 1e-300)
        growth = np.exp(np.cumsum(model.carry, axis=0) - model.carry)
        spot = np.exp(model.log_spot)
        twin.log_spot = np.log(np.maximum(spot - np.sum(model.dividend / growth, axis=0), 0.1 * spot))
        return twin

    @cached_property
    def root(self) -> Matrix:
        """Principal components, largest first: Sobol points like that, and a singular matrix has them too."""
        if self.independent:
            return self.correlation
        values, vectors = np.linalg.eigh(self.correlation)
        root = (vectors * np.sqrt(np.where(values > 1e-12, values, 0)))[:, ::-1]
        return root / np.linalg.norm(root, axis=1, keepdims=True)

    @cached_property
    def mean(self) -> Cube:
        return (self.carry - self.variance / 2)[:, :, None]

    @cached_property
    def deviation(self) -> Cube:
        return np.sqrt(self.variance)[:, :, None]

    def law(self, draws: Cube | None = None, steps: slice = slice(None), factor: Vector | None = None) -> Law:
        return Law(self.mean[steps], self.deviation[steps], self.interest[steps, None])

    def average_law(self) -> Law:
        return self.law()

    def spot_draws(self, draws: Cube, correlated: bool = False) -> Cube:
        return self.shocks(draws)[:, : self.assets] if correlated else draws

    def shocks(self, draws: Cube) -> Cube:
        return draws if self.independent else self.root @ draws

    def nudge(self, draws: Cube, steps: slice, state: Matrix, push: Matrix) -> Matrix:
        gradient = self.root.T @ (self.deviation[steps] * push)
        draws += gradient
        return np.sum(self.deviation[steps] * self.shocks(gradient), axis=0)

    def mixture(self, weights: Vector, by_period: Callable[[Array], Array]) -> tuple[Matrix, Matrix, Matrix]:
        mean, variance = by_period(self.mean[:, :, 0] @ weights), by_period(self.variance_along(weights))
        return np.ones((mean.size, 1)), mean[:, None], variance[:, None]
