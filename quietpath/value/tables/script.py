"""The tables of a script on one spot: one for each state s of what it remembers (api/script/transitions.py).

    V(n + 1, s) = what the date pays from s  +  C(n + 1, the state that the date leaves)

Between dates V is C. On a date V jumps at each trigger. As at a barrier (knock.py), the jump is hedged apart,
by its size times the indicator that the step ends below the trigger, less its probability.
"""

import numpy as np

from quietpath.api.script.transitions import STOPPED
from quietpath.artifacts.pieces import Checkpoint
from quietpath.models.diffusion import DiffusionPaths
from quietpath.numerics.arrays import Cube, IndexCube, IndexMatrix, Indices, Matrix, Vector
from quietpath.numerics.jit import kernel
from quietpath.planning.barrier_tables import table_shape
from quietpath.problem import Problem
from quietpath.value.tables.barriers import Line
from quietpath.value.tables.grid import Grid
from quietpath.value.tables.induction import Table

_MOST_BENDS = 4  # about which the grid's nodes are dense; more would leave each too few
_BESIDE = 1e-10  # in logs: how far from a trigger each side's value is taken


@kernel
def _follow(levels: Cube, following: IndexCube, log_spot: Matrix, states: IndexMatrix) -> None:
    """Fill in each path's state after each date, given its log spot on that date."""
    for date in range(len(log_spot)):
        for p in range(states.shape[1]):
            state, stretch = states[date, p], 0
            for trigger in range(levels.shape[2]):
                stretch += log_spot[date, p] > levels[date, state, trigger]
            states[date + 1, p] = following[date, state, stretch]


class ScriptTable(Table):
    readings = 2  # counted, of tables in a path's step. Its state and its jumps cost about as much as one

    def __init__(self, problem: Problem, checkpoint: Checkpoint) -> None:
        self.script, transitions = problem.scripted, problem.scripted.contract.transitions
        assert transitions
        self.transitions = transitions
        self.date_at = {node: date for date, node in enumerate(self.script.nodes.tolist())}
        # The first date that is still to come during each step, and after the last step.
        self.next_date = np.searchsorted(self.script.nodes, np.arange(problem.steps + 1), "right")

        shape = table_shape(problem.case, problem.steps, transitions.most_states)
        bends = self._bends(problem)
        grid = Grid(problem.model, shape, bends, [Line(each, 1.0) for each in bends])
        self.jumps = np.zeros((*transitions.levels.shape, grid.levels.size))  # [date, state, trigger, level]
        super().__init__(problem, grid, checkpoint, transitions.most_states)

    def _bends(self, problem: Problem) -> list[float]:
        """Return a few of the triggers' levels, from the lowest to the highest; or else today's log spot."""
        levels = self.transitions.levels
        levels = np.unique(levels[levels < self.transitions.far].round(9))
        if not levels.size:
            return [problem.model.log_spot[0]]
        return levels[np.linspace(0, levels.size - 1, min(levels.size, _MOST_BENDS)).astype(int)].tolist()

    def at_expiry(self, state: Matrix) -> Vector:
        return np.zeros(state.shape[1])

    def held(self, node: int, state: Matrix) -> Matrix:
        """Return C in each state of the script that a node's events may leave, [state, point]."""
        count = self.transitions.states[self.next_date[node]].shape[1]
        if node == self.steps:
            return np.zeros((count, state.shape[1]))
        return self.read(node, state, count)

    def after_events(self, paths: DiffusionPaths, ends: Matrix, held: Matrix) -> Matrix:
        """Return the value after a step, less the hedge of its jumps, and store their sizes."""
        if (date := self.date_at.get(paths.steps.stop)) is None:
            return held
        states = np.arange(self.transitions.states[date].shape[1])
        if not states.size:
            return held
        self._store_jumps(date, paths)
        value = self._on_a_date(date, paths, ends[:1].repeat(states.size, axis=0), held)
        return value - self._jumps_hedged(paths, np.full(states.size, date), states[:, None])

    def _on_a_date(self, date: int, paths: DiffusionPaths, log_spot: Matrix, held: Matrix) -> Matrix:
        """Return V at the log spots [state, point], given C in every later state at those points.

        `held` has a column for each point, or else for each state's own points, one state after another.
        """
        count, transitions = len(log_spot), self.transitions
        states = np.repeat(transitions.states[date], log_spot.shape[1], axis=1)
        amounts = self.script.unchecked.run_date(date, log_spot.reshape(1, -1), states)
        amounts = np.nan_to_num(amounts, posinf=0, neginf=0)  # a script need not be defined on the whole grid
        paid = self.script.schedule.discounted(amounts, paths, range(date, date + 1)).sum(axis=0)

        stretches = np.sum(log_spot[:, None] > transitions.levels[date, :count, :, None], axis=1)
        following = np.take_along_axis(transitions.following[date, :count], stretches, axis=1)
        or_stopped = np.vstack([held, np.zeros(held.shape[1])])
        columns = np.arange(log_spot.size).reshape(log_spot.shape) % held.shape[1]
        return paid.reshape(log_spot.shape) / paths.discount + or_stopped[following, columns]

    def _store_jumps(self, date: int, paths: DiffusionPaths) -> None:
        """Store V just below each trigger less V just above it, by state and by level of variance."""
        count, variances = self.transitions.states[date].shape[1], self.grid.levels**2
        levels = self.transitions.levels[date, :count]
        if not (are_near := levels < self.transitions.far).any():
            return
        shape = *levels.shape, 2, variances.size
        log_spot = np.broadcast_to((levels[:, :, None] + [-_BESIDE, _BESIDE])[..., None], shape)
        points = np.array([log_spot.ravel(), np.broadcast_to(variances, shape).ravel()])
        held = self.held(paths.steps.stop, points)
        value = self._on_a_date(date, paths, log_spot.reshape(count, -1), held).reshape(shape)
        self.jumps[date, :count] = (value[:, :, 0] - value[:, :, 1]) * are_near[:, :, None]

    def _jumps_hedged(self, paths: DiffusionPaths, dates: Indices, states: IndexMatrix) -> Matrix:
        """Return the martingale increments of the jumps on some dates, from these states: [date, path].

        They are valued as of each date. A jump's size may depend on the variance then.
        """
        total = np.zeros((dates.size, paths.count))
        for trigger in range(self.jumps.shape[2]):
            rows = np.flatnonzero(self.jumps[dates, :, trigger].any(axis=(1, 2)))
            steps = self.script.nodes[dates[rows]] - 1 - paths.first
            own = dates[rows, None], states[rows], trigger
            increments = Line(self.transitions.levels[own], 1.0).martingale_increments(paths, steps)
            total[rows] += self._jump_sizes(own, paths, steps) * increments
        return total

    def _jump_sizes(self, own: tuple, paths: DiffusionPaths, steps: Indices) -> Matrix:
        """Return the jumps at some dates, states and a trigger, linearly between any levels of variance."""
        if paths.factors is None:
            return self.jumps[(*own, 0)]
        levels = self.grid.levels
        place = np.interp(np.sqrt(paths.factors[steps + 1, 0]), levels, np.arange(levels.size))
        level = np.minimum(place.astype(int), levels.size - 2)
        below, above = self.jumps[(*own, level)], self.jumps[(*own, level + 1)]
        return below + (place - level) * (above - below)

    def martingale_along(self, paths: DiffusionPaths) -> Vector:
        """Return each path's martingale, discounted to today."""
        nodes, transitions = self.script.nodes, self.transitions
        states = np.zeros((nodes.size + 1, paths.count), np.int64)  # before each date, and after the last
        _follow(transitions.levels, transitions.following, paths.log_spot[nodes, 0], states)
        by_step = states[self.next_date[:-1]]
        of_steps = self.martingale(paths, 1.0 * (by_step != STOPPED), by_step)
        dates = np.flatnonzero(nodes > 0)
        of_jumps = paths.discounts[nodes[dates]] * self._jumps_hedged(paths, dates, states[dates])
        return of_steps + of_jumps.sum(axis=0)
