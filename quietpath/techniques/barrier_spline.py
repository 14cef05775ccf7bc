"""`cv` with the `martingale` control, for a barrier that is watched on dates:

    Y - the sum over the steps of (discounted J(n + 1, S(n + 1)) - E[the same | S(n)])

J is a spline of the option's own value (value/splines/), so what is left is only the spline's error along the
path. It is Juneja and Kalra's (2009) control for a Bermudan, with a barrier where that has an exercise
boundary. After its hit a knock-in is a vanilla, which has a spline of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from quietpath.models.conditionally_gaussian import IndependentIncrements
from quietpath.models.paths import Paths
from quietpath.models.period_laws import Whereabouts, period_laws
from quietpath.numerics.arrays import Cube, Matrix, Vector
from quietpath.numerics.splines import BLACK_NANOSECONDS
from quietpath.planning.discretisation import refinement
from quietpath.problem import Problem
from quietpath.products.barrier import BarrierOption
from quietpath.techniques.control_variates import Controlled
from quietpath.techniques.pricer import MARTINGALE, Build, Sample
from quietpath.value.splines.barrier_knots import choose_knots, knot_count
from quietpath.value.splines.induction import Events, Spline, points_of

# Of the knots' density beyond the barrier, for a knock-in. Paths land there only just past it.
_BEYOND_FOR_A_KNOCK_IN = 0.2
_NEAR_SHARE = 6  # over the root of the steps: the share of the knots that a path's next step can reach


@dataclass(frozen=True)
class Knots:
    untouched: Matrix
    touched: Matrix | None  # of a knock-in
    reach_the_barrier: bool  # one that is too far off for any path is left out of the spline


def _option(problem: Problem) -> BarrierOption:
    assert isinstance(problem.product, BarrierOption)
    return problem.product


def _laws(problem: Problem) -> Cube:
    model = problem.model
    assert isinstance(model, IndependentIncrements)
    return period_laws(model, np.ones(1), lambda by_step: by_step, model.dividend[:, 0])


def _knots(problem: Problem) -> Knots:
    option, where = _option(problem), Whereabouts.of(_laws(problem), problem.model.log_spot[0])
    count = knot_count(refinement(problem.case))
    strike, beyond = option.strike.known, _BEYOND_FOR_A_KNOCK_IN if option.knocks_in else 0.0
    barrier = option.barrier if where.low < option.log_barrier < where.high else None
    untouched = choose_knots(
        count, where, barrier, strike, option.side, np.where(option.watched, beyond, 1.0)
    )
    touched = (
        choose_knots(count, where, None, strike, 0.0, np.ones(problem.steps)) if option.knocks_in else None
    )
    return Knots(untouched, touched, barrier is not None)


class SplineHedged(Controlled):
    """Any other controls that the request names stand beside it."""

    sweeps = False
    errs_in_tails = True  # where the knots are few
    is_nearly_exact = is_a_spline = True

    def __init__(self, problem: Problem, names: Sequence[str], knots: Knots) -> None:
        super().__init__(problem, [name for name in names if name != MARTINGALE])
        self.option = option = _option(problem)
        laws, points = _laws(problem), points_of(knots.untouched)
        near_knots = knots.untouched.shape[1] * min(_NEAR_SHARE / problem.steps**0.5, 1.0)
        self.cost += BLACK_NANOSECONDS * near_knots * laws.shape[2] / self.model.step_cost

        def vanilla(prices: Vector) -> Vector:
            return np.maximum(option.sign * (prices - option.strike.known), 0.0)

        self.touched = None
        at_maturity, if_hit = vanilla(points[-1]), np.full(points.shape, option.rebate)
        if knots.touched is not None:
            payoff = vanilla(points_of(knots.touched)[-1])
            self.touched = Spline(knots.touched, laws, Events.none(problem.steps), payoff)
            at_maturity, if_hit = if_hit[-1], np.vstack([self.touched.expected(1, points[:-1]), at_maturity])
        sides = option.side * option.watched * knots.reach_the_barrier
        events = Events.knock(sides, option.barrier, if_hit)
        self.untouched = Spline(knots.untouched, laws, events, at_maturity)
        self.value_today = self.untouched.expected(0, np.exp(self.model.log_spot)[None]).item()
        self.discounts = np.exp(-np.append(0.0, np.cumsum(self.model.interest)))

    def martingale(self, paths: Paths) -> Vector:
        are_hits = (self.option.margins(paths) <= 0) & self.option.watched[:, None]
        maturity = np.full(paths.count, len(are_hits))
        hit = np.where(are_hits.any(axis=0), 1 + are_hits.argmax(axis=0), maturity)

        spots, total = np.exp(paths.log_spot[:, 0]), np.zeros(paths.count)
        self.untouched.add_increments(spots, self.discounts, 0 * hit, hit, total)
        if self.touched:
            self.touched.add_increments(spots, self.discounts, hit, maturity, total)
        # Where a bump changes the probability of a jump, a path's discount holds its likelihood ratio too.
        ratio = paths.discount / self.discounts[-1]
        return ratio * total + (ratio - 1) * self.value_today

    def sample(self, draws: Cube) -> Sample:
        paths = self.model.simulate(draws)
        payoff = self.option.payoff(paths)
        rows = np.array([payoff - self.martingale(paths), *self.control_rows(paths)])
        return Sample(rows, payoff**2, paid=payoff != 0)


def spline_hedged(problem: Problem, names: Sequence[str]) -> Build:
    """Return a builder of pricers that have the spline's martingale as a control.

    A bumped market keeps the base market's knots, so that its error along a path is nearly the same.
    """
    knots = _knots(problem)
    return lambda market: SplineHedged(
        market, names, knots if market.steps == problem.steps else _knots(market)
    )
