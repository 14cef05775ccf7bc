"""Paths that set out again after each date of a script, from the spots at which they survived it.

The model's steps and the script's dates take turns in one loop. Between them, the common move into each date
(models/common_direction.py) is worked out from each spot's precision p and its standard shock b:

    w = C^-1 p,        sigma = (w . p)^(-1/2),        z = sigma w . b

The stages share their arrays, each of which has one number for each path, or for each spot and path:

    STEP       moves the log spots, and writes p and b
    WEIGH      reads p, and writes w
    PROJECT    reads w, p and b, and writes the sigma and z that the script is given
    DATE       reads those and the log spots, and writes the survivor's growth in the script's state
    GROW       adds that to the log spots, and CLEAR sets it to zero
"""

from enum import IntEnum

import numpy as np

from quietpath.compiler.recurrence import Recurrence, Results
from quietpath.compiler.stages import run_in_order
from quietpath.graph.values import Value, maximum, sqrt, where
from quietpath.models.common_direction import NO_DEVIATION
from quietpath.models.diffusion import Diffusion, DiffusionPaths
from quietpath.models.step import Step
from quietpath.numerics.arrays import Indices, Matrix
from quietpath.products.script.machine import Machine

_GROWTH_ROW = -1  # of the script's state


def _gather_move(
    step: Step, start: Value, shock: Value, begins: Value, variance: Value, move: Value, **_: Value
) -> tuple[Value, Results]:
    """Sum a spot's normal moves since the period of its common move began."""
    deviation = maximum(step.deviation, NO_DEVIATION)
    variance = where(begins, 0.0, variance) + deviation**2
    move = where(begins, 0.0, move) + deviation * shock
    precision = 1 / sqrt(variance)
    return shock, {"variance": variance, "move": move, "p": precision, "b": move * precision}


@Recurrence
def _weigh(w: Value, is_first: Value, inverse: Value, p: Value) -> Results:
    """Add one column of C^-1 p. Its steps are the spots."""
    return {"w": where(is_first, 0.0, w) + inverse * p}


@Recurrence
def _project(wp: Value, wb: Value, is_first: Value, w: Value, p: Value, b: Value, **_: Value) -> Results:
    """Add one term of each product. Its steps are the spots, so the last leaves sigma and z."""
    wp = where(is_first, 0.0, wp) + w * p
    wb = where(is_first, 0.0, wb) + w * b
    sigma = 1 / sqrt(wp)
    return {"wp": wp, "wb": wb, "sigma": sigma, "z": sigma * wb}


@Recurrence
def _grow(log_spot: Value, growth: Value) -> Results:
    return {"log_spot": log_spot + growth}


@Recurrence
def _clear(growth: Value) -> Results:
    return {"growth": 0.0}


class _Turn(IntEnum):
    STEP, WEIGH, PROJECT, DATE, GROW, CLEAR = range(6)


class Survivors:
    def __init__(self, model: Diffusion, machine: Machine, nodes: Indices, periods: dict[int, slice]) -> None:
        """Each date is at one of the `nodes`. `periods` has the steps of each integrated date's move."""
        self.model, self.machine = model, machine
        self.begins = np.zeros((model.lengths.size, 1))
        self.begins[[period.start for period in periods.values()]] = 1.0

        common_move = [(turn, spot) for turn in (_Turn.WEIGH, _Turn.PROJECT) for spot in range(model.assets)]
        order, reached = [], 0
        for date, node in enumerate(nodes.tolist()):
            order += [(_Turn.STEP, step) for step in range(reached, node)]
            if date in periods:
                order += [*common_move, (_Turn.DATE, date), (_Turn.GROW, 0), (_Turn.CLEAR, 0)]
            else:
                order.append((_Turn.DATE, date))
            reached = node
        self.order = np.array(order)

    def walk(self, paths: DiffusionPaths, state: Matrix) -> Matrix:
        """Return the outputs of all the script's dates. The spots of the `paths` are not used."""
        log_spot, growth = paths.start[None].copy(), state[None, _GROWTH_ROW]
        variance, move, p, b, w = np.zeros((5, *log_spot.shape))
        given, (wp, wb) = np.zeros((1, 2, paths.count)), np.zeros((2, 1, paths.count))
        is_first = np.eye(self.model.assets, 1)
        inverse = self.model.inverse_correlation[:, :, None]

        steps, arguments = paths.steps_again(_gather_move)
        moves = {"begins": self.begins, "variance": variance, "move": move, "p": p, "b": b}
        sums = {"wp": wp, "wb": wb, "sigma": given[:, 0], "z": given[:, 1]}
        positions = np.zeros(self.machine.block_of.size, np.int64)
        dates, outputs = self.machine.stage(slice(None), log_spot, positions, state, given=given)
        stages = [
            steps.stage(log_spot=log_spot, **moves, **arguments),
            _weigh.stage(w=w, is_first=is_first, inverse=inverse, p=p[0]),
            _project.stage(is_first=is_first, w=w[0], p=p[0], b=b[0], **sums),
            dates,
            _grow.stage(log_spot=log_spot, growth=growth),
            _clear.stage(growth=growth),
        ]
        self.machine.refuse_if(run_in_order(stages, self.order, paths.count), slice(None))
        return outputs
