"""A script on one spot as a finite state machine, where all that it remembers is flags and counts.

On each date, the script's triggers cut the log spot into stretches. Running the date from a state, at a spot
within each stretch, gives the state that follows. So the states that can be reached are found date by date.

This only guides a martingale. If a script turns at some point that is not among its triggers, a path is
hedged as if it were in another state, which costs variance and adds no bias.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from quietpath.api.script.programs import ALIVE_ROW, Logic, Program
from quietpath.graph.evaluation import evaluate_all
from quietpath.graph.nodes import Node, Op, needed_for
from quietpath.pauses import pause_point

STOPPED = -1  # the number of the state in which a contract has ended
MOST_STATES = 64  # on one date. Each has a table, and a regression is quicker than more of them
_FAR = 30.0  # in logs, above today's spot: where a trigger is put that a state does not have
_SAME_LEVEL = 1e-9  # in logs


@dataclass(frozen=True)
class Transitions:
    """The states are numbered afresh before each date. The last state of each array stands for STOPPED."""

    states: list[np.ndarray]  # before each date and after the last, [entry of the script's state, state]
    levels: np.ndarray  # [date, state, trigger]: the log spots at which the code turns, in order
    following: np.ndarray  # [date, state, stretch]: the state that the date leaves
    far: float  # the level of a trigger that is not there

    @property
    def most_states(self) -> int:
        return max(each.shape[1] for each in self.states)


class _Date(NamedTuple):
    levels: np.ndarray  # [state, trigger], in logs from today's spot
    following: np.ndarray  # [state, stretch]
    after: np.ndarray  # [entry, state]


@functools.lru_cache(4)
def transitions_of(
    logic: Logic, program_of: tuple[int, ...], clock: tuple[float, ...], spot: float
) -> Transitions | None:
    """Return the transitions of a script on these dates, or None if it has too many states."""
    reads_the_time = [_turns_with_time(program) for program in logic.programs]
    states, dates = [np.array([list(logic.state.values())]).T], list[_Date]()
    known: dict[tuple[int, float, bytes], _Date] = {}
    for number, time in zip(program_of, clock, strict=True):
        if (key := (number, time * reads_the_time[number], states[-1].tobytes())) not in known:
            pause_point()
            known[key] = _run(logic, logic.programs[number], time, spot, states[-1])
        dates.append(known[key])
        states.append(known[key].after)
        if states[-1].shape[1] > MOST_STATES:
            return None

    shape = len(dates), 1 + max(each.shape[1] for each in states)
    triggers = max(each.levels.shape[1] for each in dates)
    levels, following = np.full((*shape, triggers), _FAR), np.full((*shape, triggers + 1), STOPPED)
    for date, each in enumerate(dates):
        count, own = each.levels.shape
        levels[date, :count, :own], following[date, :count, : own + 1] = each.levels, each.following
    return Transitions(states, levels + np.log(spot), following, _FAR + np.log(spot))


def _triggers(program: Program) -> list[Node]:
    """Return the slope and then the intercept of each of a program's triggers."""
    return [part for line in program.thresholds.lines[: program.thresholds.triggers] for part in line]


def _turns_with_time(program: Program) -> bool:
    roots = [*program.updates.values(), *_triggers(program)]
    return any(node.op is Op.TIME for node in needed_for(roots, with_checks=False))


def _run(logic: Logic, program: Program, time: float, spot: float, before: np.ndarray) -> _Date:
    """Return what one date makes of each of the states `before` it."""
    rows = {entry: row for row, entry in enumerate(logic.state)}

    def values(roots: list[Node], spots: np.ndarray) -> np.ndarray:
        """Return the roots' values at these spots, [root, state, spot]."""

        def leaf(node: Node) -> np.ndarray | float:
            if node.op is Op.VARIABLE:
                return before[rows[node.detail], :, None]
            return spots if node.op is Op.SPOT else time

        found = [np.broadcast_to(each, spots.shape) for each in evaluate_all(roots, leaf)]
        return np.reshape(found, (len(roots), *spots.shape))

    lines = values(_triggers(program), np.full((before.shape[1], 1), spot))[:, :, 0]
    levels = _levels(lines[::2].T, lines[1::2].T)
    within = _within_each_stretch(levels)
    after = np.repeat(before[:, :, None], within.shape[1], axis=2)
    after[[rows[entry] for entry in program.updates]] = values(
        [*program.updates.values()], spot * np.exp(within)
    )

    numbers: dict[tuple[float, ...], int] = {}
    following = [
        numbers.setdefault(tuple(state), len(numbers)) if state[ALIVE_ROW] else STOPPED
        for state in after.reshape(len(before), -1).T.tolist()
    ]
    return _Date(levels, np.reshape(following, within.shape), np.reshape([*numbers], (-1, len(before))).T)


def _levels(slopes: np.ndarray, intercepts: np.ndarray) -> np.ndarray:
    """Return the logs of the factors on the spot at which some lines are zero: in order, and each once."""
    with np.errstate(all="ignore"):
        levels = np.log(-intercepts / slopes)
    levels = np.sort(np.where(np.abs(levels) < _FAR, levels, _FAR), axis=1)
    levels[:, 1:][np.diff(levels, axis=1) < _SAME_LEVEL] = _FAR
    return np.sort(levels, axis=1)


def _within_each_stretch(levels: np.ndarray) -> np.ndarray:
    """Return a point below the first level, between each two, and above the last."""
    lowest = levels.min(axis=1, initial=0.0, keepdims=True) - 1
    starts, ends = np.hstack([lowest, levels]), np.hstack([levels, np.full_like(lowest, _FAR)])
    return np.minimum((starts + ends) / 2, starts + 1)
