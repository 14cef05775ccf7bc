"""The probability that a path stays between two barriers, and what a payment at its first hit is worth.

For a Brownian bridge of variance v, from a to b above the lower barrier, in a corridor of width w, the method
of images gives (Kunitomo and Ikeda 1992)

    P = the sum over all whole k of  exp(-2 k w (k w + b - a) / v) - exp(-2 (k w + a) (k w + b) / v)

The two terms that are each barrier's own take the skew of brownian_bridge.py. If the step's interest is R,
and P(u) is the probability of no hit in its first share u, then one unit paid at the hit is worth

    exp(-R) (1 - P(1))  +  R x the integral from 0 to 1 of exp(-R u) (1 - P(u)) du

The integral is small, and is sampled without bias at one uniform u, where the bridge is drawn.

Several assets have no such formula. The worst of them survives if each does, and these probabilities are
taken as independent; the log of any other level is taken for a Brownian bridge. Both errors vanish with the
step.
"""

import functools
import math

import numpy as np

from quietpath.api.script.contract import Watch
from quietpath.compiler.taped import Formula, value_of
from quietpath.graph.values import Value, clip, exp, floor, maximum, minimum, sqrt, where
from quietpath.models.diffusion import DiffusionPaths
from quietpath.models.law import Bridges
from quietpath.numerics.arrays import Array, Matrix, Vector
from quietpath.products.brownian_bridge import LEAST_VARIANCE, crossing_probability

_NO_BARRIER = 1e3  # in logs
_LAST_EXPONENT = 18  # a term of exp(-2 x this) is below rounding
_HOPELESS = 8.0  # v / w^2, beyond which P is below 1e-16
_FAR_DECIMALS = 4096  # beyond these, a normal's digits are uniform and as good as independent of its size


@Formula
def _own_terms(starts: Value, ends: Value, variance: Value, skew: Value, lower: Value, upper: Value) -> Value:
    """Return the terms of P that each barrier would have alone."""
    bridge = starts, ends, variance, skew
    return 1 - crossing_probability(*bridge, lower, -1.0) - crossing_probability(*bridge, upper, 1.0)


@Formula
def _with_images(
    total: Value, k: Value, starts: Value, ends: Value, variance: Value, lower: Value, upper: Value
) -> Value:
    """Add the terms of the k-th image on each side."""
    w, rate = upper - lower, -2 / maximum(LEAST_VARIANCE, variance)
    a, b = clip(starts - lower, 0.0, w), clip(ends - lower, 0.0, w)
    gained = exp(rate * k * w * (k * w + b - a)) + exp(rate * k * w * (k * w - b + a))
    lost = exp(rate * (k * w + a) * (k * w + b)) + exp(rate * (k * w + w - a) * (k * w + w - b))
    return total + gained - lost


@Formula
def _if_inside(
    total: Value, starts: Value, ends: Value, variance: Value, lower: Value, upper: Value
) -> Value:
    is_inside = (minimum(starts, ends) > lower) & (maximum(starts, ends) < upper)
    has_hope = variance < _HOPELESS * (upper - lower) ** 2
    return where(is_inside & has_hope, clip(total, 0.0, 1.0), 0.0)


def _share_of_piece(draws: Value) -> Value:
    """Return u, from the far digits of the product's own draw."""
    return draws * _FAR_DECIMALS - floor(draws * _FAR_DECIMALS)


@Formula
def _log_spot_at_u(starts: Value, ends: Value, variance: Value, draws: Value) -> Value:
    u = _share_of_piece(draws)
    return starts + u * (ends - starts) + sqrt(variance * u * (1 - u)) * draws


@Formula
def _variance_to_u(variance: Value, draws: Value) -> Value:
    return _share_of_piece(draws) * variance


@Formula
def _paid_at_hit(survives: Value, survives_to_u: Value, interest: Value, draws: Value) -> Value:
    growth_from_u = exp(interest * (1 - _share_of_piece(draws)))
    return 1 - survives + interest * growth_from_u * (1 - survives_to_u)


class Corridor:
    def __init__(self, watch: Watch) -> None:
        self.level = watch.level
        unit = watch.level.weights[0] if watch.level.weights.size == 1 else 1.0  # one spot is taken as it is
        self.lower = math.log(watch.lower / unit) if watch.lower else -_NO_BARRIER
        self.upper = math.log(watch.upper / unit) if watch.upper else _NO_BARRIER

    def survival(self, paths: DiffusionPaths, steps: slice) -> Matrix:
        """Return the probability of no hit in each of these steps, counted from the paths' first."""
        if self.level.weights.size > 1:
            return self._of_several(paths, steps)
        bridges = paths.bridges.of_steps(steps)
        return bridges.over_pieces(self._probabilities(bridges))

    def paid_at_hit(self, whole: Bridges) -> Matrix:
        """Return one unit paid at a hit in each step, in the money of its end, if there was none before."""
        starts, variance, draws, interest = whole.starts, whole.variance, whole.draws, whole.interest
        at_u = _log_spot_at_u(starts=starts, ends=whole.ends, variance=variance, draws=draws)
        survives = self._probabilities(whole)
        survives_to_u = self._between(
            starts, at_u, _variance_to_u(variance=variance, draws=draws), whole.skew
        )
        at_piece_end = _paid_at_hit(
            survives=survives, survives_to_u=survives_to_u, interest=interest, draws=draws
        )
        return whole.by_step_end(at_piece_end, survives)

    def distance_to_a_kink(self, log_spots: Vector) -> float:
        """Return the log distance from the level to the nearer barrier."""
        logs = log_spots + np.log(self.level.weights) * (log_spots.size > 1)
        side = self.level.side
        level = side * np.max(side * logs) if side else np.logaddexp.reduce(logs)
        return min(abs(level - self.lower), abs(level - self.upper))

    def _probabilities(self, bridges: Bridges) -> Matrix:
        return self._between(bridges.starts, bridges.ends, bridges.variance, bridges.skew)

    def _between(self, starts: Array, ends: Array, variance: Array, skew: Array | float = 0.0) -> Array:
        """Return P for each bridge."""
        width, images = self.upper - self.lower, 0
        if width < _NO_BARRIER / 2:
            widest = value_of(variance).max(initial=0)
            images = math.ceil(math.sqrt(_LAST_EXPONENT * min(widest / width**2, _HOPELESS)))
        bridge = {"starts": starts, "ends": ends, "variance": variance}
        barriers = {"lower": self.lower, "upper": self.upper}
        total = _own_terms(**bridge, skew=skew, **barriers)
        for k in range(1, images + 1):
            total = _with_images(total=total, k=k, **bridge, **barriers)
        return _if_inside(total=total, **bridge, **barriers)

    def _of_several(self, paths: DiffusionPaths, steps: slice) -> Matrix:
        logs = paths.log_spot[steps.start : steps.stop + 1] + np.log(self.level.weights)[:, None]
        variances = paths.variances[steps]
        if self.level.side < 0:
            of_each = self._between(logs[:-1], logs[1:], variances)
            return functools.reduce(np.multiply, (of_each[:, asset] for asset in range(logs.shape[1])))
        # A best's shares are held still. They jump, but only by the bridge's own error.
        if self.level.side:
            log_level = functools.reduce(np.maximum, (logs[:, asset] for asset in range(logs.shape[1])))
            shares = 1.0 * (value_of(logs) == value_of(log_level)[:, None])
        else:
            shares = np.exp(logs)
            log_level = np.log(shares.sum(axis=1))
        shares = shares[1:] + shares[:-1]
        risks = shares / shares.sum(axis=1)[:, None] * np.sqrt(variances)
        variance = (risks * paths.correlated(risks)).sum(axis=1)
        return self._between(log_level[:-1], log_level[1:], variance)
