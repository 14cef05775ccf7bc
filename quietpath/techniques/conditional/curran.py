"""Curran's (1994) conditioning, path by path: integrate the geometric mean's direction z in closed form.

Given the rest of the path, the log of term i of an average is x_i + b_i z. With F_i = exp(x_i + b_i^2 / 2),

    E[(average - K)+] = sum of F_i N(b_i - z*) - K N(-z*),        where average(z*) = K.

A put is K N(z*) - the sum of F_i N(z* - b_i). If some b_i are negative there may be a second, lower root,
and a call also pays below it.

The Greeks are the mean over z of the pathwise derivative. Let a parameter move log term i by d_i + c_i z,
with the direction z held still. c_i is zero unless a volatility moves. Since, for a call,
E[exp(x_i + b_i z) z; z > z*] = b_i slope_i + edge_i,

    the derivative = sum of (d_i + c_i b_i) slope_i + c_i edge_i
    slope_i = F_i N(b_i - z*),        edge_i = F_i n(b_i - z*)
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from quietpath.models.adjoint import Adjoint, Gradient
from quietpath.models.conditionally_gaussian import GaussianPaths
from quietpath.models.law import Law
from quietpath.models.tangents import Tangents
from quietpath.numerics.arrays import Cube, Hypercube, Matrix, Vector, later_sums
from quietpath.numerics.functions import ROOT_TWO_PI, TINY, exp, log, norm_cdf, scaled_tail
from quietpath.numerics.jit import kernel, scalar
from quietpath.problem import Problem
from quietpath.products.observables import Geometric, Sum, running_sums
from quietpath.techniques.conditional.curran_strip import Series
from quietpath.techniques.conditional.mixing import conditional_control_rows
from quietpath.techniques.pricer import ESTIMATE, MOST_ROTATED, Control, Pricer, Sample, Seeds

_TILE = 128  # paths taken through all of Newton's steps together, while they are in the cache
_FAR = 30.0  # a root beyond this many deviations is as good as none
_MOST_NEWTON_STEPS = 60
_CLOSE_ENOUGH = 2e-3  # the price is stationary at the root, and the last step squares this error
_LEAST_SMOOTHING = 0.02  # of the assets' own deviations; assets that cancel leave z less to integrate
_LEAST_LOADING = 0.05  # of the largest; a smaller one could be bumped below zero, and make a second root


@scalar
def _solve(x: Matrix, b: Matrix, log_strike: float, side: float, inwards: bool, root: Vector) -> None:
    """Newton's method on log sum exp(x + b side root) = log_strike, which is convex and nearly straight."""
    total, slope = np.empty(root.size), np.empty(root.size)
    for _ in range(_MOST_NEWTON_STEPS):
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
            step = max(step, 0.0) if inwards else step
            moved = min(max(root[p] - step, -_FAR), _FAR)
            moving += abs(moved - root[p]) > _CLOSE_ENOUGH
            root[p] = moved
        if moving == 0:
            return


@scalar
def _add_lower_tail(x: Matrix, b: Matrix, strike: float, sign: float, root: Vector, value: Vector) -> None:
    """Adds sign x E[average - K; z < root]."""
    for i in range(len(x)):
        offset, loading = x[i], b[i]
        for p in range(root.size):
            forward = exp(offset[p] + 0.5 * loading[p] * loading[p])
            value[p] += sign * forward * norm_cdf(root[p] - loading[p])
    for p in range(root.size):
        value[p] -= sign * strike * norm_cdf(root[p])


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
    """Fills the option's and the average's `means`; and each term's `slopes` and `edges`, unless empty.

    An edge is left multiplied by the square root of 2 pi.
    """
    terms, log_strike = len(logs), log(max(strike, TINY))
    x, b = np.zeros((terms, _TILE)), np.zeros((terms, _TILE))
    upper, lower, work = np.empty(_TILE), np.empty(_TILE), np.empty((4, _TILE))
    value, average, slope, edge = work[0], work[1], work[2], work[3]
    for start in range(0, z.size, _TILE):
        size, here = min(_TILE, z.size - start), z[start:]
        for i in range(terms):
            offset, loading = x[i], b[i]
            row, own = logs[i, start:], loadings[i, start:]
            if loadings.shape[1] == z.size:
                for p in range(size):
                    loading[p] = own[p]
            elif start == 0:  # all paths share it
                loading[:] = loadings[i, 0]
            for p in range(size):
                offset[p] = row[p] + log_weights[i] - loading[p] * here[p]

        for side in range(2 if two_roots else 1):  # with two roots, come in from far out on each side
            root = lower if side else upper
            root[:] = _FAR if two_roots else 0.0
            _solve(x, b, log_strike, -1.0 if side else 1.0, two_roots, root)

        for p in range(_TILE):
            value[p], average[p] = -strike * norm_cdf(-sign * upper[p]), 0.0
        for i in range(terms):
            offset, loading = x[i], b[i]
            for p in range(_TILE):
                forward = exp(offset[p] + 0.5 * loading[p] * loading[p])
                d = sign * (loading[p] - upper[p])
                edge[p] = forward * exp(-0.5 * d * d)
                tail = edge[p] * scaled_tail(abs(d))
                slope[p] = forward - tail if d > 0.0 else tail
                value[p] += slope[p]
                average[p] += forward
            if slopes.size:
                kept_slope, kept_edge = slopes[i, start:], edges[i, start:]
                for p in range(size):
                    kept_slope[p], kept_edge[p] = slope[p], edge[p]
        if two_roots:
            for p in range(_TILE):
                lower[p] = min(-lower[p], upper[p])
            _add_lower_tail(x, b, strike, sign, lower, value)
        for p in range(size):
            means[0, start + p], means[1, start + p] = sign * value[p], average[p]


class Curran(Pricer):
    cost = 3.5
    has_one_density = False
    keeps_terms = False

    def __init__(self, problem: Problem, names: Sequence[str]) -> None:
        super().__init__(problem)
        self.model = model = problem.gaussian_model
        option = problem.option
        assert isinstance(option.underlying, Sum)
        self.average = average = option.underlying
        self.strike, self.sign = option.strike.known - average.constant, option.sign
        self.names, self.underlying = names, Control(option.controls["underlying"], model)
        self.log_weights = np.log(np.maximum(average.weights.ravel(), TINY))
        nodes = average.nodes
        consecutive = np.all(np.diff(nodes) == 1)
        self.rows = slice(nodes[0], nodes[-1] + 1) if consecutive else nodes  # a slice needs no copy

        # The geometric mean weighs each term by its share of the average's forward.
        log_forwards = np.cumsum(np.vstack([model.log_spot, model.carry]), axis=0)[nodes]
        forwards = average.weights * np.exp(log_forwards)
        self.shares = forwards / np.sum(forwards)
        self.exposure = Geometric(nodes, self.shares).exposure(problem.steps)

        usual_law = model.average_law()
        self.usual_direction = _, covariance = self._direction(usual_law)
        loadings = self._at_terms(covariance * usual_law.deviation)[:, 0]
        self.two_roots = model.lognormal and bool(loadings.min() < 0)
        own_deviations = self.shares.sum(axis=0) @ model.terminal_deviation
        self.smooth = bool(self.shares.ravel() @ loadings > _LEAST_SMOOTHING * own_deviations)
        all_load = bool(np.all(covariance.min(axis=1) >= _LEAST_LOADING * covariance.max(axis=1)))
        self.differentiable = self.smooth and all_load and not self.two_roots
        self.sweeps = self.smooth and not self.two_roots

    def expect_derivatives(self) -> None:
        self.keeps_terms = True

    def _direction(self, law: Law) -> tuple[Cube, Cube]:
        """z's coefficients on the shocks, and each shock's covariance with z."""
        loading = self.exposure[:, :, None] * law.deviation
        covariance = self.model.correlation @ loading if self.model.assets > 1 else loading
        size = np.sqrt(np.maximum(np.einsum("kap,kap->p", loading, covariance), 0.0))
        inverse = np.divide(1.0, size, out=np.zeros_like(size), where=size > 1e-9)
        return loading * inverse, covariance * inverse

    def _at_terms(self, per_step: Cube) -> Matrix:
        """Running sums at the average's terms, [node and asset, path]."""
        return running_sums(per_step, self.average.nodes).reshape(self.log_weights.size, -1)

    @cached_property
    def rotation(self) -> Matrix | None:  # type: ignore[override]
        """What is left varies as the weighted squares of the residuals, so: their principal components."""
        model, draws = self.model, self.problem.steps * self.model.assets
        if not model.lognormal or not 1 < draws <= MOST_ROTATED:
            return None
        shocks = model.correlated(np.eye(draws).reshape(-1, model.assets, draws))  # one "path" for each draw
        coefficients, covariance = self.usual_direction
        z = np.tensordot(coefficients[:, :, 0], shocks)
        residuals = self._at_terms(model.average_law().deviation * (shocks - covariance * z))
        weighted = np.sqrt(self.shares).reshape(-1, 1) * residuals
        _, components = np.linalg.eigh(weighted.T @ weighted)
        return np.ascontiguousarray(components[:, ::-1])

    def _terms(self, paths: GaussianPaths) -> tuple[Matrix, Matrix, Vector, Cube]:
        """The log terms as drawn, their loadings b, the drawn z, and each shock's covariance with z."""
        shocks = paths.shocks[:, : self.model.assets]
        if self.model.lognormal:
            coefficients, covariance = self.usual_direction
            z = np.tensordot(coefficients[:, :, 0], shocks)
        else:
            coefficients, covariance = self._direction(paths.law)
            z = np.einsum("kap,kap->p", coefficients, shocks)
        loadings = self._at_terms(covariance * paths.law.deviation)
        return paths.log_spot[self.rows].reshape(len(loadings), paths.count), loadings, z, covariance

    def _controls(self, paths: GaussianPaths, mean_of_terms: Vector) -> list[Vector]:
        average = paths.discount * (mean_of_terms + self.average.constant)
        return conditional_control_rows(self.names, paths.law, self.underlying, average)

    @cached_property
    def _strip_key(self) -> tuple[object, ...]:
        average = self.average
        return Series, average.nodes.tobytes(), average.weights.tobytes(), average.constant, *self.names

    def _sample_of_strip(self, paths: GaussianPaths) -> Sample | None:
        """Where positions share the paths, all the options on one average share a series and the controls."""
        if self._strip_key not in paths.memo:
            logs, loadings, z, _ = self._terms(paths)
            series = Series.of(logs, self.log_weights, loadings, z)
            paths.memo[self._strip_key] = series, series and self._controls(paths, series.forward)
        series, controls = paths.memo[self._strip_key]
        option = series and series.option(self.strike, self.sign)
        return None if option is None else Sample(np.array([paths.discount * option, *controls]))

    def sample(self, draws: Cube) -> Sample:
        paths = self.model.simulate(draws)
        may_be_in_a_strip = (
            self.model.shared_paths and self.smooth and not (self.keeps_terms or self.two_roots)
        )
        if may_be_in_a_strip and (sample := self._sample_of_strip(paths)):
            return sample
        logs, loadings, z, covariance = self._terms(paths)
        means = np.empty((2, paths.count))
        slopes, edges = np.empty((2, len(logs) if self.keeps_terms else 0, paths.count))
        _integrate(
            logs, self.log_weights, loadings, z, self.strike, self.sign, self.two_roots, means, slopes, edges
        )

        def derivatives(tangents: Tangents) -> Hypercube:
            return self._derivatives(tangents, paths, z, loadings, slopes, edges)[:, :, None]

        def pull_back(seeds: Seeds, gradient: Gradient) -> None:
            adjoint, weights = Adjoint(paths, gradient), seeds[ESTIMATE] * paths.discount
            adjoint.pay(adjoint.steps, weights * means[0])
            logs_bar = slopes * (self.sign * weights)
            loadings_bar = logs_bar * (loadings - z) + edges * (weights / ROOT_TWO_PI)
            self._pull_back(logs_bar, loadings_bar, covariance, adjoint)

        rows = np.array([paths.discount * means[0], *self._controls(paths, means[1])])
        return Sample(rows, derivatives=derivatives, paths=paths, pull_back=pull_back)

    def _pull_back(self, logs_bar: Matrix, loadings_bar: Matrix, covariance: Cube, adjoint: Adjoint) -> None:
        """From the adjoints of the log terms as drawn, and of their loadings b."""
        assert isinstance(adjoint.paths, GaussianPaths)
        nodes, shape = self.average.nodes, (*self.average.weights.shape, -1)
        for node, seeds in zip(nodes, logs_bar.reshape(shape), strict=True):
            adjoint.log_spot[node] += seeds
        next_terms = np.searchsorted(nodes, range(adjoint.steps), "right")
        by_step = later_sums(loadings_bar.reshape(shape))[next_terms]
        adjoint.seed_loadings(by_step, covariance, adjoint.paths.law.deviation)
        adjoint.sweep()

    def _derivatives(
        self, tangents: Tangents, paths: GaussianPaths, z: Vector, b: Matrix, slopes: Matrix, edges: Matrix
    ) -> Cube:
        """The chain rule along the path gives the sum of (d + c z) slope, for the z that was drawn."""
        shape = self.average.weights.shape
        slopes, edges = slopes.reshape(*shape, -1), edges.reshape(*shape, -1)  # [node, asset, path]
        total = self.sign * tangents.chain(self.average.nodes, slopes, paths.shocks)
        _, covariance = self.usual_direction
        for parameter in np.flatnonzero(tangents.deviation.any(axis=(1, 2))):
            c = self._at_terms(tangents.deviation[parameter, :, :, None] * covariance).reshape(shape).T
            c_and_cb = np.stack([c, c * b.reshape(shape).T], axis=1)  # [asset, 2, node]
            c_slope, cb_slope = (c_and_cb @ slopes.transpose(1, 0, 2)).transpose(1, 0, 2)
            c_edge = (c[:, None] @ edges.transpose(1, 0, 2))[:, 0] / ROOT_TWO_PI
            total[parameter] += self.sign * (cb_slope - z * c_slope) + c_edge
        return paths.discount * total
