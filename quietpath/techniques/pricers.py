"""Pricers turn draws into per-path estimates of a European-style product. This is the plain one."""

from dataclasses import dataclass

from quietpath.models.base import Paths
from quietpath.numerics.arrays import Cube, Matrix, Vector
from quietpath.problem import Problem


@dataclass(frozen=True)
class Sample:
    rows: Matrix  # [estimate and controls of mean zero, path]
    paths: Paths | None = None
    square: Vector | None = None  # has the mean of the plain payoff squared, where that comes free


class Pricer:
    """The discounted payoff."""

    cost = 1.0  # relative to a plain path
    closed_form = False

    def __init__(self, problem: Problem) -> None:
        self.problem, self.model, self.product = problem, problem.model, problem.product

    def sample(self, draws: Cube) -> Sample:
        paths = self.model.simulate(draws)
        payoff = self.product.payoff(paths)
        return Sample(payoff[None], paths, payoff**2)
