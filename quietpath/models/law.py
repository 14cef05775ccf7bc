"""What is known of a log spot's steps: their normal law given a factor, and the bridges between nodes."""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from quietpath.models.model import Model
from quietpath.numerics.arrays import Cube, Matrix, Vector


@dataclass(frozen=True)
class Law:
    """The steps of the log spot, given the factor. A last axis of length 1 stands for all paths."""

    mean: Cube  # [step, asset, path]
    deviation: Cube
    interest: Matrix  # [step, path], the short rate integrated over the step
    factors: Cube | None = None  # [node, factor, path], for those with a memory
    innovation: Matrix | None = None  # [step, path], the factor's move less its conditional mean
    path_variance: Cube | None = None  # of the spot's path between nodes, where not deviation^2
    skew: Vector | None = None  # [step], as in `Bridges`
    shock: Cube | None = None  # the steps' standard normals, if they are not the spots' own draws
    jump: Matrix | None = None  # the part of `mean` that comes all at once
    excess_jumps: Matrix | None = None  # [step, path], their number less its mean
    jump_deviation: float = 0.0  # of the log of one
    # It is given `jump` and that deviation.
    cut_at_jumps: Callable[["Bridges", Matrix, Any], "Bridges"] | None = None
    # [step, path], where the factor was drawn under another law. It has been taken off `interest`, so that
    # whatever is discounted carries its likelihood ratio.
    log_ratio: Matrix | None = None
    correlation: Matrix | None = None  # of the steps given the factors, if it is not the model's own

    @property
    def discount(self) -> Vector:
        return self.once("discount", lambda: np.exp(-self.interest.sum(axis=0)))

    @functools.cached_property
    def _memo(self) -> dict[Hashable, Any]:
        return {}

    def once(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """Return what `make` derives from this law. Controls and positions ask for the same again."""
        if key not in self._memo:
            self._memo[key] = make()
        return self._memo[key]

    def start(self, model: Model) -> Matrix:
        """Return today's log spots, from which the steps set out: [asset, path]."""
        return model.log_spot[:, None]


@dataclass(frozen=True)
class Bridges:
    """One log spot between its nodes, as Brownian bridges. Each array is [step and piece, path].

    A last axis of length 1 stands for all paths in `skew` and `interest`.
    """

    starts: Matrix
    ends: Matrix
    variance: Matrix
    skew: Matrix  # what a bridge's variance gains for each unit that its path reaches above its middle
    interest: Matrix
    draws: Matrix  # a normal for the product's own use
    pieces: int = 1  # of each step

    @property
    def arguments(self) -> dict[str, Matrix]:
        """Return the bridges' arrays by name, as arguments for a formula of each piece."""
        return {name: rows for name, rows in vars(self).items() if name != "pieces"}

    def over_pieces(self, probabilities: Matrix) -> Matrix:
        """Return the product of the pieces' probabilities in each step."""
        return functools.reduce(
            np.multiply, (probabilities[piece :: self.pieces] for piece in range(self.pieces))
        )

    def by_step_end(self, paid: Matrix, probabilities: Matrix) -> Matrix:
        """Return what each step pays at a first hit, in the money of its end.

        Each piece survives with its `probabilities`, and has `paid` so much by its own end if no earlier one
        was hit.
        """
        total, alive = paid[:: self.pieces], probabilities[:: self.pieces]
        for later in (slice(piece, None, self.pieces) for piece in range(1, self.pieces)):
            total = total * np.exp(self.interest[later]) + alive * paid[later]
            alive = alive * probabilities[later]
        return total

    def of_steps(self, steps: slice) -> "Bridges":
        own = slice(steps.start * self.pieces, steps.stop * self.pieces)
        return Bridges(**{name: rows[own] for name, rows in self.arguments.items()}, pieces=self.pieces)
