"""An American whose spot is next to its exercise boundary.

Finite dates misplace that boundary, and every set of dates may then exercise at once and agree on the wrong
Greeks. The true ones lie between those at the spot and those a little further from exercise, so the run takes
both, and their difference is a bias.
"""

import numpy as np

from quietpath.exercise.strategy import Strategy
from quietpath.numerics.arrays import Vector

# How far the boundary may be misplaced. The first date's is off by about 0.6 of the next period's deviation
# (Broadie, Glasserman and Kou 1997), and what the later dates lose moves it further.
_TERMINAL_DEVIATIONS, _PERIOD_DEVIATIONS = 0.05, 0.6
_REGRESSION_DOUBT = 3  # times as far, since a regression places even its own boundary only roughly


def away_from_exercise(strategy: Strategy) -> Vector | None:
    """The move of the log spots that takes them clear of a boundary that is near; or None."""
    bermudan, model = strategy.bermudan, strategy.bermudan.model
    times = bermudan.problem.timeline.times[bermudan.nodes]
    # At a low volatility the value bends within the distance that the spot can diffuse against its drift.
    horizon = min(bermudan.problem.case.diffusion_time / times[-1], 1.0)
    misplaced = max(_TERMINAL_DEVIATIONS * horizon**0.5, _PERIOD_DEVIATIONS * (times[2] / times[-1]) ** 0.5)
    doubt = 1 if bermudan.problem.case.one_dimensional else _REGRESSION_DOUBT

    move, states = misplaced * model.terminal_deviation, bermudan.today(2)
    states[: model.assets] += np.outer(move, [-doubt, doubt])
    (stops_below, stops_above), _ = strategy.policy.exercises(1, states, bermudan.payoff(1, states))
    if stops_below == stops_above:
        return None
    return move if stops_below else -move
