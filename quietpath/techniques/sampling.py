"""Samplers: where a block's draws come from, and how its paths are tallied."""

import numpy as np

from quietpath.numerics.arrays import Array, Cube
from quietpath.numerics.moments import Tally
from quietpath.numerics.philox import Stream
from quietpath.problem import Problem


class Pseudo:
    """Independent paths."""

    name = "pseudo"

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def usable(self, paths: int) -> int:
        """The nearest count, at or above `paths`, that gives an error bar."""
        return paths

    def draws(self, start: int, count: int) -> Cube:
        return self.problem.draws(Stream.PRICING, np.arange(start, start + count))

    def record(self, tally: Tally, name: str, rows: Array) -> None:
        tally.add(name, rows)


class Antithetic(Pseudo):
    """Each path with its mirror image. A pair is one sample."""

    name = "antithetic"

    def usable(self, paths: int) -> int:
        return max(paths + paths % 2, 4)

    def draws(self, start: int, count: int) -> Cube:
        half = super().draws(start // 2, count // 2)
        return np.concatenate([half, -half], axis=2)

    def record(self, tally: Tally, name: str, rows: Array) -> None:
        half = rows.shape[-1] // 2
        tally.add(name, (rows[..., :half] + rows[..., half:]) / 2)


SAMPLERS: dict[str, type[Pseudo]] = {sampler.name: sampler for sampler in (Pseudo, Antithetic)}
