"""The value of a one-dimensional option as a sum of put payoffs, whose expectations are Black prices.

    J(S) = a + b S + sum of c_j (k_j - S)+

That is a linear spline. Backward induction on the knots k_j uses no paths, so the fit has no noise.
Training only chooses the knots; their values are always worked out under the request's own parameters.
"""

import numpy as np

from quietpath.exercise.bermudan_option import BermudanOption
from quietpath.exercise.policies.policy import Policy
from quietpath.exercise.stopping_problem import Trajectory
from quietpath.models.conditionally_gaussian import IndependentIncrements
from quietpath.models.period_laws import period_laws
from quietpath.numerics.arrays import Cube, Indices, Matrix, Vector
from quietpath.numerics.jit import kernel, scalar
from quietpath.numerics.splines import (
    BLACK_NANOSECONDS,
    add_expectation,
    evaluate,
    fitted_value,
    join,
    knots_and_midpoints,
)

KNOTS = 41  # odd, so that the strike is the middle one at maturity
_POINTS = 96  # the knots and their midpoints, padded to whole vectors


@kernel
def _continuation(prices: Matrix, knots: Matrix, coefficients: Matrix, laws: Cube, out: Matrix) -> None:
    for period in range(len(out)):
        add_expectation(prices[period], knots[period], coefficients[period], laws[period], out[period])


@kernel
def _value(prices: Matrix, knots: Matrix, coefficients: Matrix, out: Matrix) -> None:
    for period in range(len(out)):
        evaluate(prices[period], knots[period], coefficients[period], out[period])


@scalar
def step_back(
    row: int, knots: Matrix, laws: Cube, rights: Vector, strike: float, stops: Matrix, coefficients: Matrix
) -> None:
    """Fill a row of `coefficients` from the next. A right is the option's sign, or 0.

    Unless `stops` is empty, it says which of the knots and their midpoints are exercised.
    """
    here, count = knots[row], knots.shape[1]
    points, value, fitted = np.empty(_POINTS), np.zeros(_POINTS), np.empty(count)
    knots_and_midpoints(here, points)
    add_expectation(points, knots[row + 1], coefficients[row + 1], laws[row + 1], value)
    for i in range(points.size):
        payoff = rights[row] * (points[i] - strike)
        is_exercised = stops[row, min(i, 2 * count - 2)] > 0.0 if stops.size else payoff > value[i]
        value[i] = payoff if is_exercised else value[i]
    for j in range(count):
        fitted[j] = fitted_value(here, value, j, max(j - 1, 0), min(j, count - 2))
    join(here, fitted, fitted, coefficients[row])


@kernel
def _iterate(
    knots: Matrix, laws: Cube, rights: Vector, strike: float, stops: Matrix, coefficients: Matrix
) -> None:
    for row in range(len(knots) - 2, -1, -1):
        step_back(row, knots, laws, rights, strike, stops, coefficients)


class SplineValueFunction(Policy):
    """Both a policy and a martingale. Row n of `knots` and `coefficients` is the value at date n + 1.

    A row of `coefficients` is the c_j, and then a and b.
    """

    bermudan: BermudanOption

    def __init__(
        self, bermudan: BermudanOption, knots: Matrix, iterate: bool = True, stops: Matrix | None = None
    ) -> None:
        """Given `stops`, the spline is the value of exercising exactly there, and not of the best policy."""
        super().__init__(bermudan)
        self.knots = knots[len(knots) - bermudan.last :]  # a neighbour may have a few more dates
        self.laws, self.stops = _laws(bermudan), np.zeros((bermudan.last, 0)) if stops is None else stops
        self.cost = BLACK_NANOSECONDS * KNOTS * self.laws.shape[2]
        self.rights = np.where(bermudan.allowed[1:], bermudan.sign, 0.0)
        self.coefficients = np.zeros((bermudan.last, KNOTS + 2))
        # At maturity the middle knot is the strike, and a call is a put plus a forward.
        self.coefficients[-1, KNOTS // 2] = bermudan.strike > 0
        self.coefficients[-1, -2:] = (-bermudan.strike, 1.0) if bermudan.sign > 0 else 0.0
        if bermudan.strike > 0:
            self.knots = self.knots.copy()
            self.knots[-1, KNOTS // 2] = bermudan.strike
        if iterate:
            self.iterate(0, bermudan.last)

    def iterate(self, start: int, stop: int) -> None:
        """Work out rows start to stop - 2 from row stop - 1."""
        rows = slice(start, stop)
        _iterate(
            self.knots[rows],
            self.laws[rows],
            self.rights[rows],
            self.bermudan.strike,
            self.stops[rows],
            self.coefficients[rows],
        )

    def on(self, bermudan: BermudanOption) -> "SplineValueFunction":
        return SplineValueFunction(bermudan, self.knots, stops=self.stops)

    def expected(self, first: int, prices: Matrix) -> Matrix:
        """Return the continuation values at `prices` [date, path], whose dates begin at `first`."""
        rows, out = slice(first, first + len(prices)), np.zeros(prices.shape)
        _continuation(prices, self.knots[rows], self.coefficients[rows], self.laws[rows], out)
        return out

    def continuation_value(self, date: int, state: Matrix) -> Vector:
        return self.expected(date, self.bermudan.underlying(state)[None])[0]

    def _along(self, trajectory: Trajectory) -> tuple[Matrix, Matrix]:
        """Return the underlying and the continuation values, computed once for policy and martingale."""
        if self not in trajectory.memo:
            prices = self.bermudan.underlying(trajectory.states)
            trajectory.memo[self] = prices, self.expected(trajectory.first, prices[:-1])
        return trajectory.memo[self]

    def stopping_dates(self, trajectory: Trajectory) -> Indices:
        if self not in trajectory.memo:  # with no martingale to pay for, skip the paths that have stopped
            return super().stopping_dates(trajectory)
        stops = trajectory.payoffs[1:] > 0
        stops[:-1] &= (trajectory.payoffs[1:-1] > self._along(trajectory)[1][1:]) & self._may_stop[:, None]
        stops[-1] = True
        return 1 + stops.argmax(axis=0)

    def gains(self, prices: Matrix) -> Matrix:
        """Return the gain of exercise over waiting at `prices` [date, price].

        The dates are those between today and maturity. The gain is positive exactly where the policy stops.
        """
        payoffs, continuation = self.bermudan.sign * (prices - self.bermudan.strike), self.expected(1, prices)
        return np.where(self._may_stop[:, None], payoffs - np.maximum(continuation, 0.0), -1.0)

    @property
    def _may_stop(self) -> np.ndarray:
        return self.bermudan.allowed[1:-1] & ~self.bermudan.waiting_pays[1:]

    def increments(self, trajectory: Trajectory) -> Matrix:
        prices, continuation = self._along(trajectory)
        return trajectory.discount * self.values(trajectory.first, prices[1:]) - continuation

    def values(self, first: int, prices: Matrix) -> Matrix:
        """Return the spline's values at `prices` [date, path], whose dates begin at the one after `first`."""
        rows, out = slice(first, first + len(prices)), np.empty(prices.shape)
        _value(prices, self.knots[rows], self.coefficients[rows], out)
        return out


def _laws(bermudan: BermudanOption) -> Cube:
    """Return each period's law of the underlying, as a mixture of lognormals: [period, 4, part]."""
    model = bermudan.model
    assert isinstance(model, IndependentIncrements)
    drops = model.dividend[bermudan.nodes[:-1], 0] * np.exp(bermudan.log_constant)
    return period_laws(model, bermudan.weights, bermudan.by_period, drops)
