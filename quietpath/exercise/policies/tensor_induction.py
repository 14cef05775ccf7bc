"""The value of a call or put on two or three lognormal assets, by backward induction on a tensor spline.

Let y be the log spots along axes on which their moves are independent normals. With flat volatilities the
same axes serve in every period. So a spline J that is linear along each of them has an exact expectation
(numerics/tensor_splines.py), and

    C(n, y) = the discounted E[J(n + 1, y') | y]        J(n) = the least-squares spline of max(g(n), C(n))

The policy exercises where the payoff g reaches C. The martingale's increment is the discounted J(n + 1, y')
less C(n, y), which has mean zero however rough the spline is. No path is used to train them.

What the spline misses is mostly at the value's corners, and its mean square there is as the cube of a cell's
width. Under a density f, that is least when the knots have the density f^(1/4).
"""

import copy
from functools import cached_property, reduce

import numpy as np

from quietpath.artifacts.artifact import Arrays
from quietpath.artifacts.pieces import Checkpoint
from quietpath.exercise.bermudan_option import BermudanOption
from quietpath.exercise.policies.policy import Policy
from quietpath.exercise.stopping_problem import Trajectory
from quietpath.numerics import tensor_splines
from quietpath.numerics.arrays import Array, Cube, Indices, Matrix, Vector
from quietpath.planning.exercise_grids import tensor_spline_cost, tensor_spline_knots

# Each of these is in deviations, along one axis and by one date.
_REACH = 5.5  # of the outer knots
_MOST_OFF_CENTRE = 1.0  # of knots that are lent; they are then still nearly at their densest
_MOST_LEAN = 1.5  # of the middle knot, from where the paths go towards where they would pay

_EARLY_WIDENING = 0.02  # of the variance by maturity. It is added on each date, so as to serve nearby spots
_LEAST_AXIS = 0.1  # of the widest one's deviation, so that a bump of one spot stays among the knots
_LEAST_VARIANCE = 1e-12  # so that spots that cannot move still have knots
_MOST_CORRELATION_FOR_A_GAP = 0.95  # beyond it, the other axis may be nearly the same one
_FITTING_POINT_NANOSECONDS = 20.0  # counted; there are two for each knot, along each axis
_RIVAL_SHARE = 2 / 3  # of the knots. Its errors are then over twice as large, so the difference bounds ours


def _standard_knots(count: int) -> Vector:
    """Return `count` knots for a standard normal variable."""
    probes = np.linspace(-_REACH, _REACH, 1001)
    density = np.exp(-(probes**2) / 2) ** 0.25
    mass = np.cumsum(density) - density / 2
    return np.interp(np.linspace(mass[0], mass[-1], count), mass, probes)


def _annual_covariance(bermudan: BermudanOption) -> Matrix:
    model = bermudan.model
    assert all(curve.is_flat for curve in model.market.volatilities) and not model.pays_cash
    volatilities = np.sqrt(model.variance.sum(axis=0) / model.lengths.sum())
    return np.outer(volatilities, volatilities) * model.correlation


def _has_a_gap_axis(bermudan: BermudanOption) -> bool:
    """Return whether one axis is the gap between two log spots.

    The best or the worst of two assets has a corner where they are level, which a knot can then follow.
    """
    model = bermudan.model
    return bermudan.rainbow and model.assets == 2 and model.correlation[0, 1] < _MOST_CORRELATION_FOR_A_GAP


def _axes(bermudan: BermudanOption, covariance: Matrix) -> Matrix:
    """Return unit vectors along which the log spots' moves are independent, [axis, asset]."""
    if not _has_a_gap_axis(bermudan):
        return np.linalg.eigh(covariance)[1].T
    gap = np.array([1.0, -1.0])
    with_first, with_second = covariance @ gap + _LEAST_VARIANCE * gap
    axes = np.array([gap, [-with_second, with_first]])
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


class _Periods:
    """The law of y's move over each period, [period, axis]."""

    def __init__(self, bermudan: BermudanOption, axes: Matrix) -> None:
        self.bermudan, self.axes = bermudan, axes
        lengths = bermudan.by_period(bermudan.model.lengths)
        annual_variances = np.maximum(np.diag(axes @ _annual_covariance(bermudan) @ axes.T), 0.0)
        self.means = (bermudan.carry - bermudan.variance / 2) @ axes.T
        self.deviations = np.sqrt(np.outer(lengths, annual_variances))
        self.discounts = np.exp(-bermudan.interest)

    @property
    def widths(self) -> Matrix:
        """Return the factors that scale the standard knots, on the date that ends each period."""
        variances = np.cumsum(self.deviations**2, axis=0)
        widths = np.sqrt(variances + _EARLY_WIDENING * variances[-1] + _LEAST_VARIANCE)
        return np.maximum(widths, _LEAST_AXIS * widths.max(axis=1, keepdims=True))

    @property
    def centres(self) -> Matrix:
        """Return the knots' centres, [date, asset].

        They are the mean log spots. Out of the money they lean half way to the payoff's corners.
        """
        bermudan, axes, widths = self.bermudan, self.axes, self.widths
        means = axes @ bermudan.model.log_spot + np.cumsum(self.means, axis=0)
        lean = np.clip(axes @ bermudan.towards_the_money / 2 / widths[-1], -_MOST_LEAN, _MOST_LEAN)
        return (means + lean * widths**2 / widths[-1]) @ np.linalg.inv(axes).T


def has_knots_for(bermudan: BermudanOption, lent: Arrays) -> bool:
    """Return whether another spline's knots lie about where this problem would put its own."""
    if len(lent["centres"]) < bermudan.last:
        return False
    periods = _Periods(bermudan, _axes(bermudan, _annual_covariance(bermudan)))
    distances = (lent["centres"][-bermudan.last :] - periods.centres) @ periods.axes.T
    return bool(np.all(np.abs(distances) < _MOST_OFF_CENTRE * periods.widths))


class TensorValueFunction(Policy):
    """Both a policy and a martingale. Row n of `knots` and `values` is the spline at date n + 1."""

    bermudan: BermudanOption

    def __init__(
        self,
        bermudan: BermudanOption,
        lent: Arrays | None = None,
        checkpoint: Checkpoint = lambda: None,
        share: float = 1.0,
    ) -> None:
        """The spline has a `share` of the usual knots.

        `lent` is another spline's `arrays`. It supplies the places of the knots; and the values too, if that
        market differs only in today's spots.
        """
        super().__init__(bermudan)
        count = round(share * tensor_spline_knots(bermudan.problem.case))
        self.cost = tensor_spline_cost(count, bermudan.model.assets)
        self.covariance = _annual_covariance(bermudan)
        self.axes = _axes(bermudan, self.covariance)
        self.periods = _Periods(bermudan, self.axes)
        self.centres = lent["centres"][-bermudan.last :] if lent else self.periods.centres
        self.standard_knots = _standard_knots(count)
        self.knots = self._knots()

        has_its_values = lent and np.array_equal(lent["terms"], self._terms)
        self.values = lent["values"] if lent and has_its_values else self._induce(checkpoint)

    @property
    def training_cost(self) -> float:
        return _FITTING_POINT_NANOSECONDS * 2 ** len(self.axes) * self.values.size

    @property
    def arrays(self) -> Arrays:
        return {"centres": self.centres, "terms": self._terms, "values": self.values}

    @cached_property
    def _terms(self) -> Vector:
        """Return all that the spline's values depend on, beside its centres and the kind of payoff."""
        bermudan, periods = self.bermudan, self.periods
        of_market = self.axes, periods.means, periods.deviations, periods.discounts
        of_contract = bermudan.strike, bermudan.weights, bermudan.allowed
        return np.concatenate([np.ravel(each) for each in (*of_market, *of_contract, self.standard_knots)])

    def _knots(self) -> Cube:
        """Return the knots, [date, axis, knot].

        Along a gap axis they all slide a little, until one is where the two assets are level.
        """
        middles = self.centres @ self.axes.T
        knots = middles[:, :, None] + self.periods.widths[:, :, None] * self.standard_knots
        if _has_a_gap_axis(self.bermudan):
            level = -self.axes[0] @ np.log(self.bermudan.weights)
            for own in knots[:, 0]:
                if own[0] < level < own[-1]:
                    own += level - own[np.abs(own - level).argmin()]
        return knots

    def _induce(self, checkpoint: Checkpoint) -> Array:
        bermudan, assets = self.bermudan, len(self.axes)
        values = np.empty((bermudan.last, *[self.standard_knots.size] * assets))
        fit = tensor_splines.least_squares_fit(self.standard_knots)
        for date in range(bermudan.last, 0, -1):
            checkpoint()
            points = tensor_splines.fitting_points(self.knots[date - 1])
            if date == bermudan.last:
                value = self._payoffs(date, points)
            else:
                value = self._continuation_on_a_grid(date, points, values[date])
                if bermudan.allowed[date]:
                    np.maximum(value, self._payoffs(date, points), out=value)
            values[date - 1] = tensor_splines.along_each_axis([fit] * assets, value)
        return values

    def _payoffs(self, date: int, points: Matrix) -> Array:
        """Return the payoff at every combination of the `points` [axis, point]."""
        to_spots = np.linalg.inv(self.axes)
        log_spots = np.array([reduce(np.add.outer, loadings[:, None] * points) for loadings in to_spots])
        return self.bermudan.payoff(date, log_spots.reshape(len(points), -1)).reshape(log_spots.shape[1:])

    def _continuation_on_a_grid(self, date: int, points: Matrix, later: Array) -> Array:
        means, deviations = points + self.periods.means[date, :, None], self.periods.deviations[date]
        hats = tensor_splines.expected_hats(means, deviations, self.knots[date])
        return tensor_splines.along_each_axis(hats, self.periods.discounts[date] * later)

    def on(self, bermudan: BermudanOption) -> "TensorValueFunction":
        """Return the value function under another model, with the same values if the covariance is the same.

        Any values make a martingale, for as long as the moves along the spline's axes stay independent.
        """
        if not np.allclose(_annual_covariance(bermudan), self.covariance, rtol=1e-12, atol=0):
            return TensorValueFunction(bermudan)
        bumped = copy.copy(self)
        bumped.bermudan, bumped.periods = bermudan, _Periods(bermudan, self.axes)
        return bumped

    def rival(self) -> "TensorValueFunction":
        """Return a second policy to check this one against, from a spline with fewer knots."""
        return TensorValueFunction(self.bermudan, share=_RIVAL_SHARE)

    def continuation_value(self, date: int, state: Matrix) -> Vector:
        periods = self.periods
        means = self.axes @ state + periods.means[date, :, None]
        later = tensor_splines.expectation(
            self.values[date], self.knots[date], means, periods.deviations[date]
        )
        return periods.discounts[date] * later

    def _along(self, trajectory: Trajectory) -> Matrix:
        """Return the continuation values along the paths, computed once for policy and martingale."""
        if self not in trajectory.memo:
            dated = enumerate(trajectory.states[:-1], trajectory.first)
            trajectory.memo[self] = np.array([self.continuation_value(*each) for each in dated])
        return trajectory.memo[self]

    def stopping_dates(self, trajectory: Trajectory) -> Indices:
        if self not in trajectory.memo:  # with no martingale to pay for, skip the paths that have stopped
            return super().stopping_dates(trajectory)
        stops = np.ones(trajectory.payoffs.shape, bool)
        for date, continuation in enumerate(self._along(trajectory)[1:], 1):
            state, payoff = trajectory.states[date], trajectory.payoffs[date]
            stops[date] = self.bermudan.worth_exercising(date, state, payoff) & (payoff >= continuation)
        return 1 + stops[1:].argmax(axis=0)

    def increments(self, trajectory: Trajectory) -> Matrix:
        rows = slice(trajectory.first, trajectory.first + len(trajectory.periods))
        points = self.axes @ trajectory.states[1:]
        later = tensor_splines.evaluate(self.values[rows], self.knots[rows], points)
        return trajectory.discount * later - self._along(trajectory)
