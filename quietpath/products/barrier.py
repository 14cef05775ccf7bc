"""Knock-in and knock-out options with rebates, watched on dates or continuously."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from quietpath.api.products.barrier import Barrier
from quietpath.api.traits import ProductTrait
from quietpath.models.adjoint import Adjoint, TermArrays
from quietpath.models.model import Model
from quietpath.models.paths import Paths
from quietpath.numerics.arrays import Array, Indices, Matrix, Vector
from quietpath.planning.implementations import implements
from quietpath.planning.timeline import Timeline
from quietpath.products.brownian_bridge import growth_after_crossing, uncrossed
from quietpath.products.hits import alive_at_the_end, first_hits, short_of_barrier
from quietpath.products.jumps import DatedLevel
from quietpath.products.observables import Fixed, Geometric
from quietpath.products.option import Option, one_asset_controls
from quietpath.products.product import Flows, Ledger, Product

_UNWATCHED = 10.0  # the margin, in logs, of a path that the barrier never looks at


@dataclass(frozen=True, eq=False, kw_only=True)
class BarrierOption(Option):
    """Its state is the probability, given the path's nodes so far, that the barrier has not been hit."""

    barrier: float
    side: float  # +1 if the barrier is above
    knocks_in: bool
    rebate: float
    watched: Array  # whether each step ends on a monitoring date
    bridged: bool  # whether it is watched between the nodes too
    times: Vector  # at which each step ends

    @property
    def initial_state(self) -> Vector:
        return np.ones(1)

    def flows(self, paths: Paths, nodes: range, state: Matrix) -> Flows:
        probabilities, due, values = self.survival(paths), list[int](), []
        if self.pays_at_hit:
            hits, alive = first_hits(probabilities, state[0])
            due += paths.nodes[1:]
            values.append(self.rebates(paths, hits))
        else:
            alive = alive_at_the_end(probabilities, state[0])
        if self.maturity in nodes:
            due.append(self.maturity)
            values.append(self._at_maturity(paths, alive)[None])
        if not values:
            return Flows.none(alive[None])
        return Flows(np.array(due), np.concatenate(values), alive[None])

    def payoff(self, paths: Paths) -> Vector:
        return Product.payoff(self, paths)

    @cached_property
    def _paying_steps(self) -> Indices:
        return np.union1d(np.flatnonzero(self.watched), self.times.size - 1)

    @property
    def ledger_times(self) -> Vector:
        has_several = self.pays_at_hit and not self.bridged and self._paying_steps.size > 1
        return self.times[self._paying_steps] if has_several else self.times[:0]

    def ledger(self, paths: Paths, ends: Indices | None = None) -> Ledger:
        hits, alive = first_hits(self.survival(paths))
        values = self.rebates(paths, hits)
        values[-1] += self._at_maturity(paths, alive)
        return Ledger(values[self._paying_steps], hits[self._paying_steps])

    def _at_maturity(self, paths: Paths, alive: Vector) -> Vector:
        if self.knocks_in:
            return (1 - alive) * self.unconditional(paths) + alive * self.rebate * paths.discount
        return alive * self.unconditional(paths)

    def unconditional(self, paths: Paths) -> Vector:
        """Return the discounted payoff as if there were no barrier."""
        spot = self.underlying.at(paths.log_spot[-1])
        return paths.discount * self.amount(self.sign * (spot - self.strike.known))

    def rebates(self, paths: Paths, hits: Matrix) -> Matrix:
        """Return the discounted rebate that a knock-out pays in each step."""
        discounts = paths.discounts[1:]
        if self.bridged:
            discounts = discounts * growth_after_crossing(paths, self.log_barrier, self.side)
        return self.rebate * hits * discounts

    @property
    def is_flat_where_it_pays_nothing(self) -> bool:  # type: ignore[override]
        """Return whether the adjoint is zero on paths that pay nothing.

        With a rebate or a knock-in it is not: a path near the barrier nearly had the rebate, or nearly
        knocked in.
        """
        return not (self.knocks_in or self.rebate)

    def missed_payoff(self, model: Model) -> float:
        """Return a generous size for a payoff too rare to be sampled.

        The rare path may be deep in the money, near the barrier or near the forward.
        """
        spots = np.exp([self.log_barrier, *model.log_forward_range()])
        intrinsic = self.amount(self.sign * (spots - self.strike.known)).max()
        return super().missed_payoff(model) + float(intrinsic) + self.rebate

    def has_adjoint(self, model: Model) -> bool:
        """Return False for a continuous barrier with a dividend at expiry, which has no adjoint.

        That dividend can take a path across the barrier, with no later Brownian bridge to smooth the hit.
        """
        return not (self.bridged and model.lengths[-1] == 0)

    @cached_property
    def _level(self) -> DatedLevel:
        return DatedLevel(self.log_barrier, self.side, self.watched)

    def terms(self, model: Model) -> TermArrays:
        return {} if self.bridged else self._level.terms(model)

    def pull_back(self, weights: Vector, adjoint: Adjoint) -> None:
        paths = adjoint.taped
        if self.knocks_in:
            adjoint.seed(self.unconditional(paths), weights)
        if self.bridged:
            adjoint.seed(self.by_survival(paths, self.survival(paths)), weights)
        else:
            self._level.pull_back(self.by_survival, weights, adjoint)

    def by_survival(self, paths: Paths, probabilities: Matrix) -> Vector:
        """Return what the survival probabilities decide: a knock-out, or a knock-in less a vanilla."""
        if self.knocks_in:
            return alive_at_the_end(probabilities) * (
                self.rebate * paths.discount - self.unconditional(paths)
            )
        if not self.rebate:
            return alive_at_the_end(probabilities) * self.unconditional(paths)
        hits, alive = first_hits(probabilities)
        return alive * self.unconditional(paths) + self.rebates(paths, hits).sum(axis=0)

    @property
    def cannot_pay(self) -> bool:
        if self.rebate:
            return False
        beyond = self.side * (self.strike.known - self.barrier)  # how far the strike is past the barrier
        if self.knocks_in:
            pays_only_short_of_it = self.sign != self.side and beyond <= 0
            only_at_expiry = not (self.bridged or self.watched[:-1].any())
            return super().cannot_pay or not self.watched.any() or (only_at_expiry and pays_only_short_of_it)
        pays_only_beyond = self.sign == self.side and beyond >= 0
        return super().cannot_pay or (pays_only_beyond and bool(self.watched[-1:].any()))

    @cached_property
    def log_barrier(self) -> float:
        return float(np.log(self.barrier))

    @property
    def pays_at_hit(self) -> bool:
        return self.rebate > 0 and not self.knocks_in

    @property
    def bridge_draws(self) -> int:  # type: ignore[override]
        return int(self.bridged and self.pays_at_hit)

    @property
    def nodes_read(self) -> Indices | None:
        return None if self.bridged else np.arange(self.maturity + 1)

    def margins(self, paths: Paths) -> Matrix:
        """Return the log distance to the barrier at the end of each step, positive if short of it."""
        return self.side * (self.log_barrier - paths.log_spot[1:, 0])

    def survival(self, paths: Paths) -> Matrix:
        """Return the probability of no hit in each step, given the path's nodes."""
        probabilities = short_of_barrier(
            paths.log_spot, self.watched[paths.steps], self.log_barrier, self.side
        )
        return (
            probabilities * uncrossed(paths, self.log_barrier, self.side) if self.bridged else probabilities
        )

    def moneyness(self, paths: Paths) -> Vector:
        """Return the lesser of the strike's and the barrier's moneyness, since both must allow a payoff."""
        closest = self.margins(paths).min(axis=0, where=self.watched[:, None], initial=_UNWATCHED)
        by_barrier = self.barrier * (-closest if self.knocks_in else closest)
        return np.minimum(super().moneyness(paths), by_barrier)


@dataclass(frozen=True, eq=False)
class Rebate(Product):
    """What is left of an option that is knocked out today."""

    amount: float

    def flows(self, paths: Paths, nodes: range, state: Matrix) -> Flows:
        return Flows.one(0, np.full(paths.count, self.amount), state) if 0 in nodes else Flows.none(state)

    def settled(self, model: Model) -> bool:
        return True

    def horizon(self, maturity: int) -> int:
        return 0


@implements(Barrier)
def barrier(spec: Barrier, timeline: Timeline, scale: float) -> Product:
    maturity, strike, rebate = timeline.steps, spec.strike / scale, spec.rebate / scale
    controls = one_asset_controls(maturity, strike, spec.sign)
    terms = Geometric.spot_at(maturity), Fixed(strike), spec.sign, maturity, controls
    if timeline.case.has(ProductTrait.BREACHED):
        return Option(*terms) if spec.knock == "in" else Rebate(0.0 if spec.breached else rebate)
    return BarrierOption(
        *terms,
        kinks=(np.log(spec.barrier / scale),) if spec.watches_continuously else (),
        barrier=spec.barrier / scale,
        side=spec.side,
        knocks_in=spec.knock == "in",
        rebate=rebate,
        watched=np.isin(np.arange(1, maturity + 1), timeline.observed),
        bridged=spec.watches_continuously,
        times=timeline.times[1:],
    )
