"""The states at which a contract's value is tabulated: nodes in the log spot, and levels of variance.

The value bends most at the barriers, or else near the strike. So the nodes are evenly
spaced in the sum of the signed roots of the distances from those places. The levels are evenly spaced in the
root of the variance.
"""

import math
from collections.abc import Sequence

import numpy as np

from quietpath.models.model import Model
from quietpath.numerics.arrays import Array, Cube, Matrix, Vector
from quietpath.numerics.functions import TINY
from quietpath.numerics.jit import kernel
from quietpath.planning.barrier_tables import TableShape
from quietpath.value.tables.barriers import Line

# Each of these is in terminal deviations.
_SPOT_RANGE = 4.5  # beyond the forwards
_FURTHEST_LINE, _PAST_THE_LINE = 8.0, 3.0  # a smile's wing can bring one so far off within reach
_EVEN_WITHIN = 0.05  # of a bend, the nodes are about evenly spaced: a part of one step's deviation

_MOST_REACH = 4.0  # in logs. A spot that has fallen fifty-fold has a value as straight as a worthless one's
_LEAST_DEVIATION = 1e-4  # so that a spot that hardly moves still has a grid
_PROBES = np.linspace(-1, 1, 1001) ** 3  # about each bend, to find the nodes by; closest where they are


@kernel
def _add_signed_roots(log_spot: Vector, bends: Vector, even_within: float, total: Vector) -> None:
    for bend in bends:
        for p in range(total.size):
            distance = log_spot[p] - bend
            root = math.sqrt(abs(distance) + even_within) - math.sqrt(even_within)
            total[p] += math.copysign(root, distance)


class Grid:
    def __init__(
        self,
        model: Model,
        shape: TableShape,
        bends: Sequence[float],
        lines: Sequence[Line] = (),
        stays_inside: bool = False,
    ) -> None:
        """The grid reaches past any `lines` that are near, or `stays_inside` if no path is alive beyond."""
        self.shape = shape
        deviation = max(model.terminal_deviation[0], _LEAST_DEVIATION)
        low, high = _span(model, deviation, lines, stays_inside)
        self.bends, self.even_within = np.clip(bends, low, high), _EVEN_WITHIN * deviation

        first, last = self._root(np.array([low, high]))
        self.roots = np.linspace(first, last, shape.nodes)
        probes = np.sort((self.bends[:, None] + (high - low) * _PROBES).ravel())
        self.log_spots = np.interp(self.roots, self._root(probes), probes)
        volatilities = model.volatility_range()
        self.levels = np.linspace(*volatilities, shape.levels) if volatilities else np.zeros(1)

    @property
    def has_variance(self) -> bool:
        return self.levels.size > 1

    def _root(self, log_spot: Array) -> Array:
        total = np.zeros(log_spot.shape)
        _add_signed_roots(log_spot.ravel(), self.bends, self.even_within, total.ravel())
        return total

    def states_at(self, log_spots: Vector) -> Matrix:
        """Return the states at these log spots, [log spot and any variance, level x log spot]."""
        if not self.has_variance:
            return log_spots[None]
        return np.array([np.tile(log_spots, self.levels.size), np.repeat(self.levels**2, log_spots.size)])

    def places(self, states: Cube) -> tuple[Matrix, Matrix]:
        """Return the fractional indices of states [time, variable, path] among the levels and the nodes."""
        across = _places(self._root(states[:, 0]), self.roots)
        up = _places(np.sqrt(states[:, 1]), self.levels) if self.has_variance else np.zeros(across.shape)
        return up, across


def _reach(model: Model) -> tuple[float, float]:
    """Return the least and the greatest log spot on two paths whose Brownian motions end far out each way.

    In a smile's wing they go much further than the standard deviation at the money says.
    """
    draws = np.zeros((model.lengths.size, model.layout.size, 2))
    draws[:, 0] = np.outer(
        np.sqrt(model.lengths / max(model.lengths.sum(), TINY)), [-_SPOT_RANGE, _SPOT_RANGE]
    )
    log_spots = model.simulate(draws).log_spot
    return log_spots.min(), log_spots.max()


def _span(model: Model, deviation: float, lines: Sequence[Line], stays_inside: bool) -> tuple[float, float]:
    """Return the log spots of the first and the last node of the grid."""
    least_forward, most_forward = model.log_forward_range()
    # A rare jump reaches further than the deviation says.
    least_forward, most_forward = least_forward - model.jump_reach, most_forward + model.jump_reach
    lowest, highest = _reach(model)
    low = min(least_forward - _SPOT_RANGE * deviation, max(lowest, least_forward - _MOST_REACH))
    high = max(most_forward + _SPOT_RANGE * deviation, min(highest, most_forward + _MOST_REACH))
    furthest = _FURTHEST_LINE * deviation
    near = [line for line in lines if least_forward - furthest < line.log_level < most_forward + furthest]
    for level, _ in near:
        low = min(low, level - _PAST_THE_LINE * deviation)
        high = max(high, level + _PAST_THE_LINE * deviation)
    for level, side in near if stays_inside else ():
        low, high = (low, level) if side > 0 else (level, high)
    return low, high


def _places(values: Array, axis: Vector) -> Array:
    return (values - axis[0]) * (1 / (axis[1] - axis[0]))
