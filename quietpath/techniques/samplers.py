"""Samplers: where a block's draws come from, and how its paths are accumulated."""

import copy
import functools
import math
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, Self

import numpy as np
from scipy import special

from quietpath.api.limits import LIMITS
from quietpath.api.traits import ModelTrait
from quietpath.numerics.arrays import Array, Cube, Indices, Matrix, Vector, power_of_two_below
from quietpath.numerics.estimates import record_independent
from quietpath.numerics.groups import GROUPS
from quietpath.numerics.moments import Accumulator
from quietpath.numerics.philox import Stream, normals
from quietpath.numerics.sobol import MOST_POINTS, SCRAMBLES, BrownianBridge, ScrambledSobol
from quietpath.problem import Problem
from quietpath.techniques.rare_outcomes import (
    TAIL_SCALE,
    add_jumps,
    has_rare_jumps,
    has_timed_jumps,
    rows_to_scale,
    scale_variance,
    scale_variance_of_ends,
)

_MARGIN, _SOBOL_MARGIN = 1.08, 1.1  # a round aims this far past the need, so that it is often the last
_MOST_GROWTH, _MOST_SOBOL_GROWTH = 32, 16  # in one round, since an early variance is noisy
_SOBOL_CAUTION = 1.5  # on the paths that would do if the error fell as one over their number
_PART_GRAIN = 2 * SCRAMBLES  # a part of a block holds whole pairs and whole rounds of the scrambles
# By scramble: enough to move a point by several strata, and too little to change its variance much.
_STRETCHES = np.linspace(0.9, 1.1, SCRAMBLES)
_NO_STRETCH = np.ones(SCRAMBLES)
_SHIFTS = 0.15 * np.cos(np.pi * (1 + 5**0.5) * np.arange(SCRAMBLES))  # in no order, by the golden angle


class Deferred(Protocol):
    """Rows that are too many to be made for each path, and that accumulate themselves."""

    def record(self, accumulator: Accumulator, name: str, block: "Block") -> None: ...


@dataclass(frozen=True)
class Block:
    """The draws of consecutive paths, from number `start`."""

    sampler: "Pseudo"
    start: int
    draws: Cube
    weights: Vector | None  # likelihood ratios, where rare outcomes have been made common
    is_part: bool = False  # of a larger block
    memo: dict[object, Any] = field(default_factory=dict, compare=False)  # what several positions make of it

    @property
    def count(self) -> int:
        return self.draws.shape[2]

    def record(self, accumulator: Accumulator, name: str, rows: Array | Deferred) -> None:
        """Accumulate `rows` under `name`, weighted by any likelihood ratios w, with w - 1 as a control.

        `rows` is [path], or [output, estimate and controls, path].
        """
        if not isinstance(rows, np.ndarray):
            rows.record(accumulator, name, self)
            return
        if self.weights is not None:
            rows = np.array(rows, ndmin=3, copy=None)
            weighted = np.empty((len(rows), rows.shape[1] + 1, self.count))
            np.multiply(rows, self.weights, out=weighted[:, :-1])
            weighted[:, -1] = self.weights - 1
            rows = weighted
        self.sampler.record(accumulator, name, rows)

    def weighted(self, values: Array) -> Array:
        return values if self.weights is None else values * self.weights

    def part(self, share: float, rows: dict[str, Cube]) -> tuple["Block", dict[str, Cube]]:
        """Return a smaller block that is a fair sample by itself, and `rows` cut down to its paths."""
        count = max(int(share * self.count) // _PART_GRAIN, 1) * _PART_GRAIN
        paths = self.sampler.first_paths(min(count, self.count), self.count)
        if count not in self.memo:
            weights = None if self.weights is None else self.weights[paths]
            draws = np.ascontiguousarray(self.draws[:, :, paths])
            self.memo[count] = Block(self.sampler, self.start, draws, weights, is_part=True)
        return self.memo[count], {name: each[..., paths] for name, each in rows.items()}


class Pseudo:
    """Independent paths."""

    name = "pseudo"
    cost = 0.0  # counted nanoseconds a draw, beyond a pseudo-random one
    most_paths = LIMITS.paths
    tail_scale = TAIL_SCALE  # the factor on the standard deviation, under variance scaling

    def __init__(
        self,
        problem: Problem,
        rows: int | None = None,
        rotation: Matrix | None = None,
        scales_variance: bool = False,
    ) -> None:
        """A pricer may need only the last `rows` of a step, and may know a `rotation` that sorts draws by
        importance. `scales_variance` asks for variance scaling, for an estimator whose error lies mostly in
        the tails."""
        self.problem, self.rotation = problem, rotation
        self.shape = problem.steps, rows or problem.layout.size
        self.dimensions = self.shape[0] * self.shape[1]
        has_spots = self.shape[1] == problem.layout.size
        scales_variance = scales_variance and not problem.deterministic
        self.scaled_rows = [
            row for row in rows_to_scale(problem) if scales_variance and (has_spots or row < 0)
        ]
        self.adds_jumps = has_rare_jumps(problem, scales_variance)
        self.hastens_jumps = has_timed_jumps(problem, scales_variance)

    @property
    def weighs(self) -> bool:
        return bool(self.scaled_rows) or self.adds_jumps or self.hastens_jumps

    def reseeded(self, seed: int) -> Self:
        other = copy.copy(self)
        other.problem = replace(self.problem, request=self.problem.request.model_copy(update={"seed": seed}))
        return other

    def unseen_probability(self, paths: float) -> float:
        """Return the probability of the outcomes that lie beyond all of this many paths."""
        if self.scaled_rows:
            return float(special.ndtr(self.tail_scale * special.ndtri(1 / paths)))
        return 1 / paths**2 if self.adds_jumps else 1 / paths

    @staticmethod
    def usable(paths: int) -> int:
        """Return the nearest count, at or above `paths`, that gives an error bar."""
        return paths

    @staticmethod
    def next_round(paths: int, needed: float) -> float:
        return min(_MARGIN * needed, _MOST_GROWTH * paths)

    def block(self, start: int, count: int) -> Block:
        draws, weights = self._draws(start, count)
        if self.adds_jumps:
            weights = add_jumps(self.problem, draws) * (1.0 if weights is None else weights)
        if self.hastens_jumps:
            weights = self.problem.model.with_earlier_jumps(draws) * (1.0 if weights is None else weights)
        return Block(self, start, draws, weights)

    def _draws(self, start: int, count: int) -> tuple[Cube, Vector | None]:
        draws = self._normals(start, count).reshape(*self.shape, count)
        if not self.scaled_rows:
            return draws, None
        lengths = self.problem.model.lengths
        return draws, scale_variance_of_ends(draws, self.scaled_rows, lengths, self.tail_scale)

    def _normals(self, start: int, count: int) -> Matrix:
        return normals(
            self.problem.request.seed, Stream.PRICING, np.arange(start, start + count), self.dimensions
        )

    def first_paths(self, wanted: int, count: int) -> Indices | slice:
        return slice(wanted)

    def in_groups(self, count: int) -> Indices:
        """Return a block's path indices in an order that numerics/groups.py can sum; -1 fills the gaps."""
        return np.append(np.arange(count), np.full(-count % GROUPS, -1))

    def record(self, accumulator: Accumulator, name: str, rows: Array) -> None:
        record_independent(accumulator, name, rows)


class Antithetic(Pseudo):
    """Each path with its mirror image. A pair is one sample."""

    name = "antithetic"

    @staticmethod
    def usable(paths: int) -> int:
        return max(paths + paths % 2, 4)

    def _normals(self, start: int, count: int) -> Matrix:
        half = super()._normals(start // 2, count // 2)
        return np.concatenate([half, -half], axis=1)

    def first_paths(self, wanted: int, count: int) -> Indices:
        originals = np.arange(wanted // 2)
        return np.concatenate([originals, originals + count // 2])

    def in_groups(self, count: int) -> Indices:
        originals = super().in_groups(count // 2)
        return np.concatenate([originals, np.where(originals < 0, -1, originals + count // 2)])

    def record(self, accumulator: Accumulator, name: str, rows: Array) -> None:
        half = rows.shape[-1] // 2
        record_independent(accumulator, name, (rows[..., :half] + rows[..., half:]) / 2)


class Sobol(Pseudo):
    """Independent scrambles of one Sobol sequence. Their scatter is the error, so variance scaling is on.

    Every scramble has one point in each of the same strata. If a payoff jumps close to a stratum's edge,
    they may all fall on one side of it, and agree on a wrong mean. So each scramble stretches and shifts
    the leading coordinates a little differently, which staggers the strata.
    """

    name = "sobol"
    cost = 5.0
    most_paths = SCRAMBLES * MOST_POINTS

    def __init__(
        self,
        problem: Problem,
        rows: int | None = None,
        rotation: Matrix | None = None,
        scales_variance: bool = True,
    ) -> None:
        super().__init__(problem, rows, rotation, scales_variance=True)
        counts_jumps = problem.case.has(ModelTrait.JUMPS) and not problem.deterministic
        self.staggered = (
            [*self.scaled_rows, problem.layout.row("count")] if counts_jumps else self.scaled_rows
        )
        self.points = ScrambledSobol(problem.request.seed, self.dimensions)
        needs_bridge = rotation is None and problem.steps > 1
        self.bridge = BrownianBridge(problem.model.lengths) if needs_bridge else None

    @property
    def weighs(self) -> bool:
        return bool(self.staggered)

    def reseeded(self, seed: int) -> Self:
        other = super().reseeded(seed)
        other.points = ScrambledSobol(seed, self.dimensions)
        return other

    @staticmethod
    def next_round(paths: int, needed: float) -> float:
        """Return the total number of paths to reach in the next round.

        The error falls faster than `needed` assumes, and fastest at a power of two. So the count is at least
        doubled and then rounded down to a power of two, unless the end is near even on that assumption.
        """
        if _SOBOL_MARGIN * needed < 2 * paths:
            return _SOBOL_MARGIN * needed
        at_best = (needed * paths) ** 0.5 / _SOBOL_CAUTION
        return power_of_two_below(max(2 * paths, min(at_best, _MOST_SOBOL_GROWTH * paths)))

    def _draws(self, start: int, count: int) -> tuple[Cube, Vector | None]:
        """Return a block's draws, and their likelihood ratios or None.

        The first Sobol coordinates are the Brownian motions' ends, or the rotation's leading components.
        """
        flat, weights = self.points.normals(start, count), None
        if self.staggered:
            leading, rounds = np.array(self.staggered) % self.shape[1], math.ceil(count / SCRAMBLES)
            stretches = [
                self.tail_scale * _STRETCHES if row in self.scaled_rows else _NO_STRETCH
                for row in self.staggered
            ]
            ends = flat[leading]
            shifts = np.tile(_SHIFTS, rounds)[:count]
            weights = scale_variance(ends, np.tile(stretches, rounds)[:, :count], shifts)
            flat[leading] = ends
        draws = (flat if self.rotation is None else self.rotation @ flat).reshape(*self.shape, count)
        return self.bridge.rotate(draws) if self.bridge else draws, weights

    def record(self, accumulator: Accumulator, name: str, rows: Array) -> None:
        record_by_cell(accumulator, name, rows)


def record_by_cell(accumulator: Accumulator, name: str, rows: Array) -> None:
    """Accumulate path p in cell p % SCRAMBLES."""
    order, edges = _by_scramble(rows.shape[-1])
    accumulator.add(name, rows.take(order, axis=-1), edges)


@functools.lru_cache(16)
def _by_scramble(count: int) -> tuple[Indices, Indices]:
    scrambles = np.arange(count) % SCRAMBLES
    order = np.argsort(scrambles, kind="stable")
    return order, np.searchsorted(scrambles[order], np.arange(SCRAMBLES + 1))


SAMPLERS: dict[str, type[Pseudo]] = {sampler.name: sampler for sampler in (Pseudo, Antithetic, Sobol)}
