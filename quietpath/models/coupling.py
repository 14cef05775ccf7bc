"""The same Brownian motions on two time grids, where each coarse step is two equal steps of the fine one.

A dividend's drop takes no time, and is one step on both. Where the halves' draws z1 and z2 move a spot by a
z1 and b z2, the whole step's draw is z, and n is what it does not tell of the halves:

    z = (a z1 + b z2) / c,        n = (b z1 - a z2) / c,        c^2 = a^2 + b^2

That is a rotation, so either pair gives the other, and all are independent standard normals.
"""

import numpy as np

from quietpath.numerics.arrays import Array, Vector


class Halving:
    """Arrays have the steps of one grid or the other on their first axis."""

    def __init__(self, coarse_lengths: Vector) -> None:
        self.is_halved = coarse_lengths > 0
        self.seconds = np.cumsum(1 + self.is_halved) - 1
        self.firsts = self.seconds - self.is_halved

    def halves(self, fine: Array) -> tuple[Array, Array]:
        """Return each coarse step's first half and its second. Of a drop, both are the drop itself."""
        return (fine[::2], fine[1::2]) if self.is_halved.all() else (fine[self.firsts], fine[self.seconds])

    def interleaved(self, first: Array, second: Array) -> Array:
        """Return the fine grid's array that has these halves. A drop takes the first."""
        fine = np.empty((self.seconds[-1] + 1, *first.shape[1:]))
        fine[self.seconds], fine[self.firsts] = second, first
        return fine

    def _unit(self, loadings: Array | None, dimensions: int) -> tuple[Array, Array]:
        """Return a / c and b / c. With no `loadings`, the halves move a spot equally."""
        a, b = (1.0, 1.0) if loadings is None else self.halves(loadings)
        b = b * self.is_halved.reshape(-1, *[1] * (dimensions - 1))
        c = np.hypot(a, b)
        return a / c, b / c

    def joined(self, fine: Array, loadings: Array | None = None) -> Array:
        (first, second), (a, b) = self.halves(fine), self._unit(loadings, fine.ndim)
        return a * first + b * second

    def halved(self, coarse: Array, noise: Array, loadings: Array | None = None) -> Array:
        a, b = self._unit(loadings, coarse.ndim)
        return self.interleaved(a * coarse + b * noise, b * coarse - a * noise)
