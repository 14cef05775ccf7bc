"""Mergeable means and cross-moments (Chan, Golub and LeVeque 1979), in memory that never grows."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, Self, TypeVar

import numpy as np

from quietpath.numerics.arrays import Cube, Hypercube, Indices, Matrix, Vector, from_text, to_text
from quietpath.numerics.jit import summing_kernel

T = TypeVar("T")


@summing_kernel
def _accumulate(rows: Cube, edges: Indices, count: Vector, mean: Cube, comoment: Hypercube) -> None:
    width = rows.shape[1]
    local = np.empty(width)
    for cell in range(count.size):
        start, stop = edges[cell], edges[cell + 1]
        added = stop - start
        if added == 0:
            continue
        share = added / (count[cell] + added)
        for output in range(rows.shape[0]):
            for i in range(width):
                first = rows[output, i, start:stop]
                pivot, total = first[0], 0.0
                for p in range(added):
                    total += first[p] - pivot
                local[i] = pivot + total / added
                for j in range(i + 1):
                    second = rows[output, j, start:stop]
                    first_mean, second_mean, total = local[i], local[j], 0.0
                    for p in range(added):
                        total += (first[p] - first_mean) * (second[p] - second_mean)
                    shift = (first_mean - mean[cell, output, i]) * (second_mean - mean[cell, output, j])
                    comoment[cell, output, i, j] += total + shift * count[cell] * share
                    comoment[cell, output, j, i] = comoment[cell, output, i, j]
            for i in range(width):
                mean[cell, output, i] += share * (local[i] - mean[cell, output, i])
        count[cell] += added


@dataclass
class Moments:
    """Moments by cell (a Sobol scramble, a stratum) and output (an asset's delta, say).

    Row 0 of an output is its per-path estimate. Any further rows are controls with mean zero.
    """

    count: Vector  # [cell]
    mean: Cube  # [cell, output, row]
    comoment: Hypercube  # [cell, output, row, row], centred sums of products
    # By output, until more comes in.
    measured: dict[int, Any] = field(default_factory=dict, compare=False, init=False)

    @classmethod
    def empty(cls, cells: int, outputs: int, rows: int) -> Self:
        return cls(np.zeros(cells), np.zeros((cells, outputs, rows)), np.zeros((cells, outputs, rows, rows)))

    @classmethod
    def of_means(cls, count: Vector, means: Matrix) -> Self:
        """Return the moments of cells of which only the counts and the means, [cell, output], are known."""
        return cls(count, means[:, :, None], np.zeros((*means.shape, 1, 1)))

    @property
    def outputs(self) -> int:
        return self.mean.shape[1]

    def add(self, rows: Cube, edges: Indices) -> None:
        """Take in [output, row, path]; paths edges[c] to edges[c + 1] belong to cell c."""
        self.measured.clear()
        _accumulate(rows, edges, self.count, self.mean, self.comoment)

    def merge(self, other: "Moments") -> None:
        self.measured.clear()
        share = other.count / np.maximum(self.count + other.count, 1)
        shift = other.mean - self.mean
        weight = (self.count * share)[:, None, None, None]
        self.comoment += other.comoment + weight * shift[..., :, None] * shift[..., None, :]
        self.mean += share[:, None, None] * shift
        self.count += other.count

    def pooled(self) -> "Moments":
        """Return the moments of all the cells pooled into one."""
        if self.count.size == 1:
            return self
        total = self.count.sum(keepdims=True)
        mean = np.einsum("c,cor->or", self.count / total, self.mean)[None]
        shift = self.mean - mean
        between = np.einsum("c,coi,coj->oij", self.count, shift, shift)
        return Moments(total, mean, (self.comoment.sum(axis=0) + between)[None])

    def average(self, output: int = 0) -> float:
        return float(self.pooled().mean[0, output, 0])

    def variance(self, output: int = 0) -> float:
        """Return the variance of one path's estimate, before any control."""
        whole = self.pooled()
        return float(whole.comoment[0, output, 0, 0] / max(whole.count[0] - 1, 1))


class Unfinished(Protocol):
    """Sums that a slice keeps in a form of their own, since they are too dear to finish in every block."""

    def finish(self, accumulator: "Accumulator") -> None: ...


class Accumulator(dict[str, Moments]):
    """The moments of everything that a run measures, by name."""

    unfinished: Unfinished | None = None

    def __init__(self, moments: Mapping[str, Moments] | None = None) -> None:
        super().__init__(moments or {})
        self._known: dict[Hashable, Any] = {}

    def once(self, key: Hashable, work_out: Callable[[], T]) -> T:
        """Return something that is worked out from the moments, which is remembered until more are added."""
        if key not in self._known:
            self._known[key] = work_out()
        return self._known[key]

    def finish(self) -> None:
        """Add any unfinished sums to the moments, at the end of a slice."""
        if self.unfinished:
            self.unfinished.finish(self)
            self.unfinished = None

    def add(self, name: str, rows: np.ndarray, edges: Indices | None = None) -> None:
        """Take in [path], [row, path] or [output, row, path]."""
        self._known.clear()
        cube = np.array(rows, np.float64, order="C", ndmin=3, copy=None)
        if edges is None:
            edges = np.array([0, cube.shape[2]])
        if name not in self:
            self[name] = Moments.empty(edges.size - 1, *cube.shape[:2])
        self[name].add(cube, edges)

    def merge(self, other: "Accumulator") -> None:
        self._known.clear()
        for name, moments in other.items():
            if name not in self:
                self[name] = Moments.empty(*moments.mean.shape)
            self[name].merge(moments)

    def to_json(self) -> dict[str, list[str]]:
        return {
            name: [to_text(each.count), to_text(each.mean), to_text(each.comoment)]
            for name, each in self.items()
        }

    @classmethod
    def from_json(cls, stored: dict[str, list[str]]) -> Self:
        return cls({name: Moments(*map(from_text, arrays)) for name, arrays in stored.items()})
