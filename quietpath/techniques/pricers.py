"""Pricers turn draws into per-path estimates of a European-style product. This is the plain one."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from quietpath.models.base import Model, Paths
from quietpath.models.tangents import Tangents
from quietpath.numerics.arrays import Cube, Hypercube, Matrix, Vector
from quietpath.problem import Problem
from quietpath.products.base import Claim, Forward


@dataclass(frozen=True)
class Sample:
    rows: Matrix  # [estimate and controls of mean zero, path]
    square: Vector | None = None  # has the mean of the plain payoff squared, where that comes free
    weighted: Vector | None = None  # under importance sampling, payoff x likelihood ratio
    # Where the pricer is differentiable: its rows' derivatives before discounting moves and before
    # centring, [parameter, asset, row, path]; and the paths that they were taken on.
    derivatives: Callable[[Tangents], Hypercube] | None = None
    paths: Paths | None = None


@dataclass(frozen=True)
class Control:
    claim: Claim
    model: Model  # the request's own, or its Black-Scholes twin

    @cached_property
    def known_mean(self) -> Vector | None:
        linear = isinstance(self.claim, Forward) and not self.model.random_rates
        if self.model.gaussian or linear:
            return self.claim.expected(self.model, self.model.average_law())
        return None

    def mean(self, paths: Paths) -> Vector:
        """Where it is not known outright, it is known given the model's factor."""
        return self.claim.expected(self.model, paths.law) if self.known_mean is None else self.known_mean


class Pricer:
    """The discounted payoff."""

    cost = 1.0  # relative to a plain path
    closed_form = False  # whether every path gives the exact price
    smooth = False  # in the spot, twice over
    differentiable = True  # whether a sample has `derivatives`, under Black-Scholes
    has_one_density = True  # whether all its rows are functions of one path, for a likelihood ratio
    factors: int | None = None  # the draws it needs a step, if only the model's last few
    rotation: Matrix | None = None  # [draw, component], by importance

    def __init__(self, problem: Problem) -> None:
        self.problem, self.model, self.product = problem, problem.model, problem.product
        self.controls: Mapping[str, Control] = {}  # those with derivatives

    def expect_derivatives(self) -> None:
        """Called before sampling, for a pricer that must keep more for `derivatives`."""

    def sample(self, draws: Cube) -> Sample:
        paths = self.model.simulate(draws)
        payoff = self.product.payoff(paths)

        def derivatives(tangents: Tangents) -> Hypercube:
            return self.product.derivatives(paths, tangents)[:, :, None]

        return Sample(payoff[None], payoff**2, derivatives=derivatives, paths=paths)


class ClosedForm(Pricer):
    """For when a technique leaves nothing random: a control that is the product itself, say."""

    cost = 0.5
    closed_form = smooth = True
    differentiable = False

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.value = self.product.expected(self.model, self.model.average_law())[0]

    def sample(self, draws: Cube) -> Sample:
        return Sample(np.full((1, draws.shape[2]), self.value))


Build = Callable[[Problem], Pricer]
