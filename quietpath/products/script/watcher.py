"""A continuous watch, as paths pass through it: the variable `untouched`, and any payment at a hit."""

import numpy as np

from quietpath.api.script.contract import UNTOUCHED, Contract, Watch
from quietpath.models.diffusion import DiffusionPaths
from quietpath.numerics.arrays import Array, Matrix, Vector
from quietpath.numerics.normal import cdf
from quietpath.planning.timeline import Timeline
from quietpath.products.barrier import first_hits
from quietpath.products.script.corridor import Corridor

_STEP_NANOSECONDS = 8.0  # counted, for each asset


class Watcher:
    def __init__(self, watch: Watch, contract: Contract, timeline: Timeline) -> None:
        self.corridor, self.amount, self.lengths = Corridor(watch), watch.paid_at_hit, np.diff(timeline.times)
        self.row = list(contract.logic.state).index((UNTOUCHED, 0))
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
            hits, left = first_hits(self.corridor.survival(paths, steps), untouched)
            if self.amount:
                alive_before = left + np.cumsum(hits[::-1], axis=0)[::-1]
                discounts = paths.discounts[steps.start + 1 : steps.stop + 1]
                paid += np.sum(alive_before * self.corridor.paid_at_hit(paths, steps) * discounts, axis=0)
            untouched[:] = self._drawn(paths, steps, left) if self.draws_hits else left
        return self.amount * paid

    def _drawn(self, paths: DiffusionPaths, steps: slice, chance: Vector) -> Vector:
        """With the sum of the product's own draws, which is the same on a coarser time grid."""
        weights = np.sqrt(self.lengths[paths.steps][steps]) + 1e-100
        draw = weights @ paths.draws[steps, paths.model.assets] / np.linalg.norm(weights)
        return np.where(cdf(draw) < chance, 1.0, 0.0)
