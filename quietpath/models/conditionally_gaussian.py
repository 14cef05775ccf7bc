"""Models in which, given the path of a factor (variance, jumps or rate), the log spot's steps are normal:

    log S[n + 1] = log (S[n] - dividend[n]) + mean[n] + deviation[n] x shock[n]

Such a model has only to say each step's mean and deviation, which is its `Law`. One kernel walks the paths
for all of them, and each conditional formula, control and bridge is written once.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from quietpath.models.adjoint import Adjoint, Gradient
from quietpath.models.diffusion import Diffusion, DiffusionPaths
from quietpath.models.law import Bridges, BridgeSeeds, Law
from quietpath.numerics.arrays import Array, Cube, Indices, Matrix, Vector, broadcast
from quietpath.numerics.functions import SPOT_FLOOR, exp, log
from quietpath.numerics.jit import kernel


class GaussianPaths(DiffusionPaths):
    def __init__(
        self, first: int, draws: Cube, start: Matrix, law: Law, dividend: Matrix, shocks: Cube
    ) -> None:
        super().__init__(first, draws, None, law.interest, law.factors)
        self.start = start  # the log spots at the first node, [asset, path]
        self.law = law
        self.dividend, self.shocks = dividend, shocks

    @cached_property
    def variances(self) -> Cube:
        law = self.law
        return law.deviation**2 if law.bridge_variance is None else law.bridge_variance

    def deviations(self, step: int) -> Matrix:
        return self.law.deviation[step]

    def with_shocks(self, shocks: Cube) -> "GaussianPaths":
        paths = GaussianPaths(self.first, self.draws, self.start, self.law, self.dividend, shocks)
        paths.model = self.model
        return paths

    @property
    def parabolas(self) -> tuple[Matrix, Matrix]:
        return self.law.deviation[:, 0], np.zeros((len(self.draws), 1))

    def seed_bridges(self, adjoint: Adjoint, steps: slice, seeds: BridgeSeeds) -> None:
        super().seed_bridges(adjoint, steps, seeds)
        if self.law.skew is not None:
            adjoint.skew[steps] += seeds.skew

    def walk_back(self, adjoint: Adjoint) -> tuple[Cube, Cube]:
        """Gives each log spot its whole adjoint. Returns those of the steps' means and deviations."""
        if adjoint.has("variance") and self.law.bridge_variance is None:
            adjoint.deviation += 2 * self.law.deviation * adjoint.variance
        if not adjoint.has("log_spot"):
            return adjoint.mean, adjoint.deviation
        x_bar, kept = adjoint.log_spot, adjoint.kept if adjoint.has("kept") else None
        for step in range(len(self.draws) - 1, -1, -1):
            x_bar[step] += x_bar[step + 1] if kept is None else kept[step] * x_bar[step + 1]
        mean, deviation = x_bar[1:], x_bar[1:] * self.shocks[:, : len(self.start)]
        if adjoint.has("deviation"):
            deviation += adjoint.deviation
        return mean + adjoint.mean if adjoint.has("mean") else mean, deviation

    @cached_property
    def log_spot(self) -> Cube:  # type: ignore[override]
        """Walked on first use, since an average can do without storing it."""
        log_spot = np.empty((len(self.shocks) + 1, *self.start.shape))
        log_spot[0] = self.start
        _walk(self.shocks, self.law.mean, self.law.deviation, self.dividend, log_spot)
        return log_spot

    @cached_property
    def bridges(self) -> Bridges:
        law, log_spot = self.law, self.log_spot[:, 0]
        ends = log_spot[1:] if law.jump is None else log_spot[1:] - law.jump
        skew = np.zeros((len(ends), 1)) if law.skew is None else law.skew[:, None]
        own_row = min(1, self.draws.shape[1] - 1)  # after the spot's, if the product asked for one
        variance, own_draws = broadcast(self.variances[:, 0], *ends.shape), self.draws[:, own_row]
        interest = law.interest if law.log_ratio is None else law.interest + law.log_ratio
        whole = Bridges(log_spot[:-1], ends, variance, skew, interest, own_draws)
        return law.cut_at_jumps(whole) if law.cut_at_jumps else whole


@kernel
def _walk(shocks: Cube, mean: Cube, deviation: Cube, dividend: Matrix, log_spot: Cube) -> None:
    for step in range(mean.shape[0]):
        for asset in range(mean.shape[1]):
            before, after = log_spot[step, asset], log_spot[step + 1, asset]
            drift, width, shock = mean[step, asset], deviation[step, asset], shocks[step, asset]
            drop = dividend[step, asset]
            if drop > 0.0:
                ex_dividend = np.empty(after.size)
                for p in range(after.size):
                    ex_dividend[p] = log(max(exp(before[p]) - drop, SPOT_FLOOR))
                before = ex_dividend
            if drift.size == 1:
                common_drift, common_width = drift[0], width[0]
                for p in range(after.size):
                    after[p] = before[p] + common_drift + common_width * shock[p]
            else:
                for p in range(after.size):
                    after[p] = before[p] + drift[p] + width[p] * shock[p]


class ConditionallyGaussian(Diffusion):
    @cached_property
    def spot_loading(self) -> Vector:
        """The one spot's Brownian motion, in terms of the model's draws. By default it is the first."""
        return np.eye(self.layout.size)[0]

    @abstractmethod
    def law(self, draws: Cube, steps: slice, factors: Matrix) -> Law:
        """The law of `steps`, from the factors' values before them. It reads only the factors' draws."""

    def walk(self, draws: Cube, steps: slice, start: Matrix) -> GaussianPaths:
        log_spots, factors = start[: self.assets], start[self.assets :]
        law = self.law(draws, steps, factors)
        return GaussianPaths(steps.start, draws, log_spots, law, self.dividend[steps], self.shocks(draws))

    if TYPE_CHECKING:

        def simulate(
            self, draws: Cube, first_step: int = 0, start: Matrix | None = None
        ) -> GaussianPaths: ...

    def walk_back(self, adjoint: Adjoint, gradient: Gradient) -> Matrix:
        assert isinstance(adjoint.paths, GaussianPaths)
        return self.law_back(adjoint.paths, *adjoint.paths.walk_back(adjoint), adjoint, gradient)

    def law_back(
        self, paths: GaussianPaths, mean: Cube, deviation: Cube, adjoint: Adjoint, gradient: Gradient
    ) -> Matrix:
        """`law` backwards, from the adjoints of its means and deviations to that of the first factors."""
        raise NotImplementedError

    def shocks(self, draws: Cube) -> Cube:
        return draws

    def twin_draws(self, draws: Cube) -> Cube:
        return (self.spot_loading @ draws[:, self.layout.model_rows])[:, None]

    def brownian_increments(self, draws: Cube) -> Cube:
        return self.twin_draws(draws)

    def law_given_factors(self, paths: DiffusionPaths) -> Law:
        assert isinstance(paths, GaussianPaths)
        return paths.law

    def nudge(self, draws: Cube, steps: slice, start: Matrix, push: Matrix) -> Matrix:
        """Move `draws` in place, by the gradient of push . log spot. Returns the log spots' move."""
        deviation = self.law(draws, steps, start[self.assets :]).deviation
        draws[:, : self.assets] += deviation * push
        return np.sum(deviation**2, axis=0) * push

    def extra_variance(self, node: int, state: Matrix) -> Vector | float:
        """How much more variance than expected is to come, from a node where the state is known."""
        return 0.0


@dataclass(frozen=True)
class NormalMixture:
    """Each array is [period, component]."""

    chances: Matrix
    means: Matrix
    variances: Matrix


class IndependentIncrements(ConditionallyGaussian):
    @abstractmethod
    def mixture(self, weights: Vector, by_period: Callable[[Array], Array]) -> NormalMixture:
        """The law of each period's move of weights . log spot. `by_period` sums an array's steps."""


class JumpModel(ConditionallyGaussian):
    expected_jumps: float  # by maturity
    jump_reach: float  # in logs: few jumps are larger

    @abstractmethod
    def with_more_jumps(self, draws: Cube, times: float) -> Vector:
        """Changes `draws` in place, so that jumps come `times` as often. Returns the likelihood ratios."""

    # For a contract that is watched continuously. A step's move is standardised given its number of jumps.

    @abstractmethod
    def with_earlier_jumps(self, draws: Cube) -> Vector:
        """Change `draws` in place, so that more jumps come at the very start, and return the weights."""

    @abstractmethod
    def count_chances(self, most: int) -> Matrix:
        """[step, number of jumps], as they are drawn. The last is the chance of `most` or more."""

    @abstractmethod
    def draws_giving(self, step: int, counts: Indices, moves: Vector, rows: int) -> Matrix:
        """[row, point]: the likeliest draws with which the step has these numbers of jumps and moves."""

    @abstractmethod
    def counts_and_moves(self, paths: GaussianPaths) -> tuple[Matrix, Matrix]:
        """[step, path]."""
