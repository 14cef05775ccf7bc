"""The chance that a path stays between two barriers, and what a payment at its first hit is worth.

For a Brownian bridge of variance v, from a to b above the lower barrier, in a corridor of width w, the method
of images gives (Kunitomo and Ikeda 1992)

    P = the sum over all whole k of  exp(-2 k w (k w + b - a) / v) - exp(-2 (k w + a) (k w + b) / v)

The two terms that are each barrier's own take the skew of brownian_bridge.py. If the step's interest is R,
and P(u) is the chance of no hit in its first share u, then one unit paid at the hit is worth

    exp(-R) (1 - P(1))  +  R x the integral from 0 to 1 of exp(-R u) (1 - P(u)) du

The integral is small, and is sampled without bias at one uniform u, where the bridge is drawn.

Several assets have no such formula. The worst of them survives if each does, and these chances are taken as
independent; the log of any other level is taken for a Brownian bridge. Both errors vanish with the step.
"""

import math
from dataclasses import replace

import numpy as np

from quietpath.api.script.contract import Watch
from quietpath.models.adjoint import Adjoint
from quietpath.models.diffusion import DiffusionPaths
from quietpath.models.law import Bridges
from quietpath.numerics.arrays import Matrix, Vector, broadcast
from quietpath.numerics.functions import TINY, exp
from quietpath.numerics.jit import kernel
from quietpath.numerics.slopes import local_slopes
from quietpath.products.brownian_bridge import pull_back_bridges

_NO_BARRIER = 1e3  # in logs
_LAST_EXPONENT = 18  # a term of exp(-2 x this) is below rounding
_HOPELESS = 8.0  # v / w^2, beyond which P is below 1e-16
_FAR_DECIMALS = 4096  # beyond these, a normal's digits are uniform and as good as independent of its size


@kernel
def _stay_between(
    starts: Matrix,
    ends: Matrix,
    variance: Matrix,
    skew: Matrix,
    lower: float,
    upper: float,
    images: int,
    chance: Matrix,
) -> None:
    w = upper - lower
    for piece in range(len(starts)):
        start, end, v, lean, out = starts[piece], ends[piece], variance[piece], skew[piece], chance[piece]
        for p in range(out.size):
            middle = 0.5 * (start[p] + end[p])
            to_lower = max(start[p] - lower, 0.0) * max(end[p] - lower, 0.0)
            to_upper = max(upper - start[p], 0.0) * max(upper - end[p], 0.0)
            out[p] = 1.0 - exp(-2.0 * to_lower / max(v[p] + lean[p] * (lower - middle), 1e-200))
            out[p] -= exp(-2.0 * to_upper / max(v[p] + lean[p] * (upper - middle), 1e-200))
        for k in range(1, images + 1):
            for p in range(out.size):
                a, b, rate = start[p] - lower, end[p] - lower, -2.0 / max(v[p], 1e-200)
                out[p] += exp(rate * k * w * (k * w + b - a)) + exp(rate * k * w * (k * w - b + a))
                out[p] -= exp(rate * (k * w + a) * (k * w + b)) + exp(
                    rate * (k * w + w - a) * (k * w + w - b)
                )
        for p in range(out.size):
            is_inside = (min(start[p], end[p]) > lower) & (max(start[p], end[p]) < upper)
            out[p] = min(max(out[p], 0.0), 1.0) if is_inside & (v[p] < _HOPELESS * w * w) else 0.0


class Corridor:
    def __init__(self, watch: Watch) -> None:
        self.level = watch.level
        unit = watch.level.weights[0] if watch.level.weights.size == 1 else 1.0  # one spot is taken as it is
        self.lower = math.log(watch.lower / unit) if watch.lower else -_NO_BARRIER
        self.upper = math.log(watch.upper / unit) if watch.upper else _NO_BARRIER

    def survival(self, paths: DiffusionPaths, steps: slice) -> Matrix:
        """The chance of no hit in each of these steps, counted from the paths' first."""
        if self.level.weights.size > 1:
            return self._of_several(paths, steps)
        bridges = paths.bridges.of_steps(steps)
        return self._chances(bridges).reshape(-1, bridges.pieces, paths.count).prod(axis=1)

    def paid_at_hit(self, whole: Bridges) -> Matrix:
        """One unit, paid at a hit in each step of a path with none before, in the money of the step's end."""
        u = whole.draws * _FAR_DECIMALS % 1
        deviation = np.sqrt(whole.variance * u * (1 - u))
        at_u = whole.starts + u * (whole.ends - whole.starts) + deviation * whole.draws
        survives = self._chances(whole)
        survives_to_u = self._chances(replace(whole, ends=at_u, variance=u * whole.variance))
        interest = broadcast(whole.interest, *u.shape)
        at_piece_end = 1 - survives + interest * np.exp(interest * (1 - u)) * (1 - survives_to_u)

        def of_piece(piece: int) -> slice:
            return slice(piece, None, whole.pieces)

        paid, alive = at_piece_end[of_piece(0)], survives[of_piece(0)]
        for later in map(of_piece, range(1, whole.pieces)):  # of a step that is cut at its jumps
            paid = paid * np.exp(interest[later]) + alive * at_piece_end[later]
            alive = alive * survives[later]
        return paid

    @property
    def can_be_swept(self) -> bool:
        """The bridge of a best or a sum jumps with the shares of its assets."""
        return self.level.weights.size == 1 or self.level.side < 0

    def pull_back(self, seeds: Matrix, steps: slice, adjoint: Adjoint) -> None:
        """Of seeds x `survival`."""
        if self.level.weights.size == 1:
            pull_back_bridges(self._chances, seeds, steps, adjoint)
            return
        paths, nodes = adjoint.paths, slice(steps.start, steps.stop + 1)
        logs = paths.log_spot[nodes] + np.log(self.level.weights)[:, None]
        weighted = seeds * self.survival(paths, steps)
        for asset, x in enumerate(logs.swapaxes(0, 1)):
            bridges = x[:-1], x[1:], paths.variances[steps, asset]
            deviation, own = math.sqrt(bridges[2].mean()), weighted / (self._between(*bridges) + TINY)
            slopes = local_slopes(self._between, bridges, (deviation, deviation, deviation**2))
            adjoint.log_spot[nodes][:-1, asset] += own * slopes[0]
            adjoint.log_spot[nodes][1:, asset] += own * slopes[1]
            adjoint.variance[steps, asset] += own * slopes[2]

    def room(self, log_spots: Vector) -> float:
        """From the level to the nearer barrier, in logs."""
        logs = log_spots + np.log(self.level.weights) * (log_spots.size > 1)
        side = self.level.side
        level = side * np.max(side * logs) if side else np.logaddexp.reduce(logs)
        return min(abs(level - self.lower), abs(level - self.upper))

    def _chances(self, bridges: Bridges) -> Matrix:
        return self._between(bridges.starts, bridges.ends, bridges.variance, bridges.skew)

    def _between(self, starts: Matrix, ends: Matrix, variance: Matrix, skew: Matrix | float = 0.0) -> Matrix:
        width, images = self.upper - self.lower, 0
        if width < _NO_BARRIER / 2:
            images = math.ceil(math.sqrt(_LAST_EXPONENT * min(variance.max(initial=0) / width**2, _HOPELESS)))
        chances, given = np.empty(starts.shape), (starts, ends, variance, skew)
        starts, ends, variance, skew = (broadcast(each, *chances.shape) for each in given)
        _stay_between(starts, ends, variance, skew, self.lower, self.upper, images, chances)
        return chances

    def _of_several(self, paths: DiffusionPaths, steps: slice) -> Matrix:
        logs = paths.log_spot[steps.start : steps.stop + 1] + np.log(self.level.weights)[:, None]
        variances = paths.variances[steps]
        if self.level.side < 0:
            of_each = [
                self._between(x[:-1], x[1:], variances[:, i]) for i, x in enumerate(logs.swapaxes(0, 1))
            ]
            return np.prod(of_each, axis=0)
        holdings = np.exp(logs)
        level = holdings.max(axis=1) if self.level.side else holdings.sum(axis=1)
        shares = 1.0 * (holdings == level[:, None]) if self.level.side else holdings
        shares = shares[1:] + shares[:-1]
        risks = shares / shares.sum(axis=1, keepdims=True) * np.sqrt(variances)
        variance = np.sum(risks * (paths.model.correlation @ risks), axis=1)
        return self._between(np.log(level[:-1]), np.log(level[1:]), variance)
