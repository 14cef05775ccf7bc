"""Observables: the prices that an option looks at, such as an average, a basket or a maximum."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from quietpath.models.adjoint import Adjoint
from quietpath.models.conditionally_gaussian import GaussianPaths
from quietpath.models.law import Law
from quietpath.models.model import Model
from quietpath.models.paths import Paths
from quietpath.models.tangents import Tangents
from quietpath.numerics.arrays import Array, Cube, Indices, Matrix, Vector, later_sums
from quietpath.numerics.functions import exp
from quietpath.numerics.jit import kernel


class Observable(ABC):
    """It builds up node by node from what is `known` today, so its value so far is all the state it needs."""

    nodes: Indices  # where it looks at the spots, in order
    bridge_draws = 0

    @property
    @abstractmethod
    def known(self) -> float:
        """Its value before any of its nodes."""

    @property
    @abstractmethod
    def bounds(self) -> tuple[float, float]:
        """The least and the most that it can come to."""

    @abstractmethod
    def _read(self, log_spot: Cube, nodes: Indices) -> Vector:
        """Its value, were its nodes these rows of `log_spot`."""

    @abstractmethod
    def advance(self, paths: Paths, nodes: range, so_far: Vector) -> Vector:
        """Its value after taking in those of its nodes that are among `nodes`."""

    @abstractmethod
    def slopes(self, log_spot: Cube, nodes: Indices, weights: Vector) -> Cube:
        """Of weights x its value in the log spots, were its nodes these rows: [node, asset, path]."""

    def pull_back(self, weights: Vector, adjoint: Adjoint) -> None:
        slopes = self.slopes(adjoint.paths.log_spot, self.nodes, weights) if self.nodes.size else ()
        for node, slope in zip(self.nodes, slopes, strict=True):
            adjoint.log_spot[node] += slope

    def _differentiate(self, paths: GaussianPaths, tangents: Tangents) -> Cube:
        slopes = self.slopes(paths.log_spot, self.nodes, np.ones(paths.count))
        return tangents.chain(self.nodes, slopes, paths.shocks)

    def on(self, paths: Paths) -> Vector:
        """Its value on whole paths. Remembered, since controls share observables with the product."""
        if self not in paths.memo:
            paths.memo[self] = self._evaluate(paths)
        return paths.memo[self]

    def _evaluate(self, paths: Paths) -> Vector:
        return self._read(paths.log_spot, self.nodes)

    def at(self, log_spot: Array) -> Array:
        """For one with a single node: its value were these the log spots there, [..., asset, path]."""
        by_asset = np.ascontiguousarray(log_spot.swapaxes(0, -2))
        values = self._read(by_asset.reshape(1, len(by_asset), -1), _ONLY_ROW)
        return values.reshape(by_asset.shape[1:])

    def derivatives(self, paths: GaussianPaths, tangents: Tangents) -> Cube:
        """[parameter, asset, path], under Black-Scholes without cash dividends."""
        if (self, id(tangents)) not in paths.memo:
            paths.memo[self, id(tangents)] = self._differentiate(paths, tangents)
        return paths.memo[self, id(tangents)]

    def _among(self, nodes: range) -> slice:
        """The positions of those of its nodes that are in `nodes`."""
        return slice(*np.searchsorted(self.nodes, [nodes.start, nodes.stop]))


_ONLY_ROW = np.zeros(1, int)


@dataclass(frozen=True, eq=False)
class Fixed(Observable):
    value: float

    nodes = np.zeros(0, int)

    @property
    def known(self) -> float:
        return self.value

    @property
    def bounds(self) -> tuple[float, float]:
        return self.value, self.value

    def _read(self, log_spot: Cube, nodes: Indices) -> Vector:
        return np.full(log_spot.shape[2], self.value)

    def _evaluate(self, paths: Paths) -> Vector:
        return np.full(paths.count, self.value)  # without making the paths store their spots

    def advance(self, paths: Paths, nodes: range, so_far: Vector) -> Vector:
        return so_far

    def slopes(self, log_spot: Cube, nodes: Indices, weights: Vector) -> Cube:
        return np.zeros((0, *log_spot.shape[1:]))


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
def _terms(log_spot: Cube, nodes: Indices, weights: Matrix, by_path: Vector, out: Cube) -> None:
    for i in range(nodes.size):
        for asset in range(weights.shape[1]):
            row, weight, term = log_spot[nodes[i], asset], weights[i, asset], out[i, asset]
            for p in range(term.size):
                term[p] = weight * by_path[p] * exp(row[p])


@dataclass(frozen=True, eq=False)
class Sum(Observable):
    """constant + the sum of weights[i, asset] x the spot at nodes[i]."""

    nodes: Indices
    weights: Matrix
    constant: float = 0.0

    @property
    def known(self) -> float:
        return self.constant

    @property
    def bounds(self) -> tuple[float, float]:
        least = -np.inf if np.any(self.weights < 0) else self.constant
        most = np.inf if np.any(self.weights > 0) else self.constant
        return least, most

    def _read(self, log_spot: Cube, nodes: Indices) -> Vector:
        total = np.full(log_spot.shape[2], self.constant)
        _add_terms(log_spot, nodes, self.weights, True, total)
        return total

    def _evaluate(self, paths: Paths) -> Vector:
        if not (isinstance(paths, GaussianPaths) and self._follows_every_step(paths)):
            return super()._evaluate(paths)
        total, law = np.full(paths.count, self.constant), paths.law
        _add_spots_on_the_way(paths.start, paths.shocks, law.mean, law.deviation, self.weights, total)
        return total

    def _follows_every_step(self, paths: GaussianPaths) -> bool:
        """Whether its nodes are the ends of all the steps, and these have one law and no dividends."""
        shared_law = paths.law.mean.shape[2] == 1 and not paths.dividend.any()
        return shared_law and self._consecutive and self.nodes.size == len(paths.shocks)

    @cached_property
    def _consecutive(self) -> bool:
        return np.array_equal(self.nodes, np.arange(1, self.nodes.size + 1))

    def advance(self, paths: Paths, nodes: range, so_far: Vector) -> Vector:
        part = self._among(nodes)
        return so_far + Sum(self.nodes[part] - paths.first, self.weights[part]).on(paths)

    def _differentiate(self, paths: GaussianPaths, tangents: Tangents) -> Cube:
        if self._follows_every_step(paths):
            return tangents.of_sum(self.weights, paths)
        return super()._differentiate(paths, tangents)

    def slopes(self, log_spot: Cube, nodes: Indices, weights: Vector) -> Cube:
        terms = np.empty((*self.weights.shape, weights.size))
        _terms(log_spot, nodes, self.weights, weights, terms)
        return terms

    def forward(self, model: Model, law: Law) -> Vector:
        """Its mean given the factor, without cash dividends."""
        return self.constant + self._forwards(model, law).sum(axis=(0, 1))

    def _forwards(self, model: Model, law: Law) -> Cube:
        growth = running_sums(law.mean + law.deviation**2 / 2, self.nodes)
        return (self.weights * np.exp(model.log_spot))[:, :, None] * np.exp(growth)

    def pull_back_forward(self, weights: Vector, law: Law, adjoint: Adjoint) -> None:
        slopes = weights * self._forwards(adjoint.model, law)
        by_step = later_sums(slopes)[np.searchsorted(self.nodes, np.arange(adjoint.steps), "right")]
        adjoint.start += slopes.sum(axis=0)
        adjoint.mean += by_step
        adjoint.deviation += by_step * law.deviation


@dataclass(frozen=True, eq=False)
class Geometric(Observable):
    """exp(constant + the sum of weights[i, asset] x the log spot at nodes[i]). Lognormal given the factor."""

    nodes: Indices
    weights: Matrix
    constant: float = 0.0

    @classmethod
    def spot_at(cls, node: int) -> "Geometric":
        return cls(np.array([node]), np.ones((1, 1)))

    @property
    def known(self) -> float:
        return float(np.exp(self.constant))

    @property
    def bounds(self) -> tuple[float, float]:
        return (0.0, np.inf) if self.nodes.size else (self.known, self.known)

    def _read(self, log_spot: Cube, nodes: Indices) -> Vector:
        total = np.full(log_spot.shape[2], self.constant)
        _add_terms(log_spot, nodes, self.weights, False, total)
        return np.exp(total, out=total)

    def advance(self, paths: Paths, nodes: range, so_far: Vector) -> Vector:
        part = self._among(nodes)
        return so_far * Geometric(self.nodes[part] - paths.first, self.weights[part]).on(paths)

    def slopes(self, log_spot: Cube, nodes: Indices, weights: Vector) -> Cube:
        return self.weights[:, :, None] * (weights * self._read(log_spot, nodes))

    def _differentiate(self, paths: GaussianPaths, tangents: Tangents) -> Cube:
        exposure = self.exposure(len(paths.shocks))
        fixed = tangents.log_spot * self.weights.sum(axis=0) + np.sum(tangents.mean * exposure, axis=1)
        moves = np.repeat(fixed[:, :, None], paths.count, axis=2)
        shocks = paths.shocks[:, : exposure.shape[1]].transpose(1, 0, 2)  # [asset, step, path]
        for move, loadings in zip(moves, tangents.deviation * exposure, strict=True):
            if loadings.any():
                move += (np.ascontiguousarray(loadings.T)[:, None] @ shocks)[:, 0]
        moves *= self.on(paths)
        return moves

    def exposure(self, steps: int) -> Matrix:
        """How much each step of each log spot moves its log, [step, asset]."""
        return self._later_weights[np.searchsorted(self.nodes, np.arange(steps), "right")]

    @cached_property
    def _later_weights(self) -> Matrix:
        return later_sums(self.weights)

    def forward(self, model: Model, law: Law) -> Vector:
        """Its mean given the factor, without cash dividends."""
        exposure = self.exposure(len(law.mean))
        mean = self.constant + self.weights.sum(axis=0) @ model.log_spot + np.tensordot(exposure, law.mean)
        return np.exp(mean + log_variance(exposure, model, law) / 2)

    def pull_back_log_forward(self, weights: Vector, law: Law, adjoint: Adjoint) -> None:
        """Of one asset."""
        exposure = self.exposure(adjoint.steps)[:, :, None]
        adjoint.start += self.weights.sum() * weights
        adjoint.mean += exposure * weights
        adjoint.deviation += exposure**2 * law.deviation * weights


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
    if law.correlation is not None:  # and each path has deviations of its own
        loadings = exposure[:, :, None] * law.deviation
        return np.maximum(np.einsum("sap,sap->p", law.correlation @ loadings, loadings), 0.0)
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
class Extreme(Observable):
    """The largest (side +1) or smallest (-1) weighted spot at `nodes`, or `running` if that is beyond it."""

    nodes: Indices
    weights: Vector
    side: float
    running: float | None = None

    @property
    def known(self) -> float:
        nothing_yet = 0.0 if self.side > 0 else np.inf
        return self.running or nothing_yet

    @property
    def bounds(self) -> tuple[float, float]:
        return (self.known, np.inf) if self.side > 0 else (0.0, self.known)

    @property
    def _score_to_beat(self) -> float:
        return -np.inf if self.running is None else self.side * np.log(self.running)

    def _read(self, log_spot: Cube, nodes: Indices) -> Vector:
        best = np.full(log_spot.shape[2], self._score_to_beat)
        _extreme(log_spot, nodes, np.log(self.weights), self.side, best)
        return best

    def advance(self, paths: Paths, nodes: range, so_far: Vector) -> Vector:
        part = replace(self, nodes=self.nodes[self._among(nodes)] - paths.first, running=None)
        if not part.nodes.size:
            return so_far
        return self.side * np.maximum(self.side * so_far, self.side * part.on(paths))

    def scores(self, log_spot: Cube, nodes: Indices) -> Matrix:
        """[node and asset, path]; the largest is the extreme."""
        weighted = log_spot[nodes] + np.log(self.weights)[:, None]
        return self.side * weighted.reshape(-1, log_spot.shape[2])

    def slopes(self, log_spot: Cube, nodes: Indices, weights: Vector) -> Cube:
        return self.at_the_best(self.scores(log_spot, nodes), weights).reshape(nodes.size, -1, weights.size)

    def at_the_best(self, scores: Matrix, weights: Vector) -> Matrix:
        """The slopes of weights x its value in the log prices that have these scores."""
        slopes, best = np.zeros(scores.shape), scores.max(axis=0)
        beats_running = best > self._score_to_beat
        slopes[scores.argmax(axis=0), np.arange(best.size)] = (
            weights * np.exp(self.side * best) * beats_running
        )
        return slopes
