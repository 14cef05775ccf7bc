"""Curran's (1994) conditioning, path by path: integrate the geometric mean's direction z in closed form.

Given the rest of the path, the log of term i of an average is x_i + b_i z. With F_i = exp(x_i + b_i^2 / 2),

    E[(average - K)+] = sum of F_i N(b_i - z*) - K N(-z*),        where average(z*) = K.

A put is K N(z*) - the sum of F_i N(z* - b_i). If some b_i are negative there may be a second, lower root,
and a call also pays below it.

The value is stationary in z*, so its adjoint holds the roots still. It holds the direction of z still too,
since any direction gives the same mean.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from quietpath.compiler.recurrence import Recurrence, Results
from quietpath.compiler.taped import fold, value_of
from quietpath.graph import values
from quietpath.graph.values import Value
from quietpath.models.adjoint import Adjoint, Gradient
from quietpath.models.conditionally_gaussian import GaussianPaths
from quietpath.models.law import Law
from quietpath.models.taped_paths import TapedPaths
from quietpath.numerics.arrays import Cube, Matrix, Vector, take_rows
from quietpath.numerics.functions import TINY, exp, log
from quietpath.numerics.jit import kernel, scalar
from quietpath.numerics.normal import cdf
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


@scalar
def _solve(x: Matrix, b: Matrix, log_strike: float, side: float, inwards: bool, root: Vector) -> None:
    """Solve log sum exp(x + b side root) = log_strike for `root`, in place, by Halley's method.

    The left side is convex and nearly straight. Coming `inwards` the method is Newton's, which never passes a
    root.
    """
    total, slope, bend = np.empty(root.size), np.empty(root.size), np.empty(root.size)
    for _ in range(_MOST_NEWTON_STEPS):
        total[:], slope[:], bend[:] = TINY, 0.0, 0.0
        for i in range(len(x)):
            offset, loading = x[i], b[i]
            for p in range(root.size):
                term = exp(offset[p] + side * loading[p] * root[p])
                total[p] += term
                slope[p] += side * loading[p] * term
                bend[p] += loading[p] * loading[p] * term
        moving = 0
        for p in range(root.size):
            first = max(slope[p] / total[p], 1e-100)
            second = bend[p] / total[p] - first * first
            step = (log(total[p]) - log_strike) / first
            step = max(step, 0.0) if inwards else step / max(1.0 - 0.5 * step * second / first, 0.5)
            moved = min(max(root[p] - step, -_FAR), _FAR)
            moving += abs(moved - root[p]) > _CLOSE_ENOUGH
            root[p] = moved
        if moving == 0:
            return


@kernel
def _find_roots(
    logs: Matrix, log_weights: Vector, loadings: Matrix, z: Vector, strike: float, roots: Matrix
) -> None:
    """Fill the upper root; and given a second row, minus the lower one. Two are found from far out."""
    terms, log_strike, two_roots = len(logs), log(max(strike, TINY)), len(roots) == 2
    x, b, root = np.zeros((terms, _TILE)), np.zeros((terms, _TILE)), np.empty(_TILE)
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

        for side in range(len(roots)):
            root[:] = _FAR if two_roots else 0.0
            _solve(x, b, log_strike, -1.0 if side else 1.0, two_roots, root)
            for p in range(size):
                roots[side, start + p] = root[p]


@Recurrence
def _add_term(
    in_tail: Value,
    mean: Value,
    log_term: Value,
    log_weight: Value,
    b: Value,
    z: Value,
    root: Value,
    side: Value,
) -> Results:
    """Add F_i to the average's mean, and its part on one side of the root to that of the tail."""
    forward = values.exp(log_term + log_weight + b * (b / 2 - z))
    return {"in_tail": in_tail + forward * values.normal_cdf(side * (b - root)), "mean": mean + forward}


class Curran(Pricer):
    cost = 3.5
    is_taped = False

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
        self.sweeps = self.smooth

    def expect_derivatives(self) -> None:
        self.is_taped = True

    def _direction(self, law: Law) -> tuple[Cube, Cube]:
        """Return z's coefficients on the shocks, and each shock's covariance with z."""
        loading = self.exposure[:, :, None] * value_of(law.deviation)
        covariance = self.model.correlation @ loading if self.model.assets > 1 else loading
        size = np.sqrt(np.maximum(np.einsum("kap,kap->p", loading, covariance), 0.0))
        inverse = np.divide(1.0, size, out=np.zeros_like(size), where=size > 1e-9)
        return loading * inverse, covariance * inverse

    def _at_terms(self, per_step: Cube) -> Matrix:
        """Return the running sums of `per_step` at the average's terms, [node and asset, path]."""
        return running_sums(per_step, self.average.nodes).reshape(self.log_weights.size, -1)

    @cached_property
    def rotation(self) -> Matrix | None:  # type: ignore[override]
        """Return the principal components of the weighted residuals given z, or None for no rotation.

        What is left after conditioning varies as the weighted squares of those residuals.
        """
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

    def _terms(self, paths: GaussianPaths) -> tuple[Matrix, Matrix, Vector]:
        """Return the log terms as drawn, their loadings b, and the z that was drawn."""
        shocks = value_of(paths.shocks)[:, : self.model.assets]
        if self.model.lognormal:
            coefficients, covariance = self.usual_direction
            z = np.tensordot(coefficients[:, :, 0], shocks)
        else:
            coefficients, covariance = self._direction(paths.law)
            z = np.einsum("kap,kap->p", coefficients, shocks)
        loadings = self._at_terms(paths.as_correlated(covariance) * paths.law.deviation)
        return take_rows(paths.log_spot, self.average.nodes).reshape(len(loadings), paths.count), loadings, z

    def _integrated(self, paths: Any) -> tuple[Vector, Vector]:
        """Return the option's discounted value, and the mean of the average's terms, given the rest."""
        logs, loadings, z = self._terms(paths)
        roots = np.empty((1 + self.two_roots, paths.count))
        _find_roots(value_of(logs), self.log_weights, value_of(loadings), z, self.strike, roots)
        terms = {"log_term": logs, "log_weight": self.log_weights[:, None], "b": loadings, "z": z[None]}

        def beyond(root: Vector, side: float) -> tuple[Vector, Vector]:
            """Return E[average - K] over one side of a root, and the whole mean."""
            sums = fold(_add_term, {"in_tail": 0.0, "mean": 0.0}, **terms, root=root[None], side=side)
            return sums[0] - self.strike * cdf(-side * root), sums[1]

        excess, mean = beyond(roots[0], self.sign)
        value = self.sign * excess
        if self.two_roots:
            value = value + beyond(np.minimum(-roots[1], roots[0]), -1.0)[0]
        return paths.discount * value, value_of(mean)

    def _controls(self, paths: GaussianPaths, mean_of_terms: Vector) -> list[Vector]:
        average = paths.discount * (mean_of_terms + self.average.constant)
        return conditional_control_rows(self.names, paths.law, self.underlying, average)

    @cached_property
    def _strip_key(self) -> tuple[object, ...]:
        return Series, self.average.identity, *self.names

    def _sample_of_strip(self, paths: GaussianPaths) -> Sample | None:
        """Return the sample from the average's Hermite series, or None if the series does not serve.

        Where positions share the paths, all the options on one average share a series and the controls.
        """
        if self._strip_key not in paths.memo:
            logs, loadings, z = self._terms(paths)
            series = Series.of(logs, self.log_weights, loadings, z)
            paths.memo[self._strip_key] = series, series and self._controls(paths, series.forward)
        series, controls = paths.memo[self._strip_key]
        option = series and series.option(self.strike, self.sign)
        return None if option is None else Sample(np.array([paths.discount * option, *controls]))

    def sample(self, draws: Cube) -> Sample:
        paths = self.model.simulate(draws)
        may_be_in_a_strip = self.model.shared_paths and self.smooth and not (self.is_taped or self.two_roots)
        if may_be_in_a_strip and (sample := self._sample_of_strip(paths)):
            return sample
        value, mean = self._integrated(TapedPaths(paths) if self.is_taped else paths)

        def pull_back(seeds: Seeds, gradient: Gradient) -> None:
            assert self.is_taped
            adjoint = Adjoint(paths, gradient)
            adjoint.seed(value, seeds[ESTIMATE])
            adjoint.sweep()

        return Sample(np.array([value_of(value), *self._controls(paths, mean)]), pull_back=pull_back)
