"""An American whose spot is next to its exercise boundary.

Finite dates misplace that boundary, and every set of dates may then exercise at once and agree on the wrong
Greeks. The true ones lie between those at the spot and those a little further from exercise, so the run takes
both, and their difference is a bias.

A min-call or a max-put has a ridge where two assets are level. To wait there for one date costs the root of
that date's time, so dates exercise in a band about the ridge, where the American may exercise on it alone.
"""

import numpy as np

from quietpath.exercise.bermudan_option import BermudanOption
from quietpath.exercise.stopping_problem import StoppingProblem
from quietpath.exercise.strategy import Strategy
from quietpath.numerics.arrays import Array, Vector
from quietpath.planning.case import Case

# How far the boundary may be misplaced. The first date's is off by about 0.6 of the next period's deviation
# (Broadie, Glasserman and Kou 1997), and what the later dates lose moves it further.
_TERMINAL_DEVIATIONS, _PERIOD_DEVIATIONS = 0.05, 0.6
_REGRESSION_DOUBT = 3  # times as far, since a regression places even its own boundary only roughly
_BEYOND_THE_BAND = 0.5  # terminal deviations: past the band of the fewest dates, and within a spline's grid
_LEVEL = 1e-9  # relative; two assets that differ by less are level but for rounding


def away_from_exercise(strategy: Strategy) -> Vector | None:
    """Return the move of the log spots that takes them clear of a nearby exercise boundary, or None."""
    bermudan, model = strategy.bermudan, strategy.bermudan.model
    times = bermudan.problem.timeline.times[bermudan.nodes]
    # At a low volatility the value bends within the distance that the spot can diffuse against its drift.
    horizon = min(bermudan.problem.case.diffusion_time / times[-1], 1.0)
    misplaced = max(_TERMINAL_DEVIATIONS * horizon**0.5, _PERIOD_DEVIATIONS * (times[2] / times[-1]) ** 0.5)
    doubt = 1 if bermudan.problem.case.one_dimensional else _REGRESSION_DOUBT

    def stops(*moves: Vector) -> Array:
        states = bermudan.today(len(moves))
        states[: model.assets] += np.transpose(moves)
        return strategy.policy.exercises(1, states, bermudan.payoff(1, states))[0]

    for move in (misplaced * direction for direction in _directions(bermudan)):
        stops_below, stops_above = stops(-doubt * move, doubt * move)
        if stops_below != stops_above:
            return move if stops_below else -move
    if (away := _away_from_the_ridge(bermudan)) is not None:
        stops_here, stops_beyond = stops(0 * away, _BEYOND_THE_BAND * away)
        if stops_here and not stops_beyond:
            return misplaced * away
    return None


def _directions(bermudan: StoppingProblem) -> list[Vector]:
    """Return the moves of the log spots along which a boundary may lie, each of one standard deviation.

    Spots that are on a ridge are moved along it alone. Any others are also moved away from it.
    """
    deviations = bermudan.model.terminal_deviation
    if not (bermudan.problem.case.has_a_ridge and isinstance(bermudan, BermudanOption)):
        return [deviations]
    along, away = np.full(deviations.size, deviations.mean()), _away_from_the_ridge(bermudan)
    return [along] if away is None else [along, away]


def _away_from_the_ridge(bermudan: StoppingProblem) -> Vector | None:
    """Return a move of one standard deviation that widens the lead of the asset which sets the payoff.

    It is None if the payoff has no ridge, or if the spots are on it.
    """
    if not (bermudan.problem.case.has_a_ridge and isinstance(bermudan, BermudanOption)):
        return None
    terms = bermudan.sign * bermudan.weights * np.exp(bermudan.model.log_spot)
    sets_the_payoff = np.isclose(terms, terms.min(), rtol=_LEVEL, atol=0)
    if sets_the_payoff.sum() > 1:
        return None
    return bermudan.sign * bermudan.model.terminal_deviation * ~sets_the_payoff


def ridge_overshoot(extrapolated: float, on_dates: float, intrinsic: float, case: Case) -> float:
    """Return how much of an American's extrapolated value is owed only to its not being exercised today.

    Beside a ridge, the cost of waiting for the first date falls faster than extrapolation assumes. So it is
    the Bermudans' own values that are extrapolated there, each with its right to exercise today.
    """
    if not case.has_a_ridge:
        return 0.0
    weight = case.richardson_weight
    on_half_the_dates = on_dates - (extrapolated - on_dates) / weight
    fine, coarse = max(on_dates, intrinsic), max(on_half_the_dates, intrinsic)
    return max(extrapolated - (fine + weight * (fine - coarse)), 0.0)
