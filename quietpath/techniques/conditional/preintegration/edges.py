"""The value of z at which a note's level meets each of its thresholds.

Along z, every log spot is a rising straight line. The worst weighted spot is above a threshold c once all of
them are, and the best once any is. So with x and z0 as they were drawn, and a the slopes,

    edge = z0 + the largest (or the least) over the assets of  (log c - log weight - x) / a
"""

from dataclasses import dataclass

import numpy as np

from quietpath.numerics.arrays import Cube, Indices, Matrix, Vector
from quietpath.numerics.functions import TINY
from quietpath.numerics.groups import add_products_by_group
from quietpath.numerics.jit import kernel


@dataclass(frozen=True)
class Lines:
    """A block's log spots, as functions of z."""

    side: int  # +1 if the level is the best weighted spot, and -1 if it is the worst
    log_weights: Vector
    log_spot: Cube  # [node, asset, path], as drawn
    slopes: Matrix  # [node, asset]
    drawn: Vector  # z0


@dataclass(frozen=True)
class LineSeeds:
    """The adjoints of the lines. Those of the slopes are summed over each group of paths."""

    log_spot: Cube  # [node, asset, path]
    slopes: Cube  # [node, asset, group]


@kernel
def _distances(
    log_spot: Cube, slopes: Matrix, nodes: Indices, targets: Matrix, side: int, distances: Matrix
) -> None:
    for row in range(nodes.size):
        node, out = nodes[row], distances[row]
        out[:] = side * np.inf
        for asset in range(slopes.shape[1]):
            x, target, per_move = log_spot[node, asset], targets[row, asset], 1 / slopes[node, asset]
            if side < 0:
                for p in range(out.size):
                    out[p] = max(out[p], (target - x[p]) * per_move)
            else:
                for p in range(out.size):
                    out[p] = min(out[p], (target - x[p]) * per_move)


@kernel
def _distances_back(
    log_spot: Cube,
    slopes: Matrix,
    nodes: Indices,
    targets: Matrix,
    distances: Matrix,
    distances_bar: Matrix,
    log_spot_bar: Cube,
    slopes_bar: Cube,
) -> None:
    """Each adjoint goes to the asset whose own distance it was."""
    own_bar = np.empty(distances.shape[1])
    for row in range(nodes.size):
        node, distance, bar = nodes[row], distances[row], distances_bar[row]
        for asset in range(slopes.shape[1]):
            x, target, per_move = log_spot[node, asset], targets[row, asset], 1 / slopes[node, asset]
            x_bar = log_spot_bar[node, asset]
            for p in range(bar.size):
                seed = -per_move * bar[p]
                own_bar[p] = seed if (target - x[p]) * per_move == distance[p] else 0.0
                x_bar[p] += own_bar[p]
            add_products_by_group(own_bar, distance, slopes_bar[node, asset])


class Edges:
    def __init__(self, lines: Lines, nodes: Indices, thresholds: Vector | float) -> None:
        """A threshold may be zero or infinite. Its edge then lies further out than any z."""
        log_thresholds = np.log(np.full(nodes.size, thresholds).clip(TINY, 1 / TINY))
        targets = log_thresholds[:, None] - lines.log_weights
        self._given = lines.log_spot, lines.slopes, nodes, targets
        self._distances = np.empty((nodes.size, lines.drawn.size))
        _distances(*self._given, lines.side, self._distances)
        self.z = self._distances + lines.drawn  # [date, path]

    def pull_back(self, z_bar: Matrix, seeds: LineSeeds) -> None:
        _distances_back(*self._given, self._distances, z_bar, seeds.log_spot, seeds.slopes)
