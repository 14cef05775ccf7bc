"""Samplers: where a block's draws come from, and how its paths are tallied."""

import functools

import numpy as np

from quietpath.api.limits import LIMITS
from quietpath.numerics.arrays import Array, Cube, Indices, Matrix, power_of_two_below
from quietpath.numerics.estimates import record_independent
from quietpath.numerics.moments import Tally
from quietpath.numerics.philox import Stream, normals
from quietpath.numerics.sobol import MOST_POINTS, SCRAMBLES, BrownianBridge, ScrambledSobol
from quietpath.problem import Problem

_MARGIN, _SOBOL_MARGIN = (
    1.08,
    1.1,
)  # a round aims this far past the need, so that it is seldom followed by another
_MOST_GROWTH, _MOST_SOBOL_GROWTH = 32, 16  # in one round, since an early variance is noisy
_SOBOL_CAUTION = 1.5  # on the paths that would do if the error fell as one over their number


class Pseudo:
    """Independent paths."""

    name = "pseudo"
    cost = 0.0  # counted nanoseconds a draw, beyond a pseudo-random one
    most_paths = LIMITS.paths

    def __init__(self, problem: Problem, rows: int | None = None, rotation: Matrix | None = None) -> None:
        """A pricer may need fewer `rows` a step, and may know a `rotation` that sorts draws by importance."""
        self.problem, self.rotation = problem, rotation
        self.shape = problem.steps, rows or problem.layout.size
        self.dimensions = self.shape[0] * self.shape[1]

    def usable(self, paths: int) -> int:
        """The nearest count, at or above `paths`, that gives an error bar."""
        return paths

    def next_round(self, paths: int, needed: float) -> float:
        return min(_MARGIN * needed, _MOST_GROWTH * paths)

    def draws(self, start: int, count: int) -> Cube:
        paths = np.arange(start, start + count)
        flat = normals(self.problem.request.seed, Stream.PRICING, paths, self.dimensions)
        return flat.reshape(*self.shape, count)

    def record(self, tally: Tally, name: str, rows: Array) -> None:
        record_independent(tally, name, rows)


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
        record_independent(tally, name, (rows[..., :half] + rows[..., half:]) / 2)


class Sobol(Pseudo):
    """Independent scrambles of one Sobol sequence. Their scatter is the error."""

    name = "sobol"
    cost = 5.0
    most_paths = SCRAMBLES * MOST_POINTS

    def __init__(self, problem: Problem, rows: int | None = None, rotation: Matrix | None = None) -> None:
        super().__init__(problem, rows, rotation)
        self.points = ScrambledSobol(problem.request.seed, self.dimensions)
        needs_bridge = rotation is None and problem.steps > 1
        self.bridge = BrownianBridge(problem.model.lengths) if needs_bridge else None

    def next_round(self, paths: int, needed: float) -> float:
        """The error falls faster than `needed` assumes, and fastest at a power of two: so double, unless
        the end is near even on that assumption."""
        if _SOBOL_MARGIN * needed < 2 * paths:
            return _SOBOL_MARGIN * needed
        at_best = (needed * paths) ** 0.5 / _SOBOL_CAUTION
        return power_of_two_below(max(2 * paths, min(at_best, _MOST_SOBOL_GROWTH * paths)))

    def draws(self, start: int, count: int) -> Cube:
        flat = self.points.normals(start, count)
        draws = (flat if self.rotation is None else self.rotation @ flat).reshape(*self.shape, count)
        return self.bridge.rotate(draws) if self.bridge else draws

    def record(self, tally: Tally, name: str, rows: Array) -> None:
        order, edges = _by_scramble(rows.shape[-1])
        tally.add(name, rows.take(order, axis=-1), edges)


@functools.lru_cache(16)
def _by_scramble(count: int) -> tuple[Indices, Indices]:
    scrambles = np.arange(count) % SCRAMBLES
    order = np.argsort(scrambles, kind="stable")
    return order, np.searchsorted(scrambles[order], np.arange(SCRAMBLES + 1))


SAMPLERS: dict[str, type[Pseudo]] = {sampler.name: sampler for sampler in (Pseudo, Antithetic, Sobol)}
