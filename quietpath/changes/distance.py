"""How far a market has moved."""

import numpy as np

from quietpath.problem import Problem

# In deviations. Beyond it, what the base market measured or trained says too little of the shocked one.
NEAR = 0.3
_LEAST_DEVIATION = 1e-9  # where a spot has none, any move is then far


def distance(base: Problem, shocked: Problem) -> float:
    """Return the largest move of any asset's log spot, log forward or terminal standard deviation.

    Each move is in standard deviations of that asset's log spot at maturity, in the base market.
    """
    before, after = base.model, shocked.model
    spot = after.log_spot - before.log_spot
    forward = spot + after.carry.sum(axis=0) - before.carry.sum(axis=0)
    deviation = after.terminal_deviation - before.terminal_deviation
    moves = np.abs([spot, forward, deviation]) / np.maximum(before.terminal_deviation, _LEAST_DEVIATION)
    return float(moves.max())
