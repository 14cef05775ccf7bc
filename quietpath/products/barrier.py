"""Knock-in and knock-out options with rebates, watched on dates or continuously."""

from dataclasses import dataclass

import numpy as np

from quietpath.models.base import Model, Paths
from quietpath.numerics.arrays import Array, Matrix, Vector
from quietpath.numerics.jit import kernel
from quietpath.products.base import Option, one_asset_relatives
from quietpath.products.bridge import discount_within_step, keep_uncrossed
from quietpath.products.levels import Fixed, Geometric
from quietpath.spec.products import Barrier
from quietpath.spec.timeline import Timeline


@kernel
def _compound(chances: Matrix, alive: Vector) -> None:
    """Turns each step's chance of surviving into the chance of being hit in just that step."""
    for step in range(len(chances)):
        row = chances[step]
        for p in range(alive.size):
            survived = alive[p] * row[p]
            row[p], alive[p] = alive[p] - survived, survived


def first_hits(chances: Matrix) -> tuple[Matrix, Vector]:
    """The chance of a first hit in each step, and of none. Overwrites `chances`."""
    alive = np.ones(chances.shape[1])
    _compound(chances, alive)
    return chances, alive


@dataclass(frozen=True, eq=False, kw_only=True)
class Knock(Option):
    log_barrier: float
    side: float  # +1 if the barrier is above
    knocks_in: bool
    rebate: float
    watched: Array  # whether each step ends on a monitoring date
    bridged: bool

    continuous = False

    @property
    def extra_factors(self) -> int:
        return int(self.bridged and self.pays_at_hit)

    @property
    def pays_at_hit(self) -> bool:
        return self.rebate > 0 and not self.knocks_in

    def margins(self, paths: Paths) -> Matrix:
        """How far short of the barrier each step ends, in logs."""
        return self.side * (self.log_barrier - paths.log_spot[1:, 0])

    def survival(self, paths: Paths) -> Matrix:
        """The chance of no hit in each step, given the path's nodes."""
        chances = np.where((self.margins(paths) > 0) | ~self.watched[:, None], 1.0, 0.0)
        if self.bridged:
            keep_uncrossed(paths, self.log_barrier, self.side, chances)
        return chances

    def unconditional(self, paths: Paths) -> Vector:
        """The payoff were there no barrier."""
        return paths.discount * np.maximum(super().moneyness(paths), 0.0)

    def rebate_at_hit(self, paths: Paths, hits: Matrix) -> Vector:
        discounts = paths.discounts[1:]
        if self.bridged:
            discounts = paths.discounts[:-1] * discount_within_step(paths, self.log_barrier)
        return self.rebate * np.sum(hits * discounts, axis=0)

    def payoff(self, paths: Paths) -> Vector:
        hits, alive = first_hits(self.survival(paths))
        if self.knocks_in:
            return (1 - alive) * self.unconditional(paths) + alive * self.rebate * paths.discount
        return alive * self.unconditional(paths) + (self.rebate_at_hit(paths, hits) if self.rebate else 0.0)

    def moneyness(self, paths: Paths) -> Vector:
        margin = self.margins(paths).min(axis=0, where=self.watched[:, None], initial=10.0)
        return np.minimum(
            super().moneyness(paths), np.exp(self.log_barrier) * (-margin if self.knocks_in else margin)
        )


@dataclass(frozen=True, eq=False)
class Rebate(Option):
    """What is left of an option that is knocked out today."""

    def payoff(self, paths: Paths) -> Vector:
        return self.level.on(paths)

    def settled(self, model: Model) -> bool:
        return True


def barrier(spec: Barrier, timeline: Timeline, scale: float) -> Option:
    side, strike = 1.0 if spec.direction == "up" else -1.0, spec.strike / scale
    relatives = one_asset_relatives(timeline.steps, strike, spec.sign)
    terms = Geometric.spot_at(timeline.steps), Fixed(strike), spec.sign, relatives
    if side * (timeline.market.spot[0] - spec.barrier) >= 0:
        return (
            Option(*terms)
            if spec.knock == "in"
            else Rebate(Fixed(spec.rebate / scale), Fixed(0.0), 1.0, relatives)
        )
    log_barrier = np.log(spec.barrier / scale)
    return Knock(
        *terms,
        kinks=(log_barrier,),
        log_barrier=log_barrier,
        side=side,
        knocks_in=spec.knock == "in",
        rebate=spec.rebate / scale,
        watched=np.isin(np.arange(1, timeline.steps + 1), timeline.observed),
        bridged=timeline.continuous,
    )
