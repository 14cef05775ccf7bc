"""A scripted contract as a product. Its state is the script's: whether it is alive, what stopping would gain,
and its variables.

An issuer who may stop minimises what is paid. That is a holder's problem on the opposite flows, so those are
what is simulated, and the report turns them back.
"""

import functools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from quietpath.api.errors import InvalidRequestError
from quietpath.api.script.contract import UNTOUCHED, Contract, bad_payment_time
from quietpath.api.script.programs import ALIVE_ROW, GAIN_ROW, Logic
from quietpath.api.script.statements import NO_RIGHT
from quietpath.api.traits import ModelTrait
from quietpath.models.diffusion import DiffusionPaths
from quietpath.models.model import Model
from quietpath.models.paths import Paths
from quietpath.numerics.arrays import Array, Indices, Matrix, Vector
from quietpath.numerics.normal import cdf
from quietpath.numerics.philox import Stream, normals
from quietpath.planning.timeline import Timeline
from quietpath.products.barrier import first_hits
from quietpath.products.product import Exercisable, Flows, Ledger
from quietpath.products.script.assembly import Listing, assemble
from quietpath.products.script.corridor import Corridor
from quietpath.products.script.machine import Machine

_OPERATION_NANOSECONDS, _WATCH_NANOSECONDS = 0.4, 8.0  # counted; the second for a step and an asset
_PILOT_PATHS, _PILOT_DRAWS = 1024, 1 << 18
_PILOT_STRETCH = 2.0  # of the draws, so that a pilot sees rare payments too
_LEAST_ROOM = 1e-5  # a narrower bump would be lost in rounding
_ROOM_NEAR_A_FAULT = 1e-3
_FAR = 1e200  # stands in for NO_RIGHT where two states are subtracted


@functools.lru_cache(4)
def _listings(logic: Logic) -> tuple[list[Listing], list[Listing]]:
    """For each program: what it pays and remembers; and the slope and intercept of each threshold."""
    rows = {entry: row for row, entry in enumerate(logic.state)}
    return (
        [
            assemble([p.amount for p in each.payments], rows, each.updates, each.checks)
            for each in logic.programs
        ],
        [
            assemble([part for line in each.thresholds.lines for part in line], rows)
            for each in logic.programs
        ],
    )


@dataclass(frozen=True)
class _Sizes:
    usual: float  # of a payoff that is not zero
    cancelling: float  # how much of the gains and the losses cancel in the price


class Scripted(Exercisable):
    def __init__(self, contract: Contract, timeline: Timeline) -> None:
        self.contract, self.nodes, self.grid = contract, timeline.dated, timeline.times
        self.orientation, self.watch = contract.logic.side or 1, contract.watch
        self.machine, self.thresholds = (
            Machine(each, contract.program_of, contract.clock, contract.spot)
            for each in _listings(contract.logic)
        )
        self.right_nodes = self.nodes[contract.dates_where(lambda program: program.has_right)]
        self.first_payments = np.searchsorted(contract.payment_dates, np.arange(self.nodes.size + 1))
        self.numbers_held = contract.numbers_held
        self.cost = _OPERATION_NANOSECONDS * contract.operations
        self._sizes: dict[Model, _Sizes] = {}
        if self.watch:
            self.corridor = Corridor(self.watch)
            self.untouched_row = list(contract.logic.state).index((UNTOUCHED, 0))
            edges = np.searchsorted(contract.times, [self.watch.start, self.watch.end], "right") - 1
            self.opens, self.closes = self.nodes[edges]
            self.bridge_draws = int(bool(self.watch.paid_at_hit or contract.logic.side))
            self.cost += _WATCH_NANOSECONDS * contract.spot.size * (self.closes - self.opens)

    @cached_property
    def initial_state(self) -> Vector:
        return np.array(list(self.contract.logic.state.values()))

    def dates_at(self, nodes: range) -> range:
        return range(*np.searchsorted(self.nodes, [nodes.start, nodes.stop]))

    def flows(self, paths: Paths, nodes: range, state: Matrix) -> Flows:
        """`nodes` may end before the paths do."""
        dates, state = self.dates_at(nodes), state.copy()
        due = self.nodes[self.contract.payment_dates[self._payments(dates)]]
        if not self.watch:
            return Flows(due, self._run(paths, dates, state), state)

        assert isinstance(paths, DiffusionPaths)
        values, at_hit, reached = [], np.zeros(paths.count), max(nodes.start - 1, paths.first)
        for date in dates:
            at_hit += self._watch(paths, reached, self.nodes[date], state)
            values.append(self._run(paths, range(date, date + 1), state))
            reached = self.nodes[date]
        at_hit += self._watch(paths, reached, nodes.stop - 1, state)
        return Flows(np.append(due, nodes.stop - 1), np.vstack([*values, at_hit]), state)

    def _payments(self, dates: range) -> slice:
        return slice(self.first_payments[dates.start], self.first_payments[dates.stop])

    def _run(self, paths: Paths, dates: range, state: Matrix) -> Matrix:
        own = slice(dates.start, dates.stop)
        amounts = self.machine.run(own, paths.log_spot, self.nodes[own] - paths.first, state)
        return self.discounted(amounts, paths, dates)

    def discounted(self, amounts: Array, paths: Paths, dates: range) -> Matrix:
        """The payments that are fixed on these dates, in the money of the paths' first node."""
        contract, own = self.contract, self._payments(dates)
        fixed, due = contract.payment_dates[own], contract.payment_times[own]
        for row in np.flatnonzero(np.isnan(due)):
            if amounts[row].any():
                place = own.start + row - self.first_payments[fixed[row]]
                raise bad_payment_time(
                    contract.program(fixed[row]).payments[place], contract.times[fixed[row]]
                )
        positions = self.nodes[fixed] - paths.first
        amounts *= self.orientation * paths.discounts[positions]
        if (later := np.flatnonzero(due > contract.times[fixed])).size:
            factors = None if paths.factors is None else paths.factors[positions[later]]
            amounts[later] *= np.exp(
                -paths.model.interest_ahead(contract.times[fixed[later]], due[later], factors)
            )
        return amounts

    def _watch(self, paths: DiffusionPaths, start: int, end: int, state: Matrix) -> Array:
        """Updates `untouched` between two nodes. Returns what is paid for a hit in between."""
        assert self.watch
        untouched, paid = state[self.untouched_row], np.zeros(paths.count)
        if start < self.opens == end:  # a path that is beyond a barrier as the window opens has hit it
            log_spot = paths.log_spot[end - paths.first, 0]
            is_inside = (self.corridor.lower < log_spot) & (log_spot < self.corridor.upper)
            paid += untouched * ~is_inside * paths.discounts[end - paths.first]
            untouched *= is_inside
        steps = slice(max(start, self.opens) - paths.first, min(end, self.closes) - paths.first)
        if steps.start < steps.stop:
            hits, left = first_hits(self.corridor.survival(paths, steps), untouched)
            if self.watch.paid_at_hit:
                alive_before = left + np.cumsum(hits[::-1], axis=0)[::-1]
                discounts = paths.discounts[steps.start + 1 : steps.stop + 1]
                paid += np.sum(alive_before * self.corridor.paid_at_hit(paths, steps) * discounts, axis=0)
            untouched[:] = self._drawn(paths, steps, left) if self.contract.logic.side else left
        paid *= self.watch.paid_at_hit
        return paid

    def _drawn(self, paths: Paths, steps: slice, chance: Vector) -> Vector:
        """Whoever may stop knows whether there has been a hit, and not just its chance. So it is drawn, with
        the sum of the product's own draws, which is the same on a coarser time grid."""
        weights = np.sqrt(np.diff(self.grid)[paths.steps][steps]) + 1e-100
        draw = weights @ paths.draws[steps, self.contract.spot.size] / np.linalg.norm(weights)
        return np.where(cdf(draw) < chance, 1.0, 0.0)

    def payoff(self, paths: Paths) -> Vector:
        """If nobody stops it."""
        return self.flows(paths, paths.nodes, self.initial_states(paths.count)).total

    def exercise_value(self, node: int, log_spot: Matrix, state: Matrix) -> Vector:
        return state[GAIN_ROW] if node in self.right_nodes else np.full(state.shape[1], NO_RIGHT)

    @cached_property
    def ledger_times(self) -> Vector:
        contract = self.contract
        paying = np.union1d(contract.payment_times, contract.times[np.isin(self.nodes, self.right_nodes)])
        paying = paying[~np.isnan(paying)]
        stopping = contract.times[contract.dates_where(lambda program: program.may_stop)]
        return np.union1d(paying, stopping) if paying.size > 1 else paying[:0]

    def ledger(self, paths: Paths, ends: Indices | None = None) -> Ledger:
        state, reached = self.initial_states(paths.count), 0
        values, stops = np.zeros((2, self.ledger_times.size, paths.count))
        goes_on = np.ones(paths.count, bool)
        for node, time in self._may_end.items():
            nodes, was_alive = range(reached, node + 1), goes_on * state[ALIVE_ROW]
            flows = self.flows(paths, nodes, state)
            self.enter(values, self.dates_at(nodes), goes_on * flows.values)
            state, reached, row = flows.state, node + 1, self.ledger_row(time)
            if ends is not None and node in self.right_nodes:
                gain = state[GAIN_ROW]
                is_stopped = (ends == node) & (gain > (0 if node == paths.nodes[-1] else NO_RIGHT))
                values[row] += np.where(is_stopped, gain, 0.0) * paths.discounts[node]
                goes_on &= ~is_stopped
            stops[row] += was_alive - goes_on * state[ALIVE_ROW]
        return Ledger(values, stops)

    def enter(self, values: Matrix, dates: range, payments: Matrix) -> None:
        """Adds the payments that are fixed on these dates to a ledger's values."""
        for due, payment in zip(self.contract.payment_times[self._payments(dates)], payments, strict=False):
            values[self.ledger_row(due)] += payment

    @cached_property
    def _may_end(self) -> dict[int, float]:
        """The nodes at which the contract may, in order, and their times."""
        dates = [*self.contract.dates_where(lambda program: program.may_stop or program.has_right), -1]
        return dict(zip(self.nodes[dates].tolist(), self.contract.times[dates].tolist(), strict=True))

    def ledger_row(self, time: float) -> int:
        """A time that it does not have brings only zeros, so any row will do."""
        return min(int(np.searchsorted(self.ledger_times, time)), self.ledger_times.size - 1)

    def settled(self, model: Model) -> bool:
        is_random = self.watch or self.nodes[self.contract.reads_spots].any()
        pays_later = (
            np.any(self.ledger_times > 0) or np.any(self.contract.payment_times > 0) or self.right_nodes.any()
        )
        return not is_random and (model.has(ModelTrait.DETERMINISTIC_RATES) or not pays_later)

    def room(self, model: Model) -> float:
        try:
            room = super().room(model) if self.nodes[0] == 0 else np.inf
        except InvalidRequestError:  # today's code fails at some spot that was only being tried
            room = _ROOM_NEAR_A_FAULT
        if self.watch and self.opens == 0:
            room = min(room, self.corridor.room(model.log_spot))
        return max(room, _LEAST_ROOM)

    def _after_today(self, model: Model, start: Matrix) -> Matrix:
        return np.nan_to_num(super()._after_today(model, start), neginf=-_FAR)

    def horizon(self, maturity: int) -> int:
        """Between its first date, which makes the value bend most, and its last, where most of it lies."""
        looks = self.nodes if self.watch else self.nodes[self.contract.reads_spots]
        times = self.grid[looks[looks > 0]]
        if not times.size:
            return maturity
        return min(int(np.searchsorted(self.grid, np.sqrt(times[0] * times[-1]))), maturity)

    def usual_payoff(self, model: Model) -> float:
        return self._sized(model).usual

    def least_size(self, model: Model) -> float:
        return self._sized(model).usual

    def cancelling(self, model: Model) -> float:
        return self._sized(model).cancelling

    def _sized(self, model: Model) -> _Sizes:
        """Nothing in a script says how large its payments are, so a few fixed paths are asked."""
        if model not in self._sizes:
            rows = model.layout.size + self.bridge_draws
            count = int(
                np.clip(_PILOT_DRAWS // max(self.grid.size * rows, self.numbers_held), 32, _PILOT_PATHS)
            )
            draws = normals(0, Stream.PILOT, np.arange(count), (self.grid.size - 1) * rows).reshape(
                -1, rows, count
            )
            payoffs = self._rough_payoffs(model.simulate(draws))
            cancelling = 2 * min(np.maximum(payoffs, 0).mean(), np.maximum(-payoffs, 0).mean())
            if not payoffs.any():
                payoffs = self._rough_payoffs(model.simulate(_PILOT_STRETCH * draws))
            self._sizes[model] = _Sizes(
                self.contract.size or _typical_size(payoffs) or super().usual_payoff(model), float(cancelling)
            )
        return self._sizes[model]

    def _rough_payoffs(self, paths: Paths) -> Vector:
        """As if any right were used at its last chance, wherever that gains something."""
        flows = self.flows(paths, paths.nodes, self.initial_states(paths.count))
        return flows.total + np.maximum(flows.state[GAIN_ROW], 0.0)


def _typical_size(payoffs: Vector) -> float:
    """Each counts by its own size, so that the many that are nearly zero do not."""
    total = np.abs(payoffs).sum()
    return float(np.sum((payoffs / total) ** 2) * total) if total else 0.0
