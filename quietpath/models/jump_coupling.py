"""The same jumps on two time grids (coupling.py). Without them, a check on a path's steps would be all noise.

A whole step has the jumps of both its halves, and each of its jumps is equally likely to fall in either.
A count is written back as a draw within that count's cell, so that the draws on either grid are normal.
"""

from typing import Protocol

import numpy as np
from scipy import special

from quietpath.models.coupling import Halving
from quietpath.models.jump_bridges import place_in_count
from quietpath.models.paths import DrawLayout
from quietpath.numerics.arrays import Cube, Matrix, Vector
from quietpath.numerics.functions import TINY
from quietpath.numerics.normal import cdf, quantile

_FAR_DECIMALS = 4096  # beyond these, a uniform's digits are as good as independent of its size
_INSIDE_CELL = 1e-6  # so that rounding takes no draw into the next count's cell


class Jumping(Protocol):
    """What the coupling reads of a model with jumps, on one time grid."""

    lengths: Vector
    layout: DrawLayout
    diffusion: Matrix  # the variance of each step without its jumps
    jump_variance: float

    @property
    def drawn_tails(self) -> Matrix: ...

    def jump_counts(self, draws: Cube) -> Matrix: ...


def joined_with_jumps(coarse: Jumping, fine: Jumping, draws: Cube) -> Cube:
    """Return the coarse grid's draws, given the fine one's."""
    halving, row = Halving(coarse.lengths), coarse.layout.row("count")
    counts = fine.jump_counts(draws)
    joined = halving.joined(draws)
    for sized, loadings in _rows_that_jumps_load(fine, counts, draws.shape[1]).items():
        joined[:, sized] = halving.joined(draws[:, sized], loadings)

    places, _ = halving.halves(place_in_count(draws[:, row], *_cells(fine, counts)))
    joined[:, row] = _count_draws(coarse, np.add(*halving.halves(counts)), places)
    return joined


def halved_with_jumps(coarse: Jumping, fine: Jumping, draws: Cube, noise: Cube) -> Cube:
    """Return the fine grid's draws, given the coarse one's."""
    halving, row = Halving(coarse.lengths), coarse.layout.row("count")
    whole, uniform = coarse.jump_counts(draws), cdf(noise[:, row])
    early = _binomial_half(whole, uniform)
    counts = halving.interleaved(early, whole - early)
    halved = halving.halved(draws, noise)
    for sized, loadings in _rows_that_jumps_load(fine, counts, draws.shape[1]).items():
        halved[:, sized] = halving.halved(draws[:, sized], noise[:, sized], loadings)

    first_places = place_in_count(draws[:, row], *_cells(coarse, whole))
    halved[:, row] = _count_draws(
        fine, counts, halving.interleaved(first_places, uniform * _FAR_DECIMALS % 1)
    )
    return halved


def _binomial_half(counts: Matrix, uniform: Matrix) -> Matrix:
    """Return how many of so many jumps fall in the first half, by the inverse of the binomial law."""
    early = np.zeros(counts.shape)
    for fewer in range(int(counts.max())):
        more = counts > fewer
        early[more] += uniform[more] > special.bdtr(fewer, counts[more].astype(int), 0.5)
    return early


def _rows_that_jumps_load(model: Jumping, counts: Matrix, rows: int) -> dict[int, Matrix]:
    """Return the row of the draws that gives the jumps' size, if there is one, with its loadings."""
    if "size" in model.layout.factors:
        return {model.layout.row("size"): np.sqrt(counts + TINY)}
    has_spot = rows > len(model.layout.factors)
    return {0: np.sqrt(model.diffusion + counts * model.jump_variance + TINY)} if has_spot else {}


def _cells(model: Jumping, counts: Matrix) -> tuple[Matrix, Matrix]:
    """Return P(N >= n) and P(N > n), for each step's and path's count n."""
    tails = model.drawn_tails
    held = np.minimum(counts, tails.shape[1] - 2).astype(int)
    return np.take_along_axis(tails, held, 1), np.take_along_axis(tails, held + 1, 1)


def _count_draws(model: Jumping, counts: Matrix, places: Matrix) -> Matrix:
    """Return the draws that give these counts, at these uniform places in their cells."""
    at_least, more = _cells(model, counts)
    return -quantile(more + np.clip(places, _INSIDE_CELL, 1 - _INSIDE_CELL) * (at_least - more))
