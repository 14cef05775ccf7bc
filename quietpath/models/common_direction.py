"""The direction in which all the log spots move equally.

Let the last normal moves of the log spots have covariance C, and let e be those moves less their means. Then

    e = sigma z 1 + the rest,        1 / sigma^2 = 1' C^-1 1,        z = sigma 1' C^-1 e

and z is a standard normal that is independent of the rest (Alm, Harrach, Harrach and Keller 2013). Given the
rest, the worst spot, the best and any weighted sum are each a known number times exp(sigma z).
"""

from dataclasses import dataclass

import numpy as np

from quietpath.models.conditionally_gaussian import GaussianPaths
from quietpath.models.diffusion import DiffusionPaths
from quietpath.numerics.arrays import Matrix, Vector, broadcast

_NO_DEVIATION = 1e-14


@dataclass(frozen=True)
class CommonMove:
    sigma: Vector  # zero if some spot cannot move
    z: Vector


def common_move(deviations: Matrix, shocks: Matrix, inverse_correlation: Matrix) -> CommonMove:
    """Of moves that are `deviations` x the correlated `shocks`, each [asset, path]."""
    precisions = 1 / np.maximum(deviations, _NO_DEVIATION)
    weights = inverse_correlation @ precisions
    sigma = np.sum(weights * precisions, axis=0) ** -0.5
    z = sigma * np.sum(weights * shocks, axis=0)
    return CommonMove(broadcast(sigma * (deviations.min(axis=0) > _NO_DEVIATION), z.size), z)


def last_common_move(paths: DiffusionPaths) -> CommonMove | None:
    """Into the paths' last node. Only steps after every cash dividend scale it, so there may be none.

    One spot that is Gaussian given a factor has all of those steps. Any other model has the last of them.
    """
    model = paths.model
    first = np.flatnonzero(paths.dividend.any(axis=1)).max(initial=-1) + 1
    moving = first + np.flatnonzero(model.lengths[paths.steps][first:] > 0)
    if not moving.size:
        return None
    if isinstance(paths, GaussianPaths) and model.assets == 1:
        deviations = paths.law.deviation[first:, 0]
        total = np.sqrt(np.sum(deviations**2, axis=0, keepdims=True))
        if total.min() > _NO_DEVIATION:
            shock = np.sum(deviations * paths.shocks[first:, 0], axis=0, keepdims=True) / total
        else:
            move = np.sum(deviations * paths.shocks[first:, 0], axis=0, keepdims=True)
            shock = np.where(
                total > _NO_DEVIATION, move / np.maximum(total, _NO_DEVIATION), paths.shocks[-1, :1]
            )
        return common_move(total, shock, model.inverse_correlation)
    step = moving[-1]
    return common_move(paths.deviations(step), paths.shocks[step, : model.assets], model.inverse_correlation)
