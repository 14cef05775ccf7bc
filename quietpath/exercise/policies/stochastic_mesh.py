"""The stochastic mesh of Broadie and Glasserman (2004), as an exercise policy.

    weight of node y seen from x  =  f(x, y) / the mean over the mesh's own x' of f(x', y)

The continuation value is the intercept of a regression, under those weights, of the nodes' values on three
payoffs whose one-period means are known. Weights are made in log space, a few rows at a time.
"""

import math
from collections.abc import Iterator

import numpy as np

from quietpath.artifacts.artifact import Arrays
from quietpath.artifacts.pieces import Pieces
from quietpath.exercise.bermudan_option import BermudanOption
from quietpath.exercise.policies.mesh_controls import RainbowControls, UnderlyingControls
from quietpath.exercise.policies.policy import Policy
from quietpath.numerics.arrays import Cube, IndexMatrix, Matrix, Vector
from quietpath.numerics.functions import exp
from quietpath.numerics.jit import kernel, summing_kernel
from quietpath.numerics.philox import Stream

_WEIGHTS_AT_ONCE = 1 << 16
_RIDGE = 0.003  # of a period's variance; for states that only a few nodes are near
_LEAST_EXPONENT = -60.0  # of a weight; smaller ones would lead to subnormal numbers, which are slow
_STATE_NANOSECONDS, _WEIGHT_NANOSECONDS, _ASSETS_PER_NANOSECOND = 300, 3, 12  # counted


@kernel
def _exponentiate(logs: Matrix, largest: Vector) -> None:
    for i in range(len(logs)):
        row, shift = logs[i], largest[i]
        for j in range(row.size):
            row[j] = exp(max(row[j] - shift, _LEAST_EXPONENT))


@summing_kernel
def _weighted_sums(
    weights: Matrix, values: Vector, prices: Matrix, legs: IndexMatrix, means: Matrix, sums: Cube
) -> None:
    """Fill `sums` with each state's weighted means of the regression's cross-products.

    The products are among 1, the three controls (prices[a] - prices[b])+ - mean, and the value.
    """
    for i in range(len(weights)):
        weight, mean_1, mean_2, mean_3 = weights[i], means[i, 0], means[i, 1], means[i, 2]
        long_1, long_2, long_3 = prices[legs[i, 0]], prices[legs[i, 2]], prices[legs[i, 4]]
        short_1, short_2, short_3 = prices[legs[i, 1]], prices[legs[i, 3]], prices[legs[i, 5]]
        s00 = s01 = s02 = s03 = s04 = s11 = s12 = s13 = s14 = s22 = s23 = s24 = s33 = s34 = 0.0
        for j in range(values.size):
            w, v = weight[j], values[j]
            a = max(long_1[j] - short_1[j], 0.0) - mean_1
            b = max(long_2[j] - short_2[j], 0.0) - mean_2
            c = max(long_3[j] - short_3[j], 0.0) - mean_3
            s00, s01, s02, s03, s04 = s00 + w, s01 + w * a, s02 + w * b, s03 + w * c, s04 + w * v
            s11, s12, s13, s14 = s11 + w * a * a, s12 + w * a * b, s13 + w * a * c, s14 + w * a * v
            s22, s23, s24 = s22 + w * b * b, s23 + w * b * c, s24 + w * b * v
            s33, s34 = s33 + w * c * c, s34 + w * c * v
        first, second = (s00, s01, s02, s03, s04), (s01, s11, s12, s13, s14)
        third, fourth = (s02, s12, s22, s23, s24), (s03, s13, s23, s33, s34)
        for column in range(5):
            sums[i, 0, column], sums[i, 1, column] = first[column] / s00, second[column] / s00
            sums[i, 2, column], sums[i, 3, column] = third[column] / s00, fourth[column] / s00


def _weights(points: Matrix, nodes: Matrix, offsets: Vector) -> Iterator[tuple[slice, Matrix, Vector]]:
    """Yield batches of rows of exp(point . node + offset - the row's largest exponent).

    Each batch is the slice of its points, the rows, and those largest exponents.
    """
    left, right = np.vstack([points, np.ones(points.shape[1])]).T.copy(), np.vstack([nodes, offsets])
    rows = max(_WEIGHTS_AT_ONCE // offsets.size, 4)
    for start in range(0, len(left), rows):
        weights = left[start : start + rows] @ right
        largest = weights.max(axis=1)
        _exponentiate(weights, largest)
        yield slice(start, start + rows), weights, largest


class Mesh(Policy):
    """Row n of each array is for the nodes at date n + 1."""

    bermudan: BermudanOption

    def __init__(self, bermudan: BermudanOption, arrays: Arrays) -> None:
        super().__init__(bermudan)
        self.nodes, self.values, self.offsets = arrays["nodes"], arrays["values"], arrays["offsets"]
        self.weight_cost = _WEIGHT_NANOSECONDS + bermudan.model.assets / _ASSETS_PER_NANOSECOND
        self.cost = _STATE_NANOSECONDS + self.values.shape[1] * self.weight_cost
        self.controls = RainbowControls(bermudan) if bermudan.rainbow else UnderlyingControls(bermudan)

    def _whitened(self, date: int, state: Matrix) -> tuple[Matrix, Matrix]:
        """Return the states' expected next log spots and the nodes, in whitened coordinates.

        In those coordinates a period's step is standard normal.
        """
        variances, axes = np.linalg.eigh(self.bermudan.covariance(date))
        kept = variances > max(1e-10 * variances[-1], 1e-16)
        whiten = (axes[:, kept] / np.sqrt(variances[kept])).T
        centre = self.nodes[date].mean(axis=1, keepdims=True)
        means = self.bermudan.forwards(date, state) - self.bermudan.variance[date, :, None] / 2
        return whiten @ (means - centre), whiten @ (self.nodes[date] - centre)

    def link(self, date: int, parents: Matrix, pieces: Pieces) -> None:
        """Work out the denominators of the next date's nodes, from the mesh's nodes at this one."""
        means, nodes = self._whitened(date, parents)
        mean_terms = -np.sum(means**2, axis=0) / 2  # the nodes' own |y|^2 cancels

        def offsets(some: slice) -> Vector:
            parts = _weights(nodes[:, some], means, mean_terms)
            return np.concatenate([-largest - np.log(weights.sum(axis=1)) for _, weights, largest in parts])

        node_cost = parents.shape[1] * self.weight_cost
        self.offsets[date] = pieces.map(f"offsets {date}", offsets, range(nodes.shape[1]), node_cost)

    def node_continuation(self, date: int, nodes: Matrix, pieces: Pieces) -> Vector:
        def continuation(some: slice) -> Vector:
            return self.continuation_value(date, np.ascontiguousarray(nodes[:, some]))

        return pieces.map(f"values {date}", continuation, range(nodes.shape[1]), self.cost)

    def continuation_value(self, date: int, state: Matrix) -> Vector:
        bermudan = self.bermudan
        if not bermudan.variance[date].any():  # only a dividend's drop: there are no weights, so look past it
            after = bermudan.forwards(date, state)
            later = 0.0 if date + 1 == bermudan.last else self.continuation_value(date + 1, after)
            payoff = bermudan.payoff(date + 1, after) * bermudan.allowed[date + 1]
            return np.exp(-bermudan.interest[date]) * np.maximum(later, payoff)
        prices = self.controls.prices(self.nodes[date])
        legs, means = self.controls.legs(date, state)
        sums = np.empty((state.shape[1], 4, 5))
        for rows, weights, _ in _weights(*self._whitened(date, state), self.offsets[date]):
            _weighted_sums(weights, self.values[date], prices, legs[rows], means[rows], sums[rows])
        gram = sums[:, :, :4] + np.diag([0, 1, 1, 1]) * _RIDGE * bermudan.variance[date].mean()
        gram[:, 1:, 1:] *= 1 + 1e-9 * np.eye(3)  # two controls may be the same
        return np.exp(-bermudan.interest[date]) * np.linalg.solve(gram, sums[:, :, 4:])[:, 0, 0]


def build_mesh(bermudan: BermudanOption, size: int, pieces: Pieces) -> Arrays:
    """Build a mesh of `size` paths, and return its arrays.

    A smaller mesh's paths are the first of a larger one's.
    """
    problem = bermudan.problem
    blocks = np.array_split(np.arange(size), math.ceil(size / problem.block_paths))
    states = np.concatenate(
        [bermudan.simulate(problem.draws(Stream.MESH, block)).states for block in blocks], axis=2
    )
    values = bermudan.payoff(1, states[1:])
    arrays = {"nodes": states[1:], "values": values, "offsets": np.zeros_like(values)}
    mesh = Mesh(bermudan, arrays)
    for date in range(bermudan.last - 1, 0, -1):
        mesh.link(date, states[date], pieces)
        continuation = np.maximum(mesh.node_continuation(date, states[date], pieces), 0.0)
        values[date - 1] = np.maximum(values[date - 1] * bermudan.allowed[date], continuation)
    mesh.link(0, states[0, :, :1].copy(), pieces)
    return arrays
