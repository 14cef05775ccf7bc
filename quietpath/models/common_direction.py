"""The direction in which all the log spots move equally.

Let the last normal moves of the log spots have covariance C, and let e be those moves less their means. Then

    e = sigma z 1 + the rest,        1 / sigma^2 = 1' C^-1 1,        z = sigma 1' C^-1 e

and z is a standard normal that is independent of the rest (Alm, Harrach, Harrach and Keller 2013). Given the
rest, the worst spot, the best and any weighted sum are each a known number times exp(sigma z).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from quietpath.models.adjoint import Adjoint
from quietpath.models.conditionally_gaussian import GaussianPaths
from quietpath.models.diffusion import Diffusion, DiffusionPaths
from quietpath.numerics.arrays import Cube, Indices, Matrix, Vector, broadcast, sums_from
from quietpath.numerics.jit import kernel, scalar

NO_DEVIATION = 1e-14


@dataclass(frozen=True)
class CommonMove:
    sigma: Vector  # zero if some spot cannot move
    z: Vector


def common_move(deviations: Matrix, shocks: Matrix, inverse_correlation: Matrix) -> CommonMove:
    """Of moves that are `deviations` x the correlated `shocks`, each [asset, path]."""
    precisions = 1 / np.maximum(deviations, NO_DEVIATION)
    weights = inverse_correlation @ precisions
    sigma = np.sum(weights * precisions, axis=0) ** -0.5
    z = sigma * np.sum(weights * shocks, axis=0)
    return CommonMove(broadcast(sigma * (deviations.min(axis=0) > NO_DEVIATION), z.size), z)


def _moving_steps(model: Diffusion, steps: slice) -> Indices:
    """Those whose moves scale the spots at their end: all that take time and follow every cash dividend."""
    first = steps.start + np.flatnonzero(model.dividend[steps].any(axis=1)).max(initial=-1) + 1
    return first + np.flatnonzero(model.lengths[first : steps.stop] > 0)


def common_steps(model: Diffusion, steps: slice) -> slice | None:
    """Those among `steps` that make the common move into their end, unless some spot stands still in them.

    One spot that is Gaussian given a factor has all the moving steps. Any other model has the last of them.
    """
    moving = _moving_steps(model, steps)
    if not moving.size:
        return None
    has_all = model.assets == 1 and model.case.conditionally_gaussian
    own = slice(int(moving[0 if has_all else -1]), int(moving[-1]) + 1)
    return own if model.variance[own].sum(axis=0).min() > NO_DEVIATION**2 else None


def last_common_move(paths: DiffusionPaths) -> CommonMove | None:
    """Into the paths' last node. There may be none."""
    model = paths.model
    if not (steps := common_steps(model, paths.steps)):
        return None
    own = slice(steps.start - paths.first, steps.stop - paths.first)
    if isinstance(paths, GaussianPaths):
        moves = CommonMoves(paths, [own])
        return CommonMove(moves.sigma[0], moves.z[0])
    shocks = paths.shocks[own.start, : model.assets]
    return common_move(paths.deviations(own.start), shocks, model.inverse_correlation)


@scalar
def _add_product(factor: Vector, values: Vector, out: Vector) -> None:
    """The factor may be one number for all paths."""
    if factor.size == 1:
        common = factor[0]
        for p in range(out.size):
            out[p] += common * values[p]
    else:
        for p in range(out.size):
            out[p] += factor[p] * values[p]


@kernel
def _sum_shocks(loadings: Cube, shocks: Cube, steps: Indices, periods: Indices, z: Matrix) -> None:
    for row in range(steps.size):
        for asset in range(loadings.shape[1]):
            _add_product(loadings[row, asset], shocks[steps[row], asset], z[periods[row]])


class CommonMoves:
    """The common moves in several periods of Gaussian paths, and their adjoint.

    With the shocks b, and for several assets the precisions p = 1 / deviation and the weights w = C^-1 p,

        one asset, any steps        sigma = |deviation|,        z = deviation . b / sigma
        several assets, one step    sigma = (w . p)^(-1/2),     z = sigma w . b

    Sigma is never less than NO_DEVIATION, so that z is a standard normal on every path.
    """

    def __init__(self, paths: GaussianPaths, periods: Sequence[slice]) -> None:
        """Each period is some `common_steps`, counted from the paths' first."""
        self.paths, self.model = paths, paths.model
        self.steps = np.array([step for period in periods for step in range(period.start, period.stop)])
        lengths = [period.stop - period.start for period in periods]
        self.periods = np.repeat(np.arange(len(periods)), lengths)  # of each of those steps
        self.deviations = np.maximum(paths.law.deviation[self.steps], NO_DEVIATION)
        if self.model.assets == 1:
            self._sigma = np.sqrt(sums_from(np.cumsum(lengths) - lengths, self.deviations[:, 0] ** 2))
            self.loadings = self.deviations / self._sigma[self.periods, None]
        else:
            weights = self.model.inverse_correlation @ (1 / self.deviations)
            self._sigma = np.sum(weights / self.deviations, axis=1) ** -0.5
            self.loadings = self._sigma[:, None] * weights
        self.z = np.zeros((len(periods), paths.count))
        _sum_shocks(self.loadings, paths.shocks, self.steps, self.periods, self.z)

    @property
    def sigma(self) -> Matrix:
        """[period, path]"""
        return np.broadcast_to(self._sigma, self.z.shape)

    def pull_back(self, sigma_bar: Matrix, z_bar: Matrix, adjoint: Adjoint) -> None:
        """With l the loadings of z on the shocks, each deviation's adjoint gains

        one asset         l (sigma_bar - z_bar z / sigma) + z_bar b / sigma
        several assets    p^2 (l sigma (sigma_bar sigma + z_bar z) - z_bar sigma C^-1 b)
        """
        sigma, shocks = self._sigma, self.paths.shocks
        if self.model.assets == 1:
            on_shocks, mixing, scales = z_bar / sigma, np.ones((1, 1)), np.ones((self.steps.size, 1, 1))
            on_loadings = sigma_bar - on_shocks * self.z
        else:
            on_shocks, mixing, scales = z_bar * -sigma, self.model.inverse_correlation, self.deviations**-2
            on_loadings = sigma_bar * sigma**2 - on_shocks * self.z
            if "correlation" in adjoint.gradient:
                adjoint.correlated += [
                    (self.loadings * on_loadings[:, None], 1 / self.deviations),
                    (self.loadings * -z_bar[:, None], shocks[self.steps, : len(mixing)]),
                ]
        where = self.steps, self.periods
        _seed_deviations(
            self.loadings, on_loadings, mixing, shocks, on_shocks, scales, *where, adjoint.deviation
        )


@kernel
def _seed_deviations(
    loadings: Cube,
    on_loadings: Matrix,
    mixing: Matrix,
    shocks: Cube,
    on_shocks: Matrix,
    scales: Cube,
    steps: Indices,
    periods: Indices,
    deviation_bar: Cube,
) -> None:
    """Adds  scales x (loadings x on_loadings + (mixing @ shocks) x on_shocks)."""
    seeds = np.empty(on_shocks.shape[1])
    for row in range(steps.size):
        for asset in range(len(mixing)):
            seeds[:] = 0.0
            for other in range(len(mixing)):
                _add_product(mixing[asset, other : other + 1], shocks[steps[row], other], seeds)
            factor = on_shocks[periods[row]]
            for p in range(seeds.size):
                seeds[p] *= factor[p]
            _add_product(loadings[row, asset], on_loadings[periods[row]], seeds)
            _add_product(scales[row, asset], seeds, deviation_bar[steps[row], asset])
