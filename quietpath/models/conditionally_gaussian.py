"""Models in which, given the path of a factor (variance, jumps or rate), the log spot's steps are normal:

    log S[n + 1] = log (S[n] - dividend[n]) + mean[n] + deviation[n] x shock[n]

Such a model's step reads no spot. So its factor is walked first, which gives each step's mean and deviation,
or its `Law`; and each conditional formula, control and bridge is written once, on that.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from quietpath.compiler.recurrence import Argument, Recurrence
from quietpath.models.diffusion import Diffusion, DiffusionPaths
from quietpath.models.law import Bridges, Law
from quietpath.models.step import DRAW, Rewrite, given_step, recurrence_of
from quietpath.numerics.arrays import Array, Cube, Matrix, Vector, broadcast

_FOR_EACH_ASSET = "mean", "deviation", "path_variance", "shock"  # the rest of a law is for one asset


class GaussianPaths(DiffusionPaths):
    def __init__(
        self, model: Diffusion, first: int, draws: Cube, step_draws: dict[str, Cube], start: Matrix, law: Law
    ) -> None:
        super().__init__(model, first, draws, step_draws, start, law.interest, law.factors)
        self.law = law
        if law.shock is not None:
            self.shocks = law.shock

    @cached_property
    def variances(self) -> Cube:
        law = self.law
        return law.deviation**2 if law.path_variance is None else law.path_variance

    def deviations(self, step: int) -> Matrix:
        return self.law.deviation[step]

    def steps_again(self, rewrite: Rewrite | None = None) -> tuple[Recurrence, dict[str, Argument]]:
        shocks = self.step_draws["spot"] if self.law.shock is None else self.law.shock
        given = {"spot": shocks, "mean": self.law.mean, "deviation": self.law.deviation}
        arguments: dict[str, Argument] = {name + DRAW: rows for name, rows in given.items()}
        return recurrence_of(given_step, (), rewrite), arguments | {
            "terms": self.model.packed_terms[self.steps]
        }

    @property
    def parabolas(self) -> tuple[Matrix, Matrix]:
        return self.law.deviation[:, 0], np.zeros((len(self.draws), 1))

    @cached_property
    def bridges(self) -> Bridges:
        law, whole = self.law, self.whole_bridges
        return (
            law.cut_at_jumps(whole, law.jump, law.jump_deviation)
            if law.cut_at_jumps and law.jump is not None
            else whole
        )

    @property
    def whole_bridges(self) -> Bridges:
        """Return one Brownian bridge for each step, which ends before any of the step's jumps."""
        law, log_spot = self.law, self.log_spot[:, 0]
        ends = log_spot[1:] if law.jump is None else log_spot[1:] - law.jump
        skew = np.zeros((len(ends), 1)) if law.skew is None else law.skew[:, None]
        own_row = min(1, self.draws.shape[1] - 1)  # after the spot's, if the product asked for one
        variance, own_draws = broadcast(self.variances[:, 0], *ends.shape), self.draws[:, own_row]
        interest = law.interest if law.log_ratio is None else law.interest + law.log_ratio
        return Bridges(log_spot[:-1], ends, variance, skew, interest, own_draws)


def walk_factors(
    model: Diffusion, results: tuple[str, ...], step_draws: dict[str, Cube], steps: slice, start: Matrix
) -> Law:
    """Take some steps of the factors alone, and return the law that holds these `results` of them."""
    factors = None
    if model.factors:
        factors = np.empty((steps.stop - steps.start + 1, *start.shape))
        factors[0] = start
    arrays = model.recurrence(*results, **model.step_arguments(step_draws, steps, factors))
    found: dict[str, Any] = {
        name: rows if name in _FOR_EACH_ASSET else rows[:, 0]
        for name, rows in zip(results, arrays, strict=True)
    }
    if "skew" in model.packed_terms.names:
        found["skew"] = model.packed_terms.term("skew")[steps, 0]
    found.setdefault("interest", model.interest[steps, None])
    return Law(factors=factors, **found)


class ConditionallyGaussian(Diffusion):
    @cached_property
    def spot_loading(self) -> Vector:
        """Return the loadings of the one spot's Brownian motion on the model's draws.

        By default that motion is the first draw.
        """
        return np.eye(self.layout.size)[0]

    @property
    def law_results(self) -> tuple[str, ...]:
        """Return the names of the step's results that the model's `Law` holds."""
        return "mean", "deviation"

    def law(self, draws: Cube, steps: slice, factors: Matrix) -> Law:
        """Return the law of `steps`, from the factors' values before them. It reads no spot's draw."""
        return self.law_of(draws, self.step_draws(draws, steps), steps, factors)

    def walk(self, draws: Cube, steps: slice, start: Matrix) -> GaussianPaths:
        step_draws = self.step_draws(draws, steps)
        law = self.law_of(draws, step_draws, steps, start[self.assets :])
        return GaussianPaths(self, steps.start, draws, step_draws, start[: self.assets], law)

    def law_of(self, draws: Cube, step_draws: dict[str, Cube], steps: slice, factors: Matrix) -> Law:
        return walk_factors(self, self.law_results, step_draws, steps, factors)

    if TYPE_CHECKING:

        def simulate(
            self, draws: Cube, first_step: int = 0, start: Matrix | None = None
        ) -> GaussianPaths: ...

    def proxy_draws(self, draws: Cube) -> Cube:
        return (self.spot_loading @ draws[:, self.layout.model_rows])[:, None]

    def brownian_increments(self, draws: Cube) -> Cube:
        return self.proxy_draws(draws)

    def law_given_factors(self, paths: DiffusionPaths) -> Law:
        assert isinstance(paths, GaussianPaths)
        return paths.law

    def nudge(self, draws: Cube, steps: slice, start: Matrix, push: Matrix) -> Matrix:
        """Move `draws` in place, by the gradient of push . log spot. Returns the log spots' move."""
        deviation = self.law(draws, steps, start[self.assets :]).deviation
        draws[:, : self.assets] += deviation * push
        return np.sum(deviation**2, axis=0) * push

    def extra_variance(self, node: int, state: Matrix) -> Vector | float:
        """Return how much more variance than expected is to come, from a node where the state is known."""
        return 0.0


@dataclass(frozen=True)
class NormalMixture:
    """Each array is [period, component]."""

    probabilities: Matrix
    means: Matrix
    variances: Matrix


class IndependentIncrements(ConditionallyGaussian):
    @abstractmethod
    def mixture(self, weights: Vector, by_period: Callable[[Array], Array]) -> NormalMixture:
        """Return the law of each period's move of weights . log spot. `by_period` sums an array's steps."""
