"""Observables: the prices that an option looks at, such as an average, a basket or a maximum."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from quietpath.compiler.recurrence import Picked, Recurrence, Results
from quietpath.compiler.taped import fold, linear
from quietpath.graph.values import Value, exp, maximum
from quietpath.models.conditionally_gaussian import GaussianPaths
from quietpath.models.law import Law
from quietpath.models.model import Model
from quietpath.models.paths import Paths
from quietpath.models.step import Step
from quietpath.numerics.arrays import Array, Cube, Indices, Matrix, Vector, later_sums, take_rows


class Observable(ABC):
    """It builds up node by node from what is `known` today, so its value so far is all its state.

    Its log spots may be taped, so that its derivatives are derived from its value.
    """

    nodes: Indices  # where it looks at the spots, in order
    bridge_draws = 0

    @property
    @abstractmethod
    def known(self) -> float:
        """Return the observable's value before any of its nodes."""

    @property
    @abstractmethod
    def bounds(self) -> tuple[float, float]:
        """Return the least and the greatest value that the observable can take."""

    @abstractmethod
    def read(self, log_spot: Cube, nodes: Indices) -> Vector:
        """Return its value, were its nodes these rows of `log_spot`."""

    @abstractmethod
    def advance(self, paths: Paths, nodes: range, so_far: Vector) -> Vector:
        """Return the value after taking in those of the observable's nodes that are among `nodes`."""

    @cached_property
    def identity(self) -> Hashable:
        """Return a key shared by observables that always agree, such as the averages under two strikes."""
        terms = (getattr(self, field.name) for field in fields(self))  # type: ignore[arg-type]
        return type(self), *(each.tobytes() if isinstance(each, np.ndarray) else each for each in terms)

    def on(self, paths: Paths) -> Vector:
        """Return its value on whole paths. That is remembered, for its controls and for other positions."""
        if self.identity not in paths.memo:
            paths.memo[self.identity] = self._evaluate(paths)
        return paths.memo[self.identity]

    def _evaluate(self, paths: Paths) -> Vector:
        return self.read(paths.log_spot, self.nodes)

    def at(self, log_spot: Array) -> Array:
        """Return the value of a single-node observable, given the log spots there, [..., asset, path]."""
        if log_spot.ndim == 2:
            return self.read(log_spot[None], _ONLY_ROW)
        by_asset = np.ascontiguousarray(log_spot.swapaxes(0, -2))
        values = self.read(by_asset.reshape(1, len(by_asset), -1), _ONLY_ROW)
        return values.reshape(by_asset.shape[1:])

    def _among(self, nodes: range) -> slice:
        """Return the positions of those of the observable's nodes that are in `nodes`."""
        return slice(*np.searchsorted(self.nodes, [nodes.start, nodes.stop]))


_ONLY_ROW = np.zeros(1, int)


def _by_fixing(rows: Cube, nodes: Indices) -> Picked:
    """Return each asset's row at each of the nodes in turn."""
    times, assets, paths = rows.shape
    pages = nodes if assets == 1 else (assets * nodes[:, None] + np.arange(assets)).ravel()
    return Picked(rows.reshape(times * assets, paths), pages)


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

    def read(self, log_spot: Cube, nodes: Indices) -> Vector:
        return np.full(log_spot.shape[2], self.value)

    def _evaluate(self, paths: Paths) -> Vector:
        return np.full(paths.count, self.value)  # without making the paths store their spots

    def advance(self, paths: Paths, nodes: range, so_far: Vector) -> Vector:
        return so_far


@Recurrence
def _add_spot(level: Value, log_spot: Value, weight: Value) -> Results:
    return {"level": level + weight * exp(log_spot)}


def _add_spot_on_the_way(
    step: Step, start: Value, z: Value, level: Value, weight: Value
) -> tuple[Value, Results]:
    return z, _add_spot.step(level, start + step.move(z), weight)


@Recurrence
def _keep_extreme(level: Value, log_spot: Value, log_weight: Value, side: Value) -> Results:
    return {"level": side * maximum(side * level, side * (log_spot + log_weight))}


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

    def read(self, log_spot: Cube, nodes: Indices) -> Vector:
        fixings, weights = _by_fixing(log_spot, nodes), self.weights.reshape(-1, 1)
        return fold(_add_spot, {"level": self.constant}, log_spot=fixings, weight=weights)[0]

    def _evaluate(self, paths: Paths) -> Vector:
        """Return the sum on whole paths.

        Where it can, it simulates and sums in one pass, which is a fifth quicker than storing the paths.
        """
        if not (isinstance(paths, GaussianPaths) and self._follows_every_step(paths)):
            return super()._evaluate(paths)
        level = np.full((1, paths.count), self.constant)
        walk, arguments = paths.steps_again(_add_spot_on_the_way)
        walk(log_spot=paths.start[None].copy(), level=level, weight=self.weights[:, :, None], **arguments)
        return level[0]

    def _follows_every_step(self, paths: GaussianPaths) -> bool:
        """Return whether the nodes are the ends of all the steps, and these have one law and no dividends."""
        shared_law = paths.law.mean.shape[2] == 1 and not paths.dividend.any()
        return shared_law and self._consecutive and self.nodes.size == len(paths.shocks)

    @cached_property
    def _consecutive(self) -> bool:
        return np.array_equal(self.nodes, np.arange(1, self.nodes.size + 1))

    def advance(self, paths: Paths, nodes: range, so_far: Vector) -> Vector:
        part = self._among(nodes)
        return so_far + Sum(self.nodes[part] - paths.first, self.weights[part]).on(paths)

    def forward(self, model: Model, law: Law) -> Vector:
        """Return its mean given the factor, without cash dividends."""
        return law.once((self.identity, model.log_spot.tobytes()), lambda: self._forward(model, law))

    def _forward(self, model: Model, law: Law) -> Vector:
        growth = running_sums(law.mean + 0.5 * np.square(law.deviation), self.nodes)
        return self.constant + _weighted_sum(self.weights, np.exp(law.start(model) + growth))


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

    def read(self, log_spot: Cube, nodes: Indices) -> Vector:
        return np.exp(self.constant + _weighted_sum(self.weights, take_rows(log_spot, nodes)))

    def advance(self, paths: Paths, nodes: range, so_far: Vector) -> Vector:
        part = self._among(nodes)
        return so_far * Geometric(self.nodes[part] - paths.first, self.weights[part]).on(paths)

    def exposure(self, steps: int) -> Matrix:
        """Return the sensitivity of the observable's log to each step of each log spot, [step, asset]."""
        return self._later_weights[np.searchsorted(self.nodes, np.arange(steps), "right")]

    @cached_property
    def _later_weights(self) -> Matrix:
        return later_sums(self.weights)

    def forward(self, model: Model, law: Law) -> Vector:
        """Return its mean given the factor, without cash dividends."""
        return law.once((self.identity, model.log_spot.tobytes()), lambda: self._forward(model, law))

    def _forward(self, model: Model, law: Law) -> Vector:
        exposure = self.exposure(len(law.mean))
        mean = self.constant + self.weights.sum(axis=0) @ law.start(model) + _weighted_sum(exposure, law.mean)
        return np.exp(mean + 0.5 * log_variance(exposure, model, law))


def _weighted_sum(weights: Matrix, rows: Cube) -> Vector:
    if weights.size == 1:  # for which a product of matrices is many times slower
        return weights.item() * rows[0, 0]
    return weights.ravel() @ rows.reshape(weights.size, rows.shape[-1])


def running_sums(per_step: Cube, nodes: Indices) -> Cube:
    """Return the sum of the steps before each node."""

    def to_steps(by_node: Cube) -> Cube:
        return take_rows(later_sums(by_node), np.searchsorted(nodes, np.arange(len(per_step)), "right"))

    return linear(lambda rows: _running_sums(rows, nodes), to_steps, per_step)


def _running_sums(per_step: Cube, nodes: Indices) -> Cube:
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
    """Return the variance, given the factor, of the sum of the log spots' steps times their exposure."""
    return law.once(
        (exposure.tobytes(), model.correlation.tobytes()), lambda: _log_variance(exposure, model, law)
    )


def _log_variance(exposure: Matrix, model: Model, law: Law) -> Vector:
    if model.assets == 1:
        return exposure[:, 0] ** 2 @ np.square(law.deviation[:, 0])
    if law.correlation is not None:  # and each path has deviations of its own
        loadings = exposure[:, :, None] * law.deviation
        return np.maximum(np.einsum("sap,sap->p", law.correlation @ loadings, loadings), 0.0)
    loading: Array = exposure * law.deviation[:, :, 0]
    return np.maximum(np.sum(loading @ model.correlation * loading), 0.0)[None]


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

    def read(self, log_spot: Cube, nodes: Indices) -> Vector:
        first = -self.side * np.inf if self.running is None else np.log(self.running)
        log_weights = Picked(
            np.log(self.weights)[:, None], np.arange(nodes.size * self.weights.size) % self.weights.size
        )
        fixings = _by_fixing(log_spot, nodes)
        found = fold(
            _keep_extreme, {"level": first}, log_spot=fixings, log_weight=log_weights, side=self.side
        )
        return np.exp(found[0])

    def advance(self, paths: Paths, nodes: range, so_far: Vector) -> Vector:
        part = replace(self, nodes=self.nodes[self._among(nodes)] - paths.first, running=None)
        if not part.nodes.size:
            return so_far
        return self.side * np.maximum(self.side * so_far, self.side * part.on(paths))

    def scores(self, log_spot: Cube, nodes: Indices) -> Matrix:
        """Return side x the log of each weighted spot, [node and asset, path]. The largest is the extreme."""
        weighted = log_spot[nodes] + np.log(self.weights)[:, None]
        return self.side * weighted.reshape(-1, log_spot.shape[2])
