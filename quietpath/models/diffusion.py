"""Models in which Brownian motions drive the spots, so that a Black-Scholes twin can follow them."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from quietpath.api.traits import ModelTrait
from quietpath.models.law import Bridges, Law
from quietpath.models.model import Model
from quietpath.models.paths import Paths
from quietpath.numerics.arrays import Cube, Matrix, Vector

_ZERO_EIGENVALUE = 1e-12


class DiffusionPaths(Paths, ABC):
    dividend: Matrix  # [step, asset], the cash that comes off at the start of each step
    shocks: Cube  # the draws, with the spots' rows correlated

    @property
    @abstractmethod
    def bridges(self) -> Bridges:
        """Of the first spot."""

    @property
    @abstractmethod
    def variances(self) -> Cube:
        """Of each log spot's own path in each step, [step, asset, path]."""

    @abstractmethod
    def deviations(self, step: int) -> Matrix:
        """Of each log spot, in a step that is normal given all before it. Counted from the first."""

    def deviation(self, step: int) -> Vector:
        return self.deviations(step)[0]


class Diffusion(Model):
    """By default the spots' rows of the draws are the principal components of their Brownian motions."""

    if TYPE_CHECKING:

        def simulate(
            self, draws: Cube, first_step: int = 0, start: Matrix | None = None
        ) -> DiffusionPaths: ...

    @cached_property
    def lognormal(self) -> bool:
        """Whether the law is the same on every path."""
        return self.has(ModelTrait.LOGNORMAL)

    @property
    def deterministic(self) -> bool:
        return self.has(ModelTrait.DETERMINISTIC_RATES) and not self.terminal_deviation.any()

    @cached_property
    def independent(self) -> bool:
        return np.array_equal(self.correlation, np.eye(self.assets))

    @cached_property
    def root(self) -> Matrix:
        """Principal components, largest first: Sobol points like that, and a singular matrix has them too."""
        if self.independent:
            return self.correlation
        values, vectors = np.linalg.eigh(self.correlation)
        sizes = np.sqrt(np.where(values > _ZERO_EIGENVALUE, values, 0))
        root = (vectors * sizes)[:, ::-1]
        return root / np.linalg.norm(root, axis=1, keepdims=True)

    @cached_property
    def inverse_correlation(self) -> Matrix:
        return np.linalg.inv(self.correlation)

    def correlated(self, draws: Cube) -> Cube:
        """Of independent spots, the draws as they are, with any further rows."""
        return draws if self.independent else self.root @ draws[:, : self.assets]

    def twin_draws(self, draws: Cube) -> Cube:
        """The draws of a Black-Scholes model that is driven by the same Brownian motions."""
        return draws

    def brownian_increments(self, draws: Cube) -> Cube:
        """Of each spot's own Brownian motion, standardised: [step, asset, path]."""
        return self.correlated(draws)[:, : self.assets]

    def average_law(self) -> Law:
        """The law of a Black-Scholes model with the same forwards and expected variance."""
        mean = self.carry - self.variance / 2
        return Law(mean[:, :, None], np.sqrt(self.variance)[:, :, None], self.interest[:, None])

    def variance_along(self, weights: Vector) -> Vector:
        """The expected variance of weights . log spot, by step."""
        loading = weights * np.sqrt(self.variance)
        return np.maximum(np.sum(loading @ self.correlation * loading, axis=1), 0.0)

    def variance_given(self, steps: slice, state: Matrix) -> Matrix:
        """About how much variance each spot has over `steps`, from a known state: [asset, path]."""
        return self.variance[steps].sum(axis=0)[:, None]

    def martingale_growth(self, paths: DiffusionPaths) -> Cube:
        """Each log spot's move less its carry, [step, asset, path]. Its exponential has a mean of 1."""
        starts = [self.after_dividend(row, step) for step, row in enumerate(paths.log_spot[:-1], paths.first)]
        return paths.log_spot[1:] - np.array(starts) - self.carry[paths.steps, :, None]
