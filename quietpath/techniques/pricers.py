"""Pricers turn draws into per-path estimates of a European-style product. This is the plain one."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from quietpath.models.base import Paths
from quietpath.models.tangents import Tangents
from quietpath.numerics.arrays import Cube, Hypercube, Matrix, Vector
from quietpath.problem import Problem


@dataclass(frozen=True)
class Sample:
    rows: Matrix  # [estimate and controls of mean zero, path]
    square: Vector | None = None  # has the mean of the plain payoff squared, where that comes free
    weighted: Vector | None = None  # under importance sampling, payoff x likelihood ratio
    # Where the pricer is differentiable: its rows' derivatives before discounting moves and before
    # centring, [parameter, asset, row, path]; and the paths that they were taken on.
    derivatives: Callable[[Tangents], Hypercube] | None = None
    paths: Paths | None = None


class Pricer:
    """The discounted payoff."""

    cost = 1.0  # relative to a plain path
    closed_form = False  # whether every path gives the exact price
    factors: int | None = None  # the draws it needs a step, if only the model's last few
    rotation: Matrix | None = None  # [draw, component], by importance

    def __init__(self, problem: Problem) -> None:
        self.problem, self.model, self.product = problem, problem.model, problem.product

    def sample(self, draws: Cube) -> Sample:
        paths = self.model.simulate(draws)
        payoff = self.product.payoff(paths)

        def derivatives(tangents: Tangents) -> Hypercube:
            return self.product.derivatives(paths, tangents)[:, :, None]

        return Sample(payoff[None], payoff**2, derivatives=derivatives, paths=paths)


class ClosedForm(Pricer):
    """For when a technique leaves nothing random: a control that is the product itself, say."""

    cost = 0.5
    closed_form = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.value = self.product.expected(self.model, self.model.average_law())[0]

    def sample(self, draws: Cube) -> Sample:
        return Sample(np.full((1, draws.shape[2]), self.value))
