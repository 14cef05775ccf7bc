"""The sorted database: path numbers and their payoffs at the nominal parameters, 12 bytes an entry.

It is two artifacts. The small `database` holds the strata and the first picks from each default stratum,
which is all that a quick repricing needs. The bulky `database_entries` is fetched only for more.
"""

import heapq
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from quietpath.api.limits import LIMITS
from quietpath.api.requests import PriceRequest
from quietpath.api.techniques import DEFAULT_STRATA, StructuredDatabase
from quietpath.api.traits import ProductTrait
from quietpath.artifacts.artifact import Arrays, Artifact
from quietpath.artifacts.identity import exact_key
from quietpath.artifacts.pieces import Checkpoint
from quietpath.artifacts.session import Artifacts
from quietpath.models.paths import Paths
from quietpath.numerics.arrays import Array, Indices, Matrix, Vector
from quietpath.numerics.normal import cdf
from quietpath.numerics.philox import Stream, normals
from quietpath.problem import Problem

_LEAST_SIZE = 1 << 16
DATABASE_SHARE = 0.7  # of the squared tolerance; sampling, which is far cheaper, gets the rest
_MARGIN, _MOST_GROWTH = 1.05, 8  # of a database that is grown to a tolerance, on the word of a noisy variance
_PAPERS_SIZE = 100_000
_ENTRIES_PER_PATH = 4  # at least, so that few picks repeat
_TIE_WIDTH = 0.2  # of a usual payoff: enough for ties to get some strata, and too little to take them all
_FAR = 10  # usual payoffs out of the money, where all paths are alike
_MOST_FIRST_PICKS, _ENTRIES_PER_FIRST_PICK = 512, 256  # of each stratum, kept in the small artifact
_MOST_SORTED_AT_ONCE = 3_000_000  # entries: about a fifth of a second


def halvings(curve: Array, count: int) -> Indices:
    """Return the ranks at which strata are split, in the order of splitting.

    Each split halves the stratum with the largest width x rise, as in section 3.1 of Zhao, Borogovac and
    Vakili (2007).
    """

    def entry(start: int, stop: int) -> tuple[float, int, int, int]:
        """Return a stratum's heap entry, which sorts the largest area first, and of equal ones the widest."""
        width, rise = stop - start, float(curve[stop - 1] - curve[start])
        return -width * rise, -width, start, stop

    splits: list[int] = []
    strata = [entry(0, len(curve))]
    while len(splits) < count:
        *_, start, stop = heapq.heappop(strata)
        splits.append((start + stop) // 2)
        for part in ((start, splits[-1]), (splits[-1], stop)):
            if part[1] - part[0] > 1:
                heapq.heappush(strata, entry(*part))
    return np.array(splits, np.int64)


def size_for_paths(paths: int) -> int:
    return min(max(_PAPERS_SIZE, _ENTRIES_PER_PATH * paths), LIMITS.database_size)


def _sort_keys(problem: Problem, paths: Paths, payoff: Vector) -> Vector:
    """Return each path's sort key, which is its payoff.

    An option's equal payoffs, such as all its zeros, are told apart by their moneyness.
    """
    if not problem.case.has(ProductTrait.OPTION):
        return payoff
    option, usual = problem.option, problem.product.usual_payoff(problem.model)
    nearness = np.clip(option.moneyness(paths), -_FAR * usual, usual if option.pays_flat else 0.0)
    tied = option.pays_flat | (payoff == 0)
    return payoff + _TIE_WIDTH * usual * np.tanh(tied * nearness / (usual + 1e-300))


def _simulate(problem: Problem, some: slice) -> Matrix:
    """Return the payoffs of some of the database's paths, and in a second row their sort keys."""
    blocks = []
    for start in range(some.start, some.stop, problem.block_paths):
        numbers = np.arange(start, min(start + problem.block_paths, some.stop))
        paths = problem.model.simulate(problem.draws(Stream.DATABASE, numbers))
        payoff = problem.product.payoff(paths)
        blocks.append(np.array([payoff, _sort_keys(problem, paths, payoff)]))
    return np.concatenate(blocks, axis=1)


def _size_for_tolerance(problem: Problem, payoffs: Vector) -> int:
    """Return the size to grow the database to next, or its present size if that meets the tolerance."""
    needed = payoffs.var() / max(DATABASE_SHARE * problem.tolerance(payoffs.mean()) ** 2, 1e-200)
    if not needed > payoffs.size:
        return payoffs.size
    return int(min(_MARGIN * needed, _MOST_GROWTH * payoffs.size, LIMITS.database_size))


def generate(problem: Problem, size: int | None, artifacts: Artifacts) -> tuple[Arrays, Vector]:
    """Return the database's sorted entries, and the curve they are sorted by.

    Without a `size`, there are enough of them for the tolerance.
    """
    pieces, simulate = artifacts.pieces("database", problem, {}), partial(_simulate, problem)
    rows, target = np.empty((2, 0)), size or _LEAST_SIZE
    while more := range(rows.shape[1], target):
        rows = np.hstack([rows, pieces.map("paths", simulate, more, problem.path_cost, problem.block_paths)])
        target = size or _size_for_tolerance(problem, rows[0])
    nominal, curve = rows
    order = _sorting_order(curve, artifacts.checkpoint)
    artifacts.checkpoint()
    return {"paths": order.astype(np.uint32), "values": nominal[order]}, curve[order]


def _sorting_order(curve: Vector, checkpoint: Checkpoint) -> Indices:
    """Return `np.argsort(curve)`. A long curve is split at its median first, so that no step takes long."""
    checkpoint()
    if curve.size <= _MOST_SORTED_AT_ONCE:
        return np.argsort(curve)
    middle = curve.size // 2
    halves = np.split(np.argpartition(curve, middle), [middle])
    return np.concatenate([half[_sorting_order(curve[half], checkpoint)] for half in halves])


def pick_ranks(seed: int, edges: Indices, strata: Indices, numbers: Indices) -> Indices:
    """Return the rank in the database of each pick, given its stratum and its number.

    Pick number n from a stratum is a fixed, uniform rank in it, so picks are with replacement.
    """
    uniforms = cdf(normals(seed, Stream.PICKING, numbers * LIMITS.strata + strata, 1)[0])
    offsets = (uniforms * np.diff(edges)[strata]).astype(np.int64)
    return np.minimum(edges[strata] + offsets, edges[strata + 1] - 1)


def _edges(bounds: Indices, strata: int) -> Indices:
    """Return the indices that sort the bounds of the first `strata` strata.

    `bounds` holds 0, the size, and then the splits.
    """
    return np.argsort(bounds[: strata + 1])


class DatabaseCache:
    """Builds databases and fetches their entries, holding on to those it has had in its hands."""

    def __init__(self, artifacts: Artifacts) -> None:
        self.artifacts = artifacts
        self._held: dict[str, Arrays] = {}

    def build(self, problem: Problem) -> Arrays:
        request = problem.request
        assert isinstance(request, PriceRequest) and isinstance(request.technique, StructuredDatabase)
        size = request.technique.database_size or (request.paths and size_for_paths(request.paths))
        entries, curve = generate(problem, size, self.artifacts)
        self._keep(problem, curve.size, lambda _: entries)
        bounds = np.concatenate([[0, curve.size], halvings(curve, LIMITS.strata - 1)])
        running_sum = np.cumsum(entries["values"], out=curve)  # the curve's memory is free now
        strata, numbers = np.indices(
            (DEFAULT_STRATA, min(_MOST_FIRST_PICKS, curve.size // _ENTRIES_PER_FIRST_PICK))
        )
        ranks = pick_ranks(
            request.seed, bounds[_edges(bounds, DEFAULT_STRATA)], strata.ravel(), numbers.ravel()
        )
        first_picks = {name: column[ranks].reshape(strata.shape) for name, column in entries.items()}
        return {"bounds": bounds, "sums": np.where(bounds > 0, running_sum[bounds - 1], 0.0), **first_picks}

    def entries(self, database: Artifact) -> Arrays:
        size = int(database.arrays["bounds"][1])
        return self._keep(
            self.artifacts.base_of(database.recipe),
            size,
            lambda base: generate(base, size, self.artifacts)[0],
        )

    def _keep(self, base: Problem, size: int, train: Callable[[Problem], Arrays]) -> Arrays:
        key = exact_key("database_entries", base, {"size": size})
        if key not in self._held:
            self._held[key] = self.artifacts.remake("database_entries", key, base.recipe, train).arrays
        return self._held[key]


class Database:
    """A database cut into strata."""

    def __init__(self, artifact: Artifact, strata: int, cache: DatabaseCache) -> None:
        self.artifact, self.strata, self.cache = artifact, strata, cache
        order = _edges(artifact.arrays["bounds"], strata)
        self.edges = artifact.arrays["bounds"][order]
        self.size, self.widths = int(self.edges[-1]), np.diff(self.edges)
        self.shares = self.widths / self.size
        self.nominal_means = np.diff(artifact.arrays["sums"][order]) / self.widths

    @cached_property
    def _entries(self) -> Arrays:
        return self.cache.entries(self.artifact)

    def pick(self, counts: Indices, first: int) -> tuple[Indices, Array]:
        """Return the path numbers and the controls of `counts` picks from each stratum, from number `first`.

        The controls are the rank and the nominal value, each centred in its stratum.
        """
        strata = np.repeat(np.arange(self.strata), counts)
        numbers = first + np.arange(strata.size) - np.repeat(np.cumsum(counts) - counts, counts)
        ranks = pick_ranks(self.artifact.recipe["seed"], self.edges, strata, numbers)
        stored = self.artifact.arrays
        if self.strata == DEFAULT_STRATA and numbers.max() < stored["paths"].shape[1]:
            paths, values = stored["paths"][strata, numbers], stored["values"][strata, numbers]
        else:
            paths, values = self._entries["paths"][ranks], self._entries["values"][ranks]
        place = (ranks - self.edges[strata] + 0.5) / self.widths[strata] - 0.5
        return paths.astype(np.int64), np.array([place, values - self.nominal_means[strata]])
