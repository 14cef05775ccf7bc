"""A continuous watch, as paths pass through it: the variable `untouched`, and any payment at a hit."""

from collections.abc import Callable

import numpy as np

from quietpath.api.script.contract import UNTOUCHED, Contract, Watch
from quietpath.compiler.taped import value_of
from quietpath.models.adjoint import Adjoint
from quietpath.models.diffusion import DiffusionPaths
from quietpath.numerics.arrays import Array, Indices, Matrix, Vector
from quietpath.numerics.normal import cdf
from quietpath.planning.timeline import Timeline
from quietpath.products.hits import still_alive
from quietpath.products.script.corridor import Corridor

_STEP_NANOSECONDS = 8.0  # counted, for each asset


class Watcher:
    def __init__(self, watch: Watch, contract: Contract, timeline: Timeline) -> None:
        self.corridor, self.amount, self.lengths = Corridor(watch), watch.paid_at_hit, np.diff(timeline.times)
        self.row = list(contract.logic.state).index((UNTOUCHED, 0))
        self.untouched_today = contract.logic.state[UNTOUCHED, 0]
        dates = np.searchsorted(contract.times, [watch.start, watch.end], "right") - 1
        self.opens, self.closes = timeline.dated[dates]
        # Whoever may stop knows whether there has been a hit, and not just its chance. So it is then drawn.
        self.draws_hits = bool(contract.logic.side)
        self.bridge_draws = int(bool(self.amount) or self.draws_hits)
        self.cost = _STEP_NANOSECONDS * contract.spot.size * (self.closes - self.opens)

    def advance(self, paths: DiffusionPaths, start: int, end: int, state: Matrix) -> Array:
        """Updates the state between two nodes. Returns what is paid for a hit in between, discounted."""
        untouched, paid = state[self.row], np.zeros(paths.count)
        if start < self.opens == end:  # a path that is beyond a barrier as the window opens has hit it
            log_spot = paths.log_spot[end - paths.first, 0]
            is_inside = (self.corridor.lower < log_spot) & (log_spot < self.corridor.upper)
            paid += untouched * ~is_inside * paths.discounts[end - paths.first]
            untouched *= is_inside
        steps = slice(max(start, self.opens) - paths.first, min(end, self.closes) - paths.first)
        if steps.start < steps.stop:
            alive = still_alive(self.corridor.survival(paths, steps), untouched)
            if self.amount:
                paid += self._paid_at_hit(paths, steps, alive)
            untouched[:] = self._drawn(paths, steps, alive[-1]) if self.draws_hits else alive[-1]
        return self.amount * paid

    @property
    def can_be_swept(self) -> bool:
        """Not where it jumps: if its hits are drawn, or if it ends on a step with no bridge."""
        ends_on_a_bridge = self.opens < self.closes and self.lengths[self.closes - 1] > 0
        return self.corridor.can_be_swept and ends_on_a_bridge and not self.draws_hits

    def swept(self, nodes: Indices, adjoint: Adjoint) -> tuple[Matrix, Callable[[Matrix, Vector], None]]:
        """`untouched` at these nodes; and what takes its adjoints there, and the paths' weights, back."""
        paths, steps = adjoint.taped, slice(self.opens, self.closes)
        alive = still_alive(self.corridor.survival(paths, steps), self.untouched_today)
        rows = np.clip(nodes, self.opens, self.closes) - self.opens

        def pull_back(seeds: Matrix, weights: Vector) -> None:
            by_node = np.zeros(alive.shape)
            np.add.at(by_node, rows, seeds)
            worth = (by_node * alive).sum(axis=0)
            if self.amount:
                worth = worth + self.amount * weights * self._paid_at_hit(paths, steps, alive)
            adjoint.seed(worth, np.ones(paths.count))

        return value_of(alive)[rows], pull_back

    def _paid_at_hit(self, paths: DiffusionPaths, steps: slice, alive: Matrix) -> Vector:
        """Return one unit paid at a hit in these steps, discounted, given the chance of none by each node."""
        in_each_step = self.corridor.paid_at_hit(paths.bridges.of_steps(steps))
        return (alive[:-1] * in_each_step * paths.discounts[steps.start + 1 : steps.stop + 1]).sum(axis=0)

    def _drawn(self, paths: DiffusionPaths, steps: slice, chance: Vector) -> Vector:
        """With the sum of the product's own draws, which is the same on a coarser time grid."""
        weights = np.sqrt(self.lengths[paths.steps][steps]) + 1e-100
        draw = weights @ paths.draws[steps, paths.model.assets] / np.linalg.norm(weights)
        return np.where(cdf(draw) < chance, 1.0, 0.0)
