"""The policy and the martingale of a one-dimensional option, from a spline of its value (value/splines/).

Training only chooses the knots; their values are always worked out under the request's own parameters.
"""

import numpy as np

from quietpath.exercise.bermudan_option import BermudanOption
from quietpath.exercise.policies.policy import Policy
from quietpath.exercise.stopping_problem import Trajectory
from quietpath.models.conditionally_gaussian import IndependentIncrements
from quietpath.models.period_laws import period_laws
from quietpath.numerics.arrays import Cube, Indices, Matrix, Vector
from quietpath.numerics.splines import BLACK_NANOSECONDS
from quietpath.value.splines.induction import Events, Spline, points_of

KNOTS = 41  # odd, so that the strike is the middle one at maturity
_ABOUT_THE_STRIKE = np.linspace(0.5, 1.5, KNOTS)  # at maturity; any will do, since the payoff is straight


class SplineValueFunction(Policy, Spline):
    """The spline is both a policy and a martingale."""

    bermudan: BermudanOption

    def __init__(
        self, bermudan: BermudanOption, knots: Matrix, stops: Matrix | None = None, first: int = 0
    ) -> None:
        """Given `stops`, the spline is the value of exercising exactly there, and not of the best policy."""
        Policy.__init__(self, bermudan)
        sign, strike = bermudan.sign, bermudan.strike
        knots = knots[len(knots) - bermudan.last :].copy()  # a neighbour may have a few more dates
        knots[-1] = _ABOUT_THE_STRIKE * (strike if strike > 0 else 1.0)
        events = Events.exercise(np.where(bermudan.allowed[1:], sign, 0.0), strike, stops)
        at_maturity = np.maximum(sign * (points_of(knots[-1:])[0] - strike), 0.0)
        Spline.__init__(self, knots, _laws(bermudan), events, at_maturity, first)
        self.cost = BLACK_NANOSECONDS * KNOTS * self.laws.shape[2]

    def on(self, bermudan: BermudanOption) -> "SplineValueFunction":
        return SplineValueFunction(bermudan, self.knots, self.events.stops)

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


def _laws(bermudan: BermudanOption) -> Cube:
    """Return each period's law of the underlying, as a mixture of lognormals: [period, 4, part]."""
    model = bermudan.model
    assert isinstance(model, IndependentIncrements)
    drops = model.dividend[bermudan.nodes[:-1], 0] * np.exp(bermudan.log_constant)
    return period_laws(model, bermudan.weights, bermudan.by_period, drops)
