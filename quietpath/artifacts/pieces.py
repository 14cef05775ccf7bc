"""Training that falls into independent pieces, which several workers may share out.

The pieces are cut by counted costs alone, so an artifact has the same bits whoever works them out.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from quietpath.numerics.arrays import Array

Checkpoint = Callable[[], None]  # raises if the job is out of time
Piece = Callable[[], Array]
# Gives each piece's result, in order. Within one job, pieces of the same name have the same result.
Share = Callable[[Mapping[str, Piece], Checkpoint], list[Array]]

_PIECE_NANOSECONDS = 1e8  # counted: long beside passing a result on, and short beside anyone's patience


def alone(pieces: Mapping[str, Piece], checkpoint: Checkpoint) -> list[Array]:
    results = []
    for piece in pieces.values():
        checkpoint()
        results.append(piece())
    return results


@dataclass(frozen=True)
class Pieces:
    """Of the training of one artifact."""

    name: str
    checkpoint: Checkpoint
    share: Share

    def map(
        self, stage: str, function: Callable[[slice], Array], paths: range, path_cost: float, grain: int = 1
    ) -> Array:
        """Apply `function` to runs of the paths, and return its results joined along the last axis.

        Each run but the last is a multiple of `grain` long.
        """
        size = grain * max(int(_PIECE_NANOSECONDS / (grain * path_cost)), 1)
        runs = [slice(start, min(start + size, paths.stop)) for start in paths[::size]]
        pieces = {f"{self.name}:{stage}:{run.start}:{run.stop}": partial(function, run) for run in runs}
        share = self.share if len(pieces) > 1 else alone
        return np.concatenate(share(pieces, self.checkpoint), axis=-1)
