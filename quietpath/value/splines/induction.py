"""A contract's value on each date, as a linear spline with a jump at any barrier, by backward induction.

    J(n, S) = a + b S + sum of c_j (k_j - S)+  +  d 1{S < B}
    C(n, S) = E[discounted J(n + 1) | S]

J(n) is fitted to what the date's events make of C(n). That is the payoff where the holder exercises, what a
hit is worth beyond the barrier, and C(n) itself elsewhere. Each term's expectation is a Black price, so no
path is used, and the increments J(n + 1) - C(n) have mean zero however poor the fit is.
"""

from typing import NamedTuple, Self

import numpy as np

from quietpath.numerics.arrays import Cube, Indices, Matrix, Vector
from quietpath.numerics.functions import SPOT_FLOOR, log, norm_cdf
from quietpath.numerics.jit import kernel, scalar
from quietpath.numerics.splines import add_expectation, evaluate, fitted_value, join, knots_and_midpoints


class Events(NamedTuple):
    """What may end the contract on each date. Each matrix is [date, point], at `points_of` the knots."""

    rights: Vector  # the option's sign where it may be exercised, and otherwise 0
    strike: float
    stops: Matrix  # 1 where a given policy exercises. It has no columns if the best policy is wanted
    sides: Vector  # 1 where a barrier above is watched, -1 for one below, and otherwise 0
    barrier: float
    if_hit: Matrix

    @classmethod
    def none(cls, dates: int) -> Self:
        never, nowhere = np.zeros(dates), np.zeros((dates, 0))
        return cls(never, 0.0, nowhere, never, 1.0, nowhere)

    @classmethod
    def exercise(cls, rights: Vector, strike: float, stops: Matrix | None = None) -> Self:
        events = cls.none(rights.size)._replace(rights=rights, strike=strike)
        return events if stops is None else events._replace(stops=stops)

    @classmethod
    def knock(cls, sides: Vector, barrier: float, if_hit: Matrix) -> Self:
        return cls.none(sides.size)._replace(sides=sides, barrier=barrier, if_hit=if_hit)


@scalar
def _expectation(
    price: Vector, knots: Vector, coefficients: Vector, barrier: float, jump: float, law: Matrix, out: Vector
) -> None:
    out[:] = 0.0
    add_expectation(price, knots, coefficients, law, out)
    for part in range(law.shape[1] if jump != 0.0 else 0):
        weight, growth, deviation, drop = law[0, part], law[1, part], law[2, part], law[3, part]
        for p in range(out.size):
            log_distance = log(barrier / (max(price[p] - drop, SPOT_FLOOR) * growth))
            out[p] += weight * jump * norm_cdf(log_distance / deviation + 0.5 * deviation)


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


@kernel
def _values(prices: Matrix, knots: Matrix, coefficients: Matrix, out: Matrix) -> None:
    for row in range(len(out)):
        evaluate(prices[row], knots[row], coefficients[row], out[row])


@scalar
def _fit(
    knots: Vector, inside: Vector, if_hit: Vector, barrier: float, side: float, coefficients: Vector
) -> float:
    """Fit one date's `coefficients` to values at the knots and their midpoints, and return the jump d."""
    last_cell, jump = knots.size - 2, 0.0
    starts, ends = np.empty(knots.size), np.empty(knots.size)
    for j in range(knots.size):
        before, after = max(j - 1, 0), min(j, last_cell)
        if side != 0.0 and knots[j] == barrier:
            ends[j] = fitted_value(knots, if_hit if side < 0 else inside, j, before, before)
            starts[j] = fitted_value(knots, inside if side < 0 else if_hit, j, after, after)
            jump = ends[j] - starts[j]
        else:
            is_beyond = side * (knots[j] - barrier) > 0.0
            starts[j] = ends[j] = fitted_value(knots, if_hit if is_beyond else inside, j, before, after)
    join(knots, starts, ends, coefficients)
    return jump


@scalar
def step_back(
    row: int,
    knots: Matrix,
    coefficients: Matrix,
    jumps: Vector,
    laws: Cube,
    rights: Vector,
    strike: float,
    stops: Matrix,
    sides: Vector,
    barrier: float,
    if_hit: Matrix,
) -> None:
    """Work out a row of the spline from the next. The arguments from `rights` on are the `Events`."""
    count, later = 2 * knots.shape[1] - 1, row + 1
    points, value = np.empty(count), np.empty(count)
    knots_and_midpoints(knots[row], points)
    _expectation(points, knots[later], coefficients[later], barrier, jumps[later], laws[later], value)
    for i in range(count if rights[row] != 0.0 else 0):
        payoff = rights[row] * (points[i] - strike)
        is_exercised = stops[row, i] > 0.0 if stops.size else payoff > value[i]
        value[i] = payoff if is_exercised else value[i]
    jumps[row] = _fit(knots[row], value, if_hit[row], barrier, sides[row], coefficients[row])


@kernel
def _induct(
    at_maturity: Vector,
    first: int,
    knots: Matrix,
    coefficients: Matrix,
    jumps: Vector,
    laws: Cube,
    rights: Vector,
    strike: float,
    stops: Matrix,
    sides: Vector,
    barrier: float,
    if_hit: Matrix,
) -> None:
    jumps[-1] = _fit(knots[-1], at_maturity, if_hit[-1], barrier, sides[-1], coefficients[-1])
    for row in range(len(knots) - 2, first - 1, -1):
        step_back(row, knots, coefficients, jumps, laws, rights, strike, stops, sides, barrier, if_hit)


@kernel
def _add_increments(
    spots: Matrix,
    discounts: Vector,
    first: Indices,
    last: Indices,
    barrier: float,
    knots: Matrix,
    coefficients: Matrix,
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
    """Return each date's knots and their midpoints in turn."""
    twice = np.repeat(knots, 2, axis=1)
    return (twice[:, :-1] + twice[:, 1:]) / 2


class Spline:
    """Row n is the value at date n + 1. A row of `coefficients` is the c_j, and then a and b."""

    def __init__(
        self, knots: Matrix, laws: Cube, events: Events, at_maturity: Vector, first: int = 0
    ) -> None:
        """`at_maturity` is the payoff at `points_of` the last knots. Rows before `first` stay empty."""
        self.knots, self.laws, self.events = knots, laws, events
        self.coefficients, self.jumps = np.zeros((len(knots), knots.shape[1] + 2)), np.zeros(len(knots))
        _induct(at_maturity, first, knots, self.coefficients, self.jumps, laws, *events)

    @property
    def arrays(self) -> tuple[Matrix, Matrix, Vector, Cube]:
        """Return the spline as the kernels take it."""
        return self.knots, self.coefficients, self.jumps, self.laws

    def expected(self, first: int, prices: Matrix) -> Matrix:
        """Return the continuation values at `prices` [date, path], whose dates begin at `first`."""
        knots, coefficients, jumps, laws = (each[first:] for each in self.arrays)
        out = np.empty(prices.shape)
        _expectations(prices, knots, coefficients, self.events.barrier, jumps, laws, out)
        return out

    def values(self, first: int, prices: Matrix) -> Matrix:
        """Return the values less any jump at `prices` [date, path], whose dates begin after `first`."""
        out = np.empty(prices.shape)
        _values(prices, self.knots[first:], self.coefficients[first:], out)
        return out

    def add_increments(
        self, spots: Matrix, discounts: Vector, first: Indices, last: Indices, total: Vector
    ) -> None:
        _add_increments(spots, discounts, first, last, self.events.barrier, *self.arrays, total)
