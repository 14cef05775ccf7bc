"""The direction in which all the log spots move equally.

Let the last normal moves of the log spots have covariance C, and let e be those moves less their means. Then

    e = sigma z 1 + the rest,        1 / sigma^2 = 1' C^-1 1,        z = sigma 1' C^-1 e

and z is a standard normal that is independent of the rest (Alm, Harrach, Harrach and Keller 2013). Given the
rest, the worst spot, the best and any weighted sum are each a known number times exp(sigma z).
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from quietpath.compiler.taped import linear
from quietpath.models.conditionally_gaussian import GaussianPaths
from quietpath.models.diffusion import Diffusion, DiffusionPaths
from quietpath.numerics.arrays import Array, Indices, Matrix, sums_from, take_rows

NO_DEVIATION = 1e-14


class CommonMove(NamedTuple):
    sigma: Array
    z: Array


def common_move(deviations: Array, shocks: Array, solved: Callable[[Array], Array]) -> CommonMove:
    """Return the common part of moves that are `deviations` x correlated `shocks`, each [..., asset, path].

    `solved` multiplies by the inverse of their correlation. A spot that cannot move leaves sigma tiny, but
    not zero, so that z is a standard normal on every path.
    """
    precisions = 1 / np.maximum(deviations, NO_DEVIATION)
    weights = solved(precisions)
    sigma = 1 / np.sqrt((weights * precisions).sum(axis=-2))
    return CommonMove(sigma, (sigma[..., None, :] * weights * shocks).sum(axis=-2))


def _moving_steps(model: Diffusion, steps: slice) -> Indices:
    """Return the steps whose moves scale the spots at the end of `steps`.

    They are all those that take time and follow every cash dividend.
    """
    first = steps.start + np.flatnonzero(model.dividend[steps].any(axis=1)).max(initial=-1) + 1
    return first + np.flatnonzero(model.lengths[first : steps.stop] > 0)


def common_steps(model: Diffusion, steps: slice) -> slice | None:
    """Return those of `steps` that make the common move into their end, or None if a spot is still in them.

    One spot that is Gaussian given a factor has all the moving steps. Any other model has the last of them.
    """
    moving = _moving_steps(model, steps)
    if not moving.size:
        return None
    has_all = model.assets == 1 and model.case.conditionally_gaussian
    own = slice(int(moving[0 if has_all else -1]), int(moving[-1]) + 1)
    return own if model.variance[own].sum(axis=0).min() > NO_DEVIATION**2 else None


def last_common_move(paths: DiffusionPaths) -> CommonMove | None:
    """Return the common move into the paths' last node, or None if there is none."""
    model = paths.model
    if not (steps := common_steps(model, paths.steps)):
        return None
    own = slice(steps.start - paths.first, steps.stop - paths.first)
    if model.case.conditionally_gaussian:
        sigma, z = common_moves(cast(GaussianPaths, paths), [own])
        return CommonMove(sigma[0], z[0])
    return common_move(paths.deviations(own.start), paths.shocks[own.start, : model.assets], paths.solved)


def common_moves(paths: GaussianPaths, periods: Sequence[slice]) -> CommonMove:
    """Return the common moves of some `common_steps`, counted from the paths' first: [period, path]."""
    steps = np.array([step for period in periods for step in range(period.start, period.stop)])
    deviations = take_rows(paths.law.deviation, steps)
    shocks = take_rows(paths.shocks[:, : paths.model.assets], steps)
    if paths.model.assets > 1:
        return common_move(deviations, shocks, paths.solved)

    lengths = np.array([period.stop - period.start for period in periods])
    firsts = np.cumsum(lengths) - lengths

    def by_period(rows: Matrix) -> Matrix:
        return linear(partial(sums_from, firsts), lambda bar: np.repeat(bar, lengths, axis=0), rows)

    deviation = np.maximum(deviations[:, 0], NO_DEVIATION)
    sigma = np.sqrt(by_period(np.square(deviation)))
    return CommonMove(sigma, by_period(deviation * shocks[:, 0]) / sigma)
