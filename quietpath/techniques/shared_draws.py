"""One sampler for several positions: each block is drawn once, and every estimate is accumulated by cell.

Path p is in cell p % 32. The cells are independent, so their scatter gives the error of any sum of estimates
that were made on these draws, however those depend on one another.
"""

import hashlib
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from quietpath.numerics.arrays import Array, Cube, Hypercube, Indices, Vector
from quietpath.numerics.groups import GROUPS
from quietpath.numerics.jit import kernel
from quietpath.numerics.moments import Accumulator, Moments
from quietpath.techniques.samplers import Block, Pseudo, record_by_cell


@kernel
def _accumulate(rows: Cube, count: Vector, mean: Cube, comoment: Hypercube) -> None:
    """Add `rows` to each cell's moments as `Moments.add` does, but with only each row's own square.

    A regression across cells needs no more.
    """
    added = rows.shape[2] // GROUPS
    total, square = np.empty(GROUPS), np.empty(GROUPS)
    for output in range(rows.shape[0]):
        for i in range(rows.shape[1]):
            row = rows[output, i]
            pivot, total[:], square[:] = row[0], 0.0, 0.0
            for first in range(0, row.size, GROUPS):
                own = row[first:]
                for cell in range(GROUPS):
                    total[cell] += own[cell] - pivot
                    square[cell] += (own[cell] - pivot) * (own[cell] - pivot)
            for cell in range(GROUPS):
                local, share = total[cell] / added, added / (count[cell] + added)
                shift = pivot + local - mean[cell, output, i]
                within = max(square[cell] - local * total[cell], 0.0)
                comoment[cell, output, i, i] += within + shift * shift * count[cell] * share
                mean[cell, output, i] += share * shift
    count += added


class Shared(Pseudo):
    def __init__(self, own: Pseudo, seed: int, with_covariances: bool) -> None:
        """The draws are made as `own` makes them, but from another seed.

        The paths' covariances give better coefficients to controls, but are too dear for many estimates.
        """
        self._with_covariances = with_covariances
        self.own = own.reseeded(seed)
        self.problem, self.name, self.cost = self.own.problem, own.name, own.cost
        self.dimensions, self.scaled_rows, self.tail_scale = own.dimensions, own.scaled_rows, own.tail_scale
        self.adds_jumps, self.hastens_jumps = own.adds_jumps, own.hastens_jumps
        self._latest: Block | None = None

    @property
    def weighs(self) -> bool:
        return self.own.weighs

    def block(self, start: int, count: int) -> Block:
        if self._latest is None or (self._latest.start, self._latest.count) != (start, count):
            self._latest = replace(self.own.block(start, count), sampler=self)
        return self._latest

    def first_paths(self, wanted: int, count: int) -> Indices | slice:
        return self.own.first_paths(wanted, count)

    def in_groups(self, count: int) -> Indices:
        return self.own.in_groups(count)

    def record(self, accumulator: Accumulator, name: str, rows: Array) -> None:
        if self._with_covariances:
            record_by_cell(accumulator, name, rows)
            return
        cube = np.array(rows, np.float64, order="C", ndmin=3, copy=None)
        if name not in accumulator:
            accumulator[name] = Moments.empty(GROUPS, *cube.shape[:2])
        moments = accumulator[name]
        moments.measured.clear()
        _accumulate(cube, moments.count, moments.mean, moments.comoment)


class SharedSamplers:
    """Those of one leg. Positions whose techniques want the same draws get the same sampler."""

    def __init__(self, seed: int, with_covariances: bool = False) -> None:
        self._seed, self._with_covariances = seed, with_covariances
        self._samplers: dict[Hashable, Shared] = {}

    def like(self, own: Pseudo) -> Shared:
        rotation = own.rotation is not None and hashlib.sha256(own.rotation.round(9).tobytes()).digest()
        lengths = own.problem.model.lengths.tobytes()
        jumps = own.adds_jumps, own.hastens_jumps
        key = own.name, own.shape, lengths, tuple(own.scaled_rows), own.tail_scale, jumps, rotation
        if key not in self._samplers:
            self._samplers[key] = Shared(own, self._seed, self._with_covariances)
        return self._samplers[key]
