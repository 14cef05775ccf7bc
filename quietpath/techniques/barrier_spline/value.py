"""An option's value on each date, as a linear spline with a jump at the barrier, by backward induction.

    J(n, S) = a + b S + sum of c_j (k_j - S)+  +  d 1{S < B}

Inside the barrier J(n) is fitted to E[discounted J(n + 1)], and beyond it to what a hit is worth. Each term's
expectation is a Black price, so the increments J(n + 1) - E[J(n + 1)] have mean zero however poor the fit is.
"""

import numpy as np

from quietpath.numerics.arrays import Cube, Indices, Matrix, Vector
from quietpath.numerics.functions import SPOT_FLOOR, log, norm_cdf
from quietpath.numerics.jit import kernel, scalar
from quietpath.numerics.splines import add_expectation, evaluate, fitted_value, join


@scalar
def _expectation(
    price: Vector, knots: Vector, coefficients: Vector, barrier: float, jump: float, law: Matrix, out: Vector
) -> None:
    out[:] = 0.0
    add_expectation(price, knots, coefficients, law, out)
    for part in range(law.shape[1] if jump != 0.0 else 0):
        weight, growth, deviation, drop = law[0, part], law[1, part], law[2, part], law[3, part]
        for p in range(out.size):
            room = log(barrier / (max(price[p] - drop, SPOT_FLOOR) * growth))
            out[p] += weight * jump * norm_cdf(room / deviation + 0.5 * deviation)


@kernel
def _expectations(
    prices: Matrix,
    knots: Matrix,
    coefficients: Matrix,
    barrier: float,
    jumps: Vector,
    laws: Cube,
    out: Matrix,
) -> None:
    for row in range(len(out)):
        _expectation(prices[row], knots[row], coefficients[row], barrier, jumps[row], laws[row], out[row])


@scalar
def _fit(
    knots: Vector,
    inside: Vector,
    if_hit: Vector,
    barrier: float,
    side: float,
    coefficients: Vector,
    jump: Vector,
) -> None:
    """Fit one date's `coefficients` and `jump` to values at the knots and their midpoints.

    `side` is 0 on a date when the barrier is not monitored.
    """
    last_cell = knots.size - 2
    starts, ends = np.empty(knots.size), np.empty(knots.size)
    for j in range(knots.size):
        before, after = max(j - 1, 0), min(j, last_cell)
        if side != 0.0 and knots[j] == barrier:
            ends[j] = fitted_value(knots, if_hit if side < 0 else inside, j, before, before)
            starts[j] = fitted_value(knots, inside if side < 0 else if_hit, j, after, after)
            jump[0] = ends[j] - starts[j]
        else:
            is_beyond = side * (knots[j] - barrier) > 0.0
            starts[j] = ends[j] = fitted_value(knots, if_hit if is_beyond else inside, j, before, after)
    join(knots, starts, ends, coefficients)


@kernel
def _induct(
    points: Matrix,
    at_maturity: Vector,
    if_hit: Matrix,
    sides: Vector,
    knots: Matrix,
    coefficients: Matrix,
    barrier: float,
    jumps: Vector,
    laws: Cube,
) -> None:
    inside = at_maturity.copy()
    for row in range(len(knots) - 1, -1, -1):
        _fit(knots[row], inside, if_hit[row], barrier, sides[row], coefficients[row], jumps[row:])
        if row:
            _expectation(
                points[row - 1], knots[row], coefficients[row], barrier, jumps[row], laws[row], inside
            )


@kernel
def _add_increments(
    spots: Matrix,
    discounts: Vector,
    first: Indices,
    last: Indices,
    knots: Matrix,
    coefficients: Matrix,
    barrier: float,
    jumps: Vector,
    laws: Cube,
    total: Vector,
) -> None:
    """Add to `total` each path's discounted martingale increments from its node `first` to its node `last`.

    Each step works only on the paths whose range includes it.
    """
    chosen = np.empty(total.size, np.int64)
    before, after = np.empty(total.size), np.empty(total.size)
    expected, value = np.empty(total.size), np.empty(total.size)
    for step in range(len(knots)):
        count = 0
        for p in range(total.size):
            chosen[count], before[count], after[count] = p, spots[step, p], spots[step + 1, p]
            count += first[p] <= step < last[p]
        _expectation(
            before, knots[step], coefficients[step], barrier, jumps[step], laws[step], expected[:count]
        )
        evaluate(after, knots[step], coefficients[step], value[:count])
        for i in range(count):
            with_jump = value[i] + (jumps[step] if after[i] < barrier else 0.0)
            total[chosen[i]] += discounts[step + 1] * with_jump - discounts[step] * expected[i]


def points_of(knots: Matrix) -> Matrix:
    """Return the knots and their midpoints in turn, and the last knot again to fill a whole vector."""
    twice = np.repeat(knots, 2, axis=1)
    return (twice + np.concatenate([twice[:, 1:], twice[:, -1:]], axis=1)) / 2


class SplineValue:
    """Row n is the value at node n + 1."""

    def __init__(
        self, knots: Matrix, laws: Cube, at_maturity: Vector, barrier: float, sides: Vector, if_hit: Matrix
    ) -> None:
        """`at_maturity` and `if_hit` are at `points_of` the knots. A side is 0 if it is not watched."""
        self.knots, self.laws, self.barrier = knots, laws, barrier
        self.coefficients, self.jumps = np.zeros((len(knots), knots.shape[1] + 2)), np.zeros(len(knots))
        _induct(
            points_of(knots), at_maturity, if_hit, sides, knots, self.coefficients, barrier, self.jumps, laws
        )

    def today(self, price: Vector) -> float:
        out = np.empty((1, 1))
        _expectations(price[None], self.knots, self.coefficients, self.barrier, self.jumps, self.laws, out)
        return out.item()

    def at_nodes(self, prices: Matrix) -> Matrix:
        """Return the continuation values at prices [node, price], from node 1 to the one before maturity."""
        out = np.empty(prices.shape)
        _expectations(
            prices, self.knots[1:], self.coefficients[1:], self.barrier, self.jumps[1:], self.laws[1:], out
        )
        return out

    def add_increments(
        self, spots: Matrix, discounts: Vector, first: Indices, last: Indices, total: Vector
    ) -> None:
        spline = self.knots, self.coefficients, self.barrier, self.jumps, self.laws
        _add_increments(spots, discounts, first, last, *spline, total)
