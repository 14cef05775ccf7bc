"""A continuous watch, as paths pass through it: the variable `untouched`, and any payment at a hit."""

import functools
from functools import cached_property
from itertools import pairwise
from typing import cast

import numpy as np

from quietpath.api.script.contract import UNTOUCHED, Contract, Watch
from quietpath.compiler.taped import value_of
from quietpath.models.adjoint import Adjoint
from quietpath.models.diffusion import DiffusionPaths
from quietpath.numerics.arrays import Array, Indices, Matrix, Vector
from quietpath.numerics.normal import cdf
from quietpath.planning.timeline import Timeline
from quietpath.products.hits import alive_at_the_end, still_alive
from quietpath.products.script.corridor import Corridor

_STEP_NANOSECONDS = 8.0  # counted, for each asset
_NO_DOUBT = 1e-7  # a probability so near to 0 or 1 has next to no slope


class Watcher:
    def __init__(self, watch: Watch, contract: Contract, timeline: Timeline) -> None:
        self.corridor, self.amount, self.lengths = Corridor(watch), watch.paid_at_hit, np.diff(timeline.times)
        self.row = list(contract.logic.state).index((UNTOUCHED, 0))
        self.untouched_today = contract.logic.state[UNTOUCHED, 0]
        dates = np.searchsorted(contract.times, [watch.start, watch.end], "right") - 1
        self.opens, self.closes = timeline.dated[dates]
        # Whoever may stop knows whether there has been a hit, not just its probability. So it is drawn.
        self.draws_hits = bool(contract.logic.side)
        self.bridge_draws = int(bool(self.amount) or self.draws_hits)
        self.cost = _STEP_NANOSECONDS * contract.spot.size * (self.closes - self.opens)

    def advance(self, paths: DiffusionPaths, start: int, end: int, state: Matrix) -> Array:
        """Update the state between two nodes, and return the discounted payment for a hit in between."""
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
                paid += self.paid_at_hit(paths, steps, alive)
            untouched[:] = self.drawn(paths, steps, alive[-1]) if self.draws_hits else alive[-1]
        return self.amount * paid

    @property
    def has_adjoint(self) -> bool:
        """Return whether the monitoring window ends on a Brownian bridge.

        Nothing would smooth a hit caused by a dividend's drop at its end.
        """
        return self.opens < self.closes and self.lengths[self.closes - 1] > 0

    def adjoint(self, nodes: Indices, adjoint: Adjoint) -> "WatchAdjoint":
        return WatchAdjoint(self, nodes, adjoint)

    def paid_at_hit(self, paths: DiffusionPaths, steps: slice, alive: Matrix) -> Vector:
        """Return the value of one unit paid at a hit in these steps, given the survival probabilities."""
        in_each_step = self.corridor.paid_at_hit(paths.bridges.of_steps(steps))
        return (alive[:-1] * in_each_step * paths.discounts[steps.start + 1 : steps.stop + 1]).sum(axis=0)

    def drawn(self, paths: DiffusionPaths, steps: slice, probability: Vector) -> Vector:
        """Return 1 where no hit is drawn and 0 elsewhere, given the `probability` of no hit.

        The draw is the weighted sum of the product's own draws, which is the same on a coarser time grid.
        """
        weights = np.sqrt(self.lengths[paths.steps][steps]) + 1e-100
        draw = weights @ paths.draws[steps, paths.model.assets] / np.linalg.norm(weights)
        return np.where(cdf(draw) < probability, 1.0, 0.0)


class WatchAdjoint:
    """The watch on one block of taped paths, up to each of a script's dates."""

    def __init__(self, watcher: Watcher, nodes: Indices, adjoint: Adjoint) -> None:
        self.watcher, self.adjoint, self.steps = watcher, adjoint, slice(watcher.opens, watcher.closes)
        self.probabilities = watcher.corridor.survival(adjoint.taped, self.steps)
        self.rows = np.clip(nodes, watcher.opens, watcher.closes) - watcher.opens  # the steps watched by then

    @cached_property
    def _alive(self) -> Matrix:
        return still_alive(self.probabilities, self.watcher.untouched_today)

    @cached_property
    def _periods(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise([0, *self.rows.tolist()])]

    @cached_property
    def _by_period(self) -> list[Vector]:
        """Return, for each date, the probability of no hit since the date before."""
        return [alive_at_the_end(self.probabilities[period]) for period in self._periods]

    @cached_property
    def outcomes(self) -> Matrix:
        """Return 1 where no hit was drawn since the date before, and 0 elsewhere, [date, path]."""
        watcher, outcomes = self.watcher, np.ones((self.rows.size, self.adjoint.paths.count))
        for outcome, period, probability in zip(outcomes, self._periods, self._by_period, strict=True):
            if period.start < period.stop:
                steps = slice(watcher.opens + period.start, watcher.opens + period.stop)
                outcome[:] = watcher.drawn(
                    cast(DiffusionPaths, self.adjoint.paths), steps, value_of(probability)
                )
        return outcomes

    def untouched_after(self, outcomes: Matrix) -> Matrix:
        return self.watcher.untouched_today * np.cumprod(outcomes, axis=0)

    @cached_property
    def untouched(self) -> Matrix:
        """Return the script's variable `untouched` on each date, [date, path]."""
        if self.watcher.draws_hits:
            return self.untouched_after(self.outcomes)
        return value_of(self._alive)[self.rows]

    @property
    def in_doubt(self) -> Array:
        """Return whether a drawn hit might have been the first, and might not have come, [date, path]."""
        probabilities = np.array([value_of(probability) for probability in self._by_period])
        before = np.vstack(
            [np.full(probabilities.shape[1], self.watcher.untouched_today), self.untouched[:-1]]
        )
        return before * probabilities * (1 - probabilities) > _NO_DOUBT

    def pull_back_drawn(self, jumps: Matrix) -> None:
        """Seed the probability of no hit with `jumps`: each date's value with no hit less that with one."""
        worth = functools.reduce(np.add, map(np.multiply, jumps, self._by_period))
        self.adjoint.seed(worth, np.ones(jumps.shape[1]))

    def pull_back(self, seeds: Matrix, weights: Vector) -> None:
        """Pull back seeds x `untouched`, and weights x any payment at a hit, where hits are not drawn."""
        watcher, by_node = self.watcher, np.zeros(self._alive.shape)
        np.add.at(by_node, self.rows, seeds)
        worth = (by_node * self._alive).sum(axis=0)
        if watcher.amount:
            worth = worth + watcher.amount * weights * watcher.paid_at_hit(
                self.adjoint.taped, self.steps, self._alive
            )
        self.adjoint.seed(worth, np.ones(weights.size))
