"""The direction in which all the log spots move equally.

Let the last normal moves of the log spots have covariance C, and let e be those moves less their means. Then

    e = sigma z 1 + the rest,        1 / sigma^2 = 1' C^-1 1,        z = sigma 1' C^-1 e

and z is a standard normal that is independent of the rest (Alm, Harrach, Harrach and Keller 2013). Given the
rest, the worst spot, the best and any weighted sum are each a known number times exp(sigma z).
"""

from dataclasses import dataclass

import numpy as np

from quietpath.models.adjoint import Adjoint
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


class SweptMove:
    """The common move in some steps of Gaussian paths that pay no cash, and its adjoint.

    With the precisions p = 1 / deviation, the weights w = C^-1 p and the correlated shocks b,

        sigma = (w . p)^(-1/2),        z = sigma w . b
    """

    def __init__(self, paths: GaussianPaths, steps: slice) -> None:
        self.model = model = paths.model
        if model.assets > 1:
            last = steps.start + np.flatnonzero(model.lengths[steps] > 0)[-1]
            steps = slice(last, last + 1)
        self.steps, self.deviations = steps, paths.law.deviation[steps]
        self.shocks = paths.shocks[steps, : model.assets]
        if model.assets > 1:
            move = common_move(self.deviations[0], self.shocks[0], model.inverse_correlation)
            self.sigma, self.z = move.sigma, move.z
        else:
            self.sigma = np.maximum(np.sqrt(np.sum(self.deviations[:, 0] ** 2, axis=0)), _NO_DEVIATION)
            self.z = np.sum(self.deviations[:, 0] * self.shocks[:, 0], axis=0) / self.sigma

    def pull_back(self, sigma_bar: Vector, z_bar: Vector, adjoint: Adjoint) -> None:
        sigma, z, deviations, shocks = self.sigma, self.z, self.deviations, self.shocks
        if self.model.assets == 1:
            shares = deviations / sigma
            adjoint.deviation[self.steps] += sigma_bar * shares + z_bar / sigma * (shocks - z * shares)
            return
        inverse, precisions = self.model.inverse_correlation, 1 / deviations
        weights = inverse @ precisions
        through_sigma = weights * (sigma**2 * (sigma_bar * sigma + z_bar * z))
        through_z = z_bar * sigma
        adjoint.deviation[self.steps] += precisions**2 * (through_sigma - through_z * (inverse @ shocks))
        adjoint.correlated += [(through_sigma, precisions), (-through_z * weights, shocks)]
