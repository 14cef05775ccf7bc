"""What a model is given, and what it makes of it: named rows of normal draws, and a block of paths."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from quietpath.numerics.arrays import Array, Cube, Matrix, Vector


@dataclass(frozen=True)
class DrawLayout:
    """The rows of one step's draws: first the spots', then a product's own, and last the factors'."""

    spots: int
    factors: tuple[str, ...] = ()
    bridge: int = 0  # for what the product sees between nodes

    @property
    def size(self) -> int:
        return self.spots + self.bridge + len(self.factors)

    def row(self, factor: str) -> int:
        """Return a factor's row, counted from the end so that it holds with any rows before it, or none."""
        return self.factors.index(factor) - len(self.factors)

    @property
    def model_rows(self) -> list[int]:
        return [*range(self.spots), *(self.row(factor) for factor in self.factors)]


class Paths:
    """A block of paths from node `first` on. A last axis of length 1 stands for all paths."""

    log_spot: Cube  # [node, asset, path], in units of the problem's scale
    model: Any  # that made them

    def __init__(
        self, first: int, draws: Cube, log_spot: Cube | None, interest: Matrix, factors: Cube | None = None
    ) -> None:
        self.first = first
        self.draws = draws  # [step, row, path]
        self.interest = interest  # [step, path], the short rate integrated over the step
        self.factors = factors  # [node, factor, path], the rest of the model's state
        self.memo: dict[Any, Any] = {}
        if log_spot is not None:
            self.log_spot = log_spot

    @property
    def count(self) -> int:
        return self.draws.shape[2]

    @property
    def steps(self) -> slice:
        return slice(self.first, self.first + len(self.draws))

    @property
    def nodes(self) -> range:
        return range(self.first, self.first + len(self.draws) + 1)

    @cached_property
    def discount(self) -> Vector:
        """Return the discount factor from the last node to the first."""
        return np.exp(-self.interest.sum(axis=0))

    @cached_property
    def discounts(self) -> Matrix:
        """Return the discount factors from every node to the first, [node, path]."""
        at_first = np.zeros((1, self.interest.shape[1]))
        return np.exp(-np.concatenate([at_first, self.interest.cumsum(axis=0)]))

    def spots(self, node: int) -> Matrix:
        """Return the spots at a node of the time grid, [asset, path]."""
        return np.exp(self.log_spot[node - self.first])

    def states(self, positions: Array | slice) -> Cube:
        """Return the states at nodes counted from the first, [position, log spots and factors, path]."""
        if self.factors is None:
            return self.log_spot[positions]
        return np.concatenate([self.log_spot[positions], self.factors[positions]], axis=1)
