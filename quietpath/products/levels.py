"""Levels: the price that an option looks at, such as an average, a basket or a maximum."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from quietpath.models.base import Law, Model, Paths
from quietpath.models.tangents import Tangents
from quietpath.numerics.arrays import Array, Cube, Indices, Matrix, Vector
from quietpath.numerics.functions import exp
from quietpath.numerics.jit import kernel


class Level(ABC):
    nodes: Indices  # where it looks at the spots, in order
    extra_factors = 0

    def on(self, paths: Paths) -> Vector:
        """Its value on each path. Remembered, since controls share levels with the product."""
        if self not in paths.memo:
            paths.memo[self] = self._evaluate(paths)
        return paths.memo[self]

    @abstractmethod
    def _evaluate(self, paths: Paths) -> Vector: ...

    def derivatives(self, paths: Paths, tangents: Tangents) -> Cube:
        """[parameter, asset, path], under Black-Scholes without cash dividends."""
        if (self, id(tangents)) not in paths.memo:
            paths.memo[self, id(tangents)] = self._differentiate(paths, tangents)
        return paths.memo[self, id(tangents)]

    @abstractmethod
    def _differentiate(self, paths: Paths, tangents: Tangents) -> Cube: ...


@dataclass(frozen=True, eq=False)
class Fixed(Level):
    value: float

    nodes = np.zeros(0, int)

    def _evaluate(self, paths: Paths) -> Vector:
        return np.full(paths.count, self.value)

    def _differentiate(self, paths: Paths, tangents: Tangents) -> Cube:
        return np.zeros((1, 1, 1))


@kernel
def _add_terms(log_spot: Cube, nodes: Indices, weights: Matrix, exponentiate: bool, total: Vector) -> None:
    for i in range(nodes.size):
        for asset in range(weights.shape[1]):
            row, weight = log_spot[nodes[i], asset], weights[i, asset]
            if exponentiate:
                for p in range(total.size):
                    total[p] += weight * exp(row[p])
            else:
                for p in range(total.size):
                    total[p] += weight * row[p]


@kernel
def _add_spots_on_the_way(
    start: Matrix, shocks: Cube, mean: Cube, deviation: Cube, weights: Matrix, total: Vector
) -> None:
    """Walks and sums at once, for a law that all paths share: a fifth faster than storing the paths."""
    for asset in range(start.shape[0]):
        log_spot = start[asset].copy()
        for step in range(mean.shape[0]):
            shock, weight = shocks[step, asset], weights[step, asset]
            drift, width = mean[step, asset, 0], deviation[step, asset, 0]
            for p in range(total.size):
                log_spot[p] += drift + width * shock[p]
                total[p] += weight * exp(log_spot[p])


@kernel
def _terms(log_spot: Cube, nodes: Indices, weights: Matrix, out: Cube) -> None:
    for i in range(nodes.size):
        for asset in range(weights.shape[1]):
            row, weight, term = log_spot[nodes[i], asset], weights[i, asset], out[i, asset]
            for p in range(term.size):
                term[p] = weight * exp(row[p])


@dataclass(frozen=True, eq=False)
class Sum(Level):
    """constant + sum of weights[i, asset] x the spot at nodes[i]."""

    nodes: Indices
    weights: Matrix
    constant: float = 0.0

    def _evaluate(self, paths: Paths) -> Vector:
        total, law = np.full(paths.count, self.constant), paths.law
        if self._after_each_step == len(law.mean) and law.mean.shape[2] == 1 and not paths.dividend.any():
            _add_spots_on_the_way(paths.start, paths.shocks, law.mean, law.deviation, self.weights, total)
        else:
            _add_terms(paths.log_spot, self.nodes, self.weights, True, total)
        return total

    def _differentiate(self, paths: Paths, tangents: Tangents) -> Cube:
        if self._after_each_step == len(paths.shocks):
            return tangents.of_sum(self.weights, paths)
        terms = np.empty((*self.weights.shape, paths.count))
        _terms(paths.log_spot, self.nodes, self.weights, terms)
        return tangents.chain(self.nodes, terms, paths.shocks)

    @cached_property
    def _after_each_step(self) -> int | None:
        """How many steps it spans, if its nodes are 1, 2, 3 and so on."""
        return self.nodes.size if np.array_equal(self.nodes, np.arange(1, self.nodes.size + 1)) else None

    def forward(self, model: Model, law: Law) -> Vector:
        """Its mean given the factor, without cash dividends."""
        growth = running_sums(law.mean + law.deviation**2 / 2, self.nodes)
        return self.constant + np.einsum("ia,iap->p", self.weights * np.exp(model.log_spot), np.exp(growth))


@dataclass(frozen=True, eq=False)
class Geometric(Level):
    """exp(constant + sum of weights[i, asset] x the log spot at nodes[i]): lognormal, given the factor."""

    nodes: Indices
    weights: Matrix
    constant: float = 0.0

    @classmethod
    def spot_at(cls, node: int) -> "Geometric":
        return cls(np.array([node]), np.ones((1, 1)))

    def _evaluate(self, paths: Paths) -> Vector:
        total = np.full(paths.count, self.constant)
        _add_terms(paths.log_spot, self.nodes, self.weights, False, total)
        return np.exp(total, out=total)

    def _differentiate(self, paths: Paths, tangents: Tangents) -> Cube:
        exposure = self.exposure(len(paths.shocks))
        fixed = tangents.log_spot * self.weights.sum(axis=0) + np.sum(tangents.mean * exposure, axis=1)
        moves = np.repeat(fixed[:, :, None], paths.count, axis=2)
        shocks = paths.shocks[:, : exposure.shape[1]].transpose(1, 0, 2)
        for move, loadings in zip(moves, tangents.deviation * exposure, strict=True):
            if loadings.any():
                move += (np.ascontiguousarray(loadings.T)[:, None] @ shocks)[:, 0]
        moves *= self.on(paths)
        return moves

    def exposure(self, steps: int) -> Matrix:
        """How much each step of each log spot moves the level's log, [step, asset]."""
        return self._later_weights[np.searchsorted(self.nodes, np.arange(steps), "right")]

    @cached_property
    def _later_weights(self) -> Matrix:
        return np.cumsum(np.pad(self.weights, ((0, 1), (0, 0)))[::-1], axis=0)[::-1]

    def forward(self, model: Model, law: Law) -> Vector:
        """Its mean given the factor, without cash dividends."""
        exposure = self.exposure(len(law.mean))
        mean = self.constant + self.weights.sum(axis=0) @ model.log_spot + np.tensordot(exposure, law.mean)
        return np.exp(mean + log_variance(exposure, model, law) / 2)


def running_sums(per_step: Cube, nodes: Indices) -> Cube:
    """The sum of the steps before each node."""
    if nodes.size == 1:
        return per_step[: nodes[0]].sum(axis=0, keepdims=True)
    sums = np.zeros((len(per_step) + 1, *per_step.shape[1:]))
    if per_step.shape[2] == 1:
        np.cumsum(per_step, axis=0, out=sums[1:])
    else:
        for step, row in enumerate(per_step):  # several times faster than cumsum across rows
            np.add(sums[step], row, out=sums[step + 1])
    return sums[nodes]


def log_variance(exposure: Matrix, model: Model, law: Law) -> Vector:
    """The variance, given the factor, of the sum of the log spots' steps times their exposure."""
    if model.assets == 1:
        return exposure[:, 0] ** 2 @ law.deviation[:, 0] ** 2
    loading: Array = exposure * law.deviation[:, :, 0]
    return np.maximum(np.sum(loading @ model.correlation * loading), 0.0)[None]


@kernel
def _extreme(log_spot: Cube, nodes: Indices, log_weights: Vector, side: float, best: Vector) -> None:
    for node in nodes:
        for asset in range(log_weights.size):
            row, offset = log_spot[node, asset], log_weights[asset]
            for p in range(best.size):
                best[p] = max(best[p], side * (row[p] + offset))
    for p in range(best.size):
        best[p] = exp(side * best[p])


@dataclass(frozen=True, eq=False)
class Extreme(Level):
    """The largest (side +1) or smallest (-1) weighted spot at `nodes`, or `running` if that is beyond it."""

    nodes: Indices
    log_weights: Vector
    side: float
    running: float | None = None

    def _evaluate(self, paths: Paths) -> Vector:
        best = np.full(paths.count, -np.inf if self.running is None else self.side * np.log(self.running))
        _extreme(paths.log_spot, self.nodes, self.log_weights, self.side, best)
        return best

    def scores(self, paths: Paths) -> Matrix:
        """[node and asset, path]; the largest is the extreme."""
        return self.side * (paths.log_spot[self.nodes] + self.log_weights[:, None]).reshape(-1, paths.count)

    def _differentiate(self, paths: Paths, tangents: Tangents) -> Cube:
        scores = self.scores(paths)
        slopes, best = np.zeros(scores.shape), scores.argmax(axis=0)
        beats_running = self.running is None or scores.max(axis=0) > self.side * np.log(self.running)
        slopes[best, np.arange(paths.count)] = self.on(paths) * beats_running
        return tangents.chain(self.nodes, slopes.reshape(self.nodes.size, -1, paths.count), paths.shocks)
