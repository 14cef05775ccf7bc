"""What surrounds a script's code in a sweep: its discounting, its watch, and any right to stop.

The dates on which a right is used are held still, which is right to first order for a policy that is nearly
the best. Across a jump that the script remembers, the policy decides afresh (flips.py).
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from quietpath.models.adjoint import Adjoint
from quietpath.models.model import Model
from quietpath.models.paths import Paths
from quietpath.numerics.arrays import Array, Indices, Matrix, Vector
from quietpath.products.product import Stopping
from quietpath.products.script.adjoint.sweep import Pages, ScriptSweep
from quietpath.products.script.schedule import Schedule
from quietpath.products.script.watcher import WatchAdjoint, Watcher

# That change has about the narrower ones' noise whatever k is, so a larger k makes a quieter check. But it
# overstates a bias of second order k + 1 times.
_TIMES_THE_BIAS = 3.0  # that widened call spreads have
_NEVER = np.array([np.iinfo(np.int64).max])  # the end of all paths, if none is stopped


class ScriptAdjoint:
    def __init__(self, schedule: Schedule, watcher: Watcher | None, model: Model, integrates: bool) -> None:
        self.schedule, self.watcher, self.contract = schedule, watcher, schedule.contract
        self.sweep = ScriptSweep(self.contract, schedule.nodes, model, integrates)

    def pull_back(self, weights: Vector, adjoint: Adjoint, stopping: Stopping | None = None) -> None:
        """Seed the adjoints with the derivatives of weights x the payoff.

        With no `stopping`, no right is ever exercised.
        """
        stopping = stopping or Stopping(_NEVER, lambda *_: _NEVER)
        if not adjoint.gradient.checks_call_spreads:
            self._pull_back(weights, False, adjoint, stopping)
            return
        share = weights / (_TIMES_THE_BIAS - 1)
        self._pull_back(share, True, adjoint, stopping)
        self._pull_back(-share, False, adjoint, stopping)

    def _pull_back(self, weights: Vector, widened: bool, adjoint: Adjoint, stopping: Stopping) -> None:
        schedule, contract, paths = self.schedule, self.contract, adjoint.paths
        watch = self.watcher.adjoint(schedule.nodes, adjoint) if self.watcher else None
        pages = self.sweep.forwards(adjoint, watch.untouched if watch else None, widened)

        dates, places = self._places
        discounts = self._discounts(paths)
        if self.sweep.flips:
            self._seed_jumps(pages, discounts, weights, stopping, paths, watch)
        is_made = self._is_made(stopping.ends)
        payments, watched_bar = self.sweep.backwards(
            pages, (dates, places), discounts * is_made * weights, adjoint
        )
        own = contract.payment_dates.size
        schedule.pull_back(payments[:own], adjoint)
        adjoint.pay(schedule.nodes[dates[own:]], payments[own:])
        if watch and not watch.watcher.draws_hits:
            watch.pull_back(watched_bar, weights)

    @cached_property
    def _right_dates(self) -> Indices:
        return np.flatnonzero(np.isin(self.schedule.nodes, self.schedule.right_nodes))

    @cached_property
    def _places(self) -> tuple[Indices, Indices]:
        """Return the date of each payment and then of each right's gain, and its place among that date's."""
        dates, firsts, rights = self.contract.payment_dates, self.schedule.first_payments, self._right_dates
        return np.append(dates, rights), np.append(
            np.arange(dates.size) - firsts[dates], np.diff(firsts)[rights]
        )

    def _discounts(self, paths: Paths) -> Matrix:
        """Return what one unit of each payment and right's gain is worth today, [payment or right, path]."""
        schedule = self.schedule
        has_a_time = np.outer(~np.isnan(self.contract.payment_times), np.ones(paths.discounts.shape[1]))
        of_payments = schedule.discounted(has_a_time, paths, range(schedule.nodes.size))
        return np.vstack([of_payments, paths.discounts[schedule.right_nodes]])

    def _is_made(self, ends: Array) -> Array:
        """Return whether each payment and right's gain is paid, on the paths that end at these nodes."""
        schedule = self.schedule
        return np.vstack(
            [schedule.nodes[self.contract.payment_dates, None] <= ends, schedule.right_nodes[:, None] == ends]
        )

    def _seed_jumps(
        self,
        pages: Pages,
        discounts: Matrix,
        weights: Vector,
        stopping: Stopping,
        paths: Paths,
        watch: WatchAdjoint | None,
    ) -> None:
        """Replace each comparison's side on the tape by weights x the value's jump across it.

        A drawn hit is flipped in the same way, and its jump seeds the probability that it was drawn with.
        """
        sweep, nodes, rows = self.sweep, self.schedule.nodes, self.sweep.payment_rows(self._places)
        discounts, log_spot = np.broadcast_to(discounts, (len(discounts), paths.count)), paths.log_spot[nodes]
        values = np.sum(pages.pages[rows] * discounts * self._is_made(stopping.ends), axis=0)
        has_not_ended = nodes[:, None] <= stopping.ends

        def lost_by_flip(
            own: Indices, flips: tuple[Indices, Indices] | None, untouched: Matrix | None
        ) -> Vector:
            flipped = sweep.flipped(pages, log_spot.take(own, axis=2), flips, untouched)
            states = {nodes[date]: sweep.state_after(flipped, date) for date in self._right_dates}
            is_made = self._is_made(stopping.ends_given(own, states))
            return weights[own] * (values[own] - np.sum(flipped[rows] * discounts[:, own] * is_made, axis=0))

        sides = sweep.comparison_rows(pages)
        sides *= has_not_ended[:, None]
        for dates, places, own in _in_blocks(np.nonzero(sides), paths.count):
            untouched = watch.untouched[:, own] if watch else None
            sides[dates, places, own] *= lost_by_flip(own, (dates, places), untouched)

        if watch and watch.watcher.draws_hits:
            jumps = np.zeros(watch.outcomes.shape)
            for dates, own in _in_blocks(np.nonzero(watch.in_doubt & has_not_ended), paths.count):
                outcomes, drawn = watch.outcomes[:, own], watch.outcomes[dates, own]
                outcomes[dates, np.arange(own.size)] = 1 - drawn
                jumps[dates, own] = (2 * drawn - 1) * lost_by_flip(own, None, watch.untouched_after(outcomes))
            watch.pull_back_drawn(jumps)


def _in_blocks(indices: tuple[Array, ...], size: int) -> Iterator[list[Array]]:
    for first in range(0, indices[0].size, size):
        yield [each[first : first + size] for each in indices]
