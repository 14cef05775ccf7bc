"""The three legs of a note, each integrated over z, and their adjoints. N is the normal distribution.

calls      it is alive after date k while z is below every call's edge so far:  A[k] = N(the least of them)
coupons    with B[k] = N(the coupon barrier's edge), the coupon of date j is paid on date k with the chance
           (min(A[k - 1], B[j], ..., B[k - 1]) - B[k])+,  for j = k; and with memory, for each earlier j too
loss       below some top, z leaves the note alive, unprotected and under par. It then loses 1 - level
"""

import numpy as np

from quietpath.numerics.arrays import Matrix, Vector
from quietpath.numerics.functions import NORMAL_REACH
from quietpath.numerics.groups import group_sums
from quietpath.numerics.jit import kernel
from quietpath.numerics.normal import cdf, density
from quietpath.techniques.conditional.preintegration.edges import Lines, LineSeeds

_PARALLEL = 1e-100  # the difference of slope that is given to two equal ones, so that their lines cross


@kernel
def _running_least(rows: Matrix, least: Matrix) -> None:
    for k in range(len(rows)):
        row, before, out = rows[k], least[k - 1] if k else rows[0], least[k]
        for p in range(out.size):
            out[p] = min(before[p], row[p])


@kernel
def _running_least_back(least: Matrix, bar: Matrix) -> None:
    for k in range(len(least) - 1, 0, -1):
        now, before, own, earlier = least[k], least[k - 1], bar[k], bar[k - 1]
        for p in range(own.size):
            seed = own[p]
            passed_on = 0.0 if now[p] < before[p] else seed
            earlier[p] += passed_on
            own[p] = seed - passed_on


class RunningLeast:
    """Row k is the least of the rows up to k."""

    def __init__(self, rows: Matrix) -> None:
        self.least = np.empty_like(rows)
        _running_least(rows, self.least)

    def pull_back(self, bar: Matrix) -> Matrix:
        """From the adjoints of the least to those of the rows, in place."""
        _running_least_back(self.least, bar)
        return bar


@kernel
def _coupons(alive: Matrix, below: Matrix, earned: Vector, reach: int, paid: Matrix) -> None:
    unpaid = np.empty(paid.shape[1])
    for k in range(len(paid)):
        out, barrier, living = paid[k], below[k], alive[k]
        for p in range(out.size):
            unpaid[p] = living[p]
            out[p] = earned[k] * max(unpaid[p] - barrier[p], 0.0)
        for j in range(k - 1, max(k - reach, 0) - 1, -1):
            missed, coupons = below[j], earned[j]
            for p in range(out.size):
                unpaid[p] = min(unpaid[p], missed[p])
                out[p] += coupons * max(unpaid[p] - barrier[p], 0.0)


@kernel
def _coupons_back(
    alive: Matrix,
    below: Matrix,
    earned: Vector,
    reach: int,
    paid_bar: Matrix,
    alive_bar: Matrix,
    below_bar: Matrix,
) -> None:
    """Each minimum's adjoint waits, from the oldest coupon on, until it meets the term that was least."""
    unpaid, waiting = np.empty(below.shape), np.empty(below.shape[1])
    for k in range(len(below)):
        oldest, seed, barrier, barrier_bar = max(k - reach, 0), paid_bar[k], below[k], below_bar[k]
        for j in range(k, oldest - 1, -1):
            out = unpaid[j]
            later = unpaid[j + 1] if j < k else alive[k]
            missed = below[j] if j < k else alive[k]
            for p in range(out.size):
                out[p] = min(later[p], missed[p])
        waiting[:] = 0.0
        for j in range(oldest, k + 1):
            own, coupons = unpaid[j], earned[j]
            for p in range(own.size):
                share = coupons * seed[p]
                share = share if own[p] > barrier[p] else 0.0
                waiting[p] += share
                barrier_bar[p] -= share
            if j < k:
                later, missed_bar = unpaid[j + 1], below_bar[j]
                for p in range(own.size):
                    share = waiting[p]
                    share = share if own[p] < later[p] else 0.0
                    missed_bar[p] += share
                    waiting[p] -= share
        living_bar = alive_bar[k]
        for p in range(waiting.size):
            living_bar[p] += waiting[p]


class Coupons:
    def __init__(self, alive: Matrix, edges: Matrix, earned: Vector, has_memory: bool) -> None:
        """`alive` is the chance of that before each date; `earned` is what each date adds to what is owed."""
        self._edges = edges
        self._given = alive, cdf(edges), earned, len(edges) if has_memory else 0
        self.paid = np.empty_like(edges)  # [date, path]
        _coupons(*self._given, self.paid)

    def pull_back(self, paid_bar: Matrix, alive_bar: Matrix) -> Matrix:
        """Adds to `alive_bar`. Returns the adjoints of the edges."""
        below_bar = np.zeros_like(self._edges)
        _coupons_back(*self._given, paid_bar, alive_bar, below_bar)
        below_bar *= density(self._edges)
        return below_bar


class Loss:
    """E[(1 - level) if z < top]. Asset i is the level on one stretch (low, high) of z, and is exp(c + a z).

    So its part of the level's mean is  exp(c + a^2 / 2) (N(high - a) - N(low - a)).
    """

    def __init__(self, lines: Lines, node: int, top: Vector) -> None:
        self.lines, self.node = lines, node
        self.top = np.clip(top, -NORMAL_REACH, NORMAL_REACH)
        self.a = a = lines.slopes[node, :, None]
        self.c = lines.log_spot[node] + lines.log_weights[:, None] - a * lines.drawn
        self.ends = self._stretches() - a  # [low and high, asset, path]
        self.growth = np.exp(self.c + a**2 / 2)
        below = cdf(self.ends)
        self.parts = self.growth * (below[1] - below[0])
        self.value = cdf(self.top) - self.parts.sum(axis=0)

    def _stretches(self) -> Matrix:
        c, slopes, side = self.c, self.a[:, 0].tolist(), self.lines.side
        low, high = ends = np.empty((2, *c.shape))
        low[:], high[:] = -NORMAL_REACH, self.top
        for i in range(len(c)):
            for j in range(i):
                steeper = slopes[i] - slopes[j] or _PARALLEL
                crossing = (c[j] - c[i]) / steeper
                leads_above, leads_below = (i, j) if side * steeper > 0 else (j, i)
                np.maximum(low[leads_above], crossing, out=low[leads_above])
                np.minimum(high[leads_below], crossing, out=high[leads_below])
        np.maximum(high, -NORMAL_REACH, out=high)
        np.minimum(low, high, out=low)
        return ends

    def pull_back(self, value_bar: Vector, seeds: LineSeeds) -> Vector:
        """Returns the adjoint of the top. The level is continuous, so the crossings have none."""
        densities, side = density(self.ends), self.lines.side
        c_bar = -value_bar * self.parts
        a_bar = c_bar * (self.a - self.lines.drawn) + value_bar * self.growth * (densities[1] - densities[0])
        seeds.log_spot[self.node] += c_bar
        seeds.slopes[self.node] += group_sums(a_bar)
        log_level = side * np.max(side * (self.c + self.a * self.top), axis=0)
        return -value_bar * density(self.top) * np.expm1(np.minimum(log_level, 0.0))
