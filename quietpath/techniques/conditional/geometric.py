"""Integrate the geometric mean's direction z. Given the rest, an average is sum of exp(x_i + b_i z), so

    E[(average - K)+] = sum of exp(x_i + b_i^2 / 2) N(b_i - z*) - K N(-z*),   where average(z*) = K.

Curran's (1994) conditioning, path by path. If some b_i are negative there may be a second, lower root.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from quietpath.models.base import Law
from quietpath.models.black_scholes import BlackScholes
from quietpath.models.tangents import Tangents
from quietpath.numerics.arrays import Cube, Hypercube, Matrix, Vector
from quietpath.numerics.functions import ROOT_TWO_PI, TINY, exp, log, norm_cdf, scaled_tail
from quietpath.numerics.jit import kernel, scalar
from quietpath.problem import Problem
from quietpath.products.levels import Fixed, Geometric, Sum, running_sums
from quietpath.techniques.conditional.mixing import conditional_controls
from quietpath.techniques.pricers import Control, Pricer, Sample

_TILE = 128  # paths taken through all of Newton's steps together, while they are in the cache
_FAR = 30.0
_MOST_ROTATED = 256  # draws; beyond that the Brownian bridge orders them more cheaply


@scalar
def _solve(x: Matrix, b: Matrix, log_strike: float, side: float, inwards: bool, root: Vector) -> None:
    """Newton's method on log sum exp(x + b side root) = log_strike, which is convex and nearly straight."""
    total, slope = np.empty(root.size), np.empty(root.size)
    for _ in range(60):
        total[:], slope[:] = TINY, 0.0
        for i in range(len(x)):
            offset, loading = x[i], b[i]
            for p in range(root.size):
                term = exp(offset[p] + side * loading[p] * root[p])
                total[p] += term
                slope[p] += side * loading[p] * term
        moving = 0
        for p in range(root.size):
            step = (log(total[p]) - log_strike) / max(slope[p] / total[p], 1e-100)
            moved = min(max(root[p] - (max(step, 0.0) if inwards else step), -_FAR), _FAR)
            moving += abs(moved - root[p]) > 2e-3  # the price is stationary at the root
            root[p] = moved
        if moving == 0:
            return


@kernel
def _integrate(
    logs: Matrix,
    log_weights: Vector,
    loadings: Matrix,
    z: Vector,
    strike: float,
    sign: float,
    two_roots: bool,
    means: Matrix,
    slopes: Matrix,
    edges: Matrix,
) -> None:
    """Fills the option's and the average's `means`; and each term's `slopes` and `edges`, unless empty."""
    terms, log_strike = len(logs), log(max(strike, TINY))
    x, b = np.zeros((terms, _TILE)), np.zeros((terms, _TILE))
    upper, lower, work = np.empty(_TILE), np.empty(_TILE), np.empty((4, _TILE))
    value, forward, slope, edge = work[0], work[1], work[2], work[3]
    for start in range(0, z.size, _TILE):
        size, here = min(_TILE, z.size - start), z[start:]
        for i in range(terms):
            offset, loading, row, own = x[i], b[i], logs[i, start:], loadings[i, start:]
            if loadings.shape[1] == z.size:
                for p in range(size):
                    loading[p] = own[p]
            elif start == 0:
                loading[:] = loadings[i, 0]
            for p in range(size):
                offset[p] = row[p] + log_weights[i] - loading[p] * here[p]
        for side in range(2 if two_roots else 1):
            root = lower if side else upper
            root[:] = _FAR if two_roots else 0.0
            _solve(x, b, log_strike, -1.0 if side else 1.0, two_roots, root)
        for p in range(_TILE):
            value[p], forward[p] = -strike * norm_cdf(-sign * upper[p]), 0.0
        for i in range(terms):
            offset, loading = x[i], b[i]
            for p in range(_TILE):
                whole, d = exp(offset[p] + 0.5 * loading[p] * loading[p]), sign * (loading[p] - upper[p])
                edge[p] = whole * exp(-0.5 * d * d)
                tail = edge[p] * scaled_tail(abs(d))
                slope[p] = whole - tail if d > 0.0 else tail
                value[p] += slope[p]
                forward[p] += whole
            if slopes.size:
                kept_slope, kept_edge = slopes[i, start:], edges[i, start:]
                for p in range(size):
                    kept_slope[p], kept_edge[p] = slope[p], edge[p]
        for i in range(terms + 1 if two_roots else 0):  # the last round is the strike's
            offset, loading, real = x[i % terms], b[i % terms], 1.0 if i < terms else 0.0
            for p in range(_TILE):
                whole = exp(offset[p] + 0.5 * loading[p] * loading[p]) if i < terms else -strike
                value[p] += sign * whole * norm_cdf(min(-lower[p], upper[p]) - real * loading[p])
        for p in range(size):
            means[0, start + p], means[1, start + p] = sign * value[p], forward[p]


class GeometricDirection(Pricer):
    cost = 3.5
    has_one_density = False
    keeps_terms = False

    def __init__(self, problem: Problem, names: Sequence[str]) -> None:
        super().__init__(problem)
        level, strike, model = self.product.level, self.product.strike, self.model
        assert isinstance(level, Sum) and isinstance(strike, Fixed)
        self.level, self.strike, self.names = level, strike.value - level.constant, names
        self.underlying = Control(self.product.relatives["underlying"], model)
        growth = np.cumsum(np.vstack([model.log_spot, model.carry]), axis=0)[level.nodes]
        self.shares = level.weights * np.exp(growth) / np.sum(level.weights * np.exp(growth))
        self.exposure = Geometric(level.nodes, self.shares).exposure(problem.steps)
        self.log_weights = np.log(np.maximum(level.weights.ravel(), TINY))
        nodes = level.nodes
        self.rows = slice(nodes[0], nodes[-1] + 1) if np.all(np.diff(nodes) == 1) else nodes
        self.shared = self._direction(model.average_law()) if model.gaussian else None
        self.two_roots = self.shared is not None and bool(
            self._at_nodes(self.shared[1] * model.average_law().deviation).min() < 0
        )
        # Assets that cancel leave z little to integrate; and a bump must not tip one root into two.
        covariance = self._direction(model.average_law())[1][:, :, 0]
        loadings = self._at_nodes(covariance[:, :, None] * model.average_law().deviation)[:, 0]
        self.smooth = bool(self.shares.ravel() @ loadings > 0.02 * self.shares.sum(axis=0) @ model.spread)
        self.differentiable = (
            self.smooth
            and not self.two_roots
            and bool(np.all(covariance.min(axis=1) >= 0.05 * covariance.max(axis=1)))
        )

    def expect_derivatives(self) -> None:
        self.keeps_terms = True

    def _direction(self, law: Law) -> tuple[Cube, Cube]:
        """z's coefficients on the shocks, and each shock's covariance with z."""
        loading = self.exposure[:, :, None] * law.deviation
        covariance = self.model.correlation @ loading if self.model.assets > 1 else loading
        size = np.sqrt(np.maximum(np.einsum("kap,kap->p", loading, covariance), 0.0))
        inverse = np.divide(1.0, size, out=np.zeros_like(size), where=size > 1e-9)
        return loading * inverse, covariance * inverse

    def _at_nodes(self, per_step: Cube) -> Matrix:
        """Running sums at the level's terms, [node and asset, path]."""
        return running_sums(per_step, self.level.nodes).reshape(self.log_weights.size, -1)

    @cached_property
    def rotation(self) -> Matrix | None:  # type: ignore[override]
        """What is left varies as the weighted squares of the residuals, so: their principal components."""
        model, draws = self.model, self.problem.steps * self.model.assets
        if not isinstance(model, BlackScholes) or not 1 < draws <= _MOST_ROTATED:
            return None
        shocks = model.shocks(np.eye(draws).reshape(-1, model.assets, draws))
        coefficients, covariance = self._direction(model.average_law())
        z = np.tensordot(coefficients[:, :, 0], shocks)
        residuals = np.sqrt(self.shares).reshape(-1, 1) * self._at_nodes(
            model.deviation * (shocks - covariance * z)
        )
        return np.ascontiguousarray(np.linalg.eigh(residuals.T @ residuals)[1][:, ::-1])

    def sample(self, draws: Cube) -> Sample:
        paths, count, sign = self.model.simulate(draws), draws.shape[2], self.product.sign
        coefficients, covariance = self.shared or self._direction(paths.law)
        shocks = paths.shocks[:, : self.model.assets]
        z = (
            np.tensordot(coefficients[:, :, 0], shocks)
            if self.shared
            else np.einsum("kap,kap->p", coefficients, shocks)
        )
        loadings = self._at_nodes(covariance * paths.law.deviation)
        logs = paths.log_spot[self.rows].reshape(len(loadings), count)
        means, (slopes, edges) = np.empty((2, count)), np.empty((2, len(logs) * self.keeps_terms, count))
        _integrate(
            logs, self.log_weights, loadings, z, self.strike, sign, self.two_roots, means, slopes, edges
        )
        average = paths.discount * (means[1] + self.level.constant)
        controls = conditional_controls(self.model, paths.law, self.names, self.underlying, average)

        def derivatives(tangents: Tangents) -> Hypercube:
            """The mean over z of the pathwise derivative. A loading moves with the steps' deviations."""
            shape = self.level.weights.shape
            total = sign * tangents.chain(self.level.nodes, slopes.reshape(*shape, count), paths.shocks)
            for parameter in np.flatnonzero(tangents.deviation.any(axis=(1, 2))):
                moves = (
                    self._at_nodes(tangents.deviation[parameter, :, :, None] * covariance).reshape(shape).T
                )
                by_asset = [each.reshape(*shape, count).transpose(1, 0, 2) for each in (slopes, edges)]
                both = np.stack([moves * loadings.reshape(shape).T, moves], axis=1) @ by_asset[0]
                total[parameter] += (
                    sign * (both[:, 0] - z * both[:, 1]) + (moves[:, None] @ by_asset[1])[:, 0] / ROOT_TWO_PI
                )
            return (paths.discount * total)[:, :, None]

        return Sample(np.array([paths.discount * means[0], *controls]), derivatives=derivatives, paths=paths)
