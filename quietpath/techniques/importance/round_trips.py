"""The drift for a knock-in that must go to its barrier and then come back to its strike.

A path may turn on any monitoring date, and no one smooth drift covers them all. So each date k gets the
likeliest route that turns there, which is straight in the accumulated variance V:

    step j <= k    m_j = (the barrier - the usual path at k) x deviation_j / V_k
    step j > k     m_j = (what is then left to the strike) x deviation_j / (V_n - V_k)

and is chosen with a probability in proportion to its density, exp(-m . m / 2) (Sadowsky and Bucklew 1990).
"""

import numpy as np

from quietpath.api.traits import ProductTrait
from quietpath.numerics.arrays import Cube, Matrix, Vector
from quietpath.numerics.functions import TINY
from quietpath.problem import Problem
from quietpath.products.barrier import BarrierOption
from quietpath.techniques.importance.drift_change import Mixture, loadings

_MOST_ROUTES = 24  # nearer dates than these have routes that overlap
_LEAST_WAY_BACK = 0.5  # terminal deviations; a shorter one is a bend that a fitted drift can follow
_LEAST_DISTANCE = 2.0  # deviations, of the likeliest route; any nearer and ordinary paths make the trip
_EVEN_SHARE = 0.1  # of the paths go evenly to all routes, which bounds the weight of one that was underrated
# A jump or a burst of variance can make a leg by itself, so under a random factor some paths take fewer.
_ONE_LEG_SHARE, _NO_LEG_SHARE = 0.6, 0.15


def needs_round_trip(problem: Problem) -> bool:
    option = problem.product
    if not (problem.case.has(ProductTrait.BARRIER) and isinstance(option, BarrierOption)):
        return False
    if not option.knocks_in or option.rebate or not option.watched[:-1].any() or option.strike.known <= 0:
        return False
    if option.bridged and problem.exact_steps:  # the bridge integrates the trip within its few long steps
        return False
    way_back = option.sign * np.log(option.strike.known / option.barrier)
    if option.sign == option.side or way_back <= _LEAST_WAY_BACK * problem.model.terminal_deviation[0]:
        return False
    return bool(np.linalg.norm(_legs(problem).sum(axis=0), axis=1).min() > _LEAST_DISTANCE)


def round_trips(problem: Problem) -> Mixture:
    there, back = _legs(problem)
    routes = there + back
    squares = np.sum(routes**2, axis=1)
    densities = np.exp((squares.min() - squares) / 2)
    probabilities = (1 - _EVEN_SHARE) * densities / densities.sum() + _EVEN_SHARE / len(routes)
    if not problem.case.lognormal:
        routes = np.vstack([routes, there, back, np.zeros(problem.steps)])
        one_leg = np.full(2 * len(there), _ONE_LEG_SHARE / (2 * len(there)))
        probabilities = np.concatenate(
            [(1 - _ONE_LEG_SHARE - _NO_LEG_SHARE) * probabilities, one_leg, [_NO_LEG_SHARE]]
        )
    [direction] = loadings(problem)
    return Mixture(routes[:, :, None] * direction, probabilities)


def _legs(problem: Problem) -> Cube:
    """Return the shifts of the spot's shocks on each leg, [to the barrier or back, route, step]."""
    option, model = problem.product, problem.model
    assert isinstance(option, BarrierOption)
    usual_path = model.simulate(np.zeros((problem.steps, problem.layout.size, 1))).log_spot[1:, 0, 0]
    deviations = np.sqrt(model.variance[:, 0]) * model.diffusion_deviation / model.terminal_deviation
    turns = np.flatnonzero(option.watched[:-1])
    turns = turns[np.linspace(0, turns.size - 1, min(turns.size, _MOST_ROUTES)).astype(int)]

    to_barrier = option.side * np.maximum(option.side * (option.log_barrier - usual_path[turns]), 0)
    short_of_strike = option.sign * (np.log(option.strike.known) - usual_path[-1] - to_barrier)
    to_strike = option.sign * np.maximum(short_of_strike, 0)
    is_before = np.arange(problem.steps) <= turns[:, None]

    def straight(moves: Vector, steps: Matrix) -> Matrix:
        return (moves / (steps @ deviations**2 + TINY**0.5))[:, None] * steps * deviations

    return np.array([straight(to_barrier, is_before), straight(to_strike, ~is_before)])
