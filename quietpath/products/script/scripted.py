"""A scripted contract as a product. Its state is the script's: whether it is alive, what stopping would gain,
and its variables.

An issuer who may stop minimises what is paid. That is a holder's problem on the opposite flows, so those are
what is simulated, and the report turns them back.
"""

import functools
from dataclasses import replace
from functools import cached_property

import numpy as np

from quietpath.api.errors import InvalidRequestError
from quietpath.api.script.contract import Contract
from quietpath.api.script.programs import ALIVE_ROW, GAIN_ROW, Logic
from quietpath.api.script.statements import NO_RIGHT
from quietpath.api.traits import ModelTrait
from quietpath.graph.algebra import Algebra
from quietpath.graph.nodes import Op
from quietpath.models.adjoint import Adjoint, TermArrays
from quietpath.models.diffusion import DiffusionPaths
from quietpath.models.model import Model
from quietpath.models.paths import Paths
from quietpath.numerics.arrays import Array, Indices, Matrix, Vector
from quietpath.planning.moves import felt_inputs
from quietpath.planning.timeline import Timeline
from quietpath.products.product import LEAST_DISTANCE, Exercisable, Flows, Ledger, Stopping
from quietpath.products.script.adjoint.script_adjoint import ScriptAdjoint
from quietpath.products.script.logarithms import with_comparisons_in_logs
from quietpath.products.script.machine import Block, Code, Machine
from quietpath.products.script.schedule import Schedule
from quietpath.products.script.sizes import Sizes, pilot_sizes
from quietpath.products.script.watcher import Watcher

_OPERATION_NANOSECONDS = 0.4  # counted
_DISTANCE_NEAR_A_FAULT = 1e-3
# Measured on callable notes: where a policy sees a jump, a sweep has some eight times a bump's variance, and
# costs as much as bumping three inputs.
_MANY_INPUTS = 24
_FAR = 1e200  # stands in for NO_RIGHT where two states are subtracted


@functools.lru_cache(4)
def _code(logic: Logic) -> tuple[Code, Code, Code]:
    """Return what each program pays and remembers, with its checks and without; and its thresholds' lines."""
    rows = {entry: row for row, entry in enumerate(logic.state)}
    of_payments, of_thresholds = [], []
    for program in logic.programs:
        written = with_comparisons_in_logs(Algebra(), [*program.results, *program.checks])
        amounts = [written[payment.amount] for payment in program.payments]
        updates = {entry: written[node] for entry, node in program.updates.items()}
        checks = [written[check] for check in program.checks if written[check].op is Op.CHECK]
        of_payments.append(Block(amounts, updates, checks))
        of_thresholds.append(Block([part for line in program.thresholds.lines for part in line]))
    unchecked = [replace(each, checks=None) for each in of_payments]
    return Code(of_payments, rows), Code(unchecked, rows), Code(of_thresholds, rows)


class Scripted(Exercisable):
    def __init__(self, contract: Contract, timeline: Timeline) -> None:
        self.contract, self.nodes, self.grid = contract, timeline.dated, timeline.times
        self.schedule = Schedule(contract, self.nodes)
        self.orientation, self.right_nodes = self.schedule.orientation, self.schedule.right_nodes
        self.machine, self.unchecked, self.thresholds = (
            Machine(each, contract.program_of, contract.clock, contract.spot)
            for each in _code(contract.logic)
        )
        self.stop_dates = contract.dates_where(lambda program: program.may_stop)
        self.numbers_held = contract.numbers_held
        self.cost = _OPERATION_NANOSECONDS * contract.operations
        self._sizes: dict[Model, Sizes] = {}
        self._adjoints: dict[bool, ScriptAdjoint] = {}
        self.watcher = Watcher(contract.watch, contract, timeline) if contract.watch else None
        if self.watcher:
            self.bridge_draws = self.watcher.bridge_draws
            self.cost += self.watcher.cost

    @cached_property
    def initial_state(self) -> Vector:
        return np.array(list(self.contract.logic.state.values()))

    @property
    def nodes_read(self) -> Indices | None:
        return None if self.watcher else self.nodes

    def flows(self, paths: Paths, nodes: range, state: Matrix) -> Flows:
        """Run the events at `nodes`, which may end before the paths do."""
        dates, state = self.schedule.dates_at(nodes), state.copy()
        due = self.nodes[self.contract.payment_dates[self.schedule.payments(dates)]]
        if not self.watcher:
            return Flows(due, self._run(paths, dates, state), state)

        assert isinstance(paths, DiffusionPaths)
        values, at_hit, reached = [], np.zeros(paths.count), max(nodes.start - 1, paths.first)
        for date in dates:
            at_hit += self.watcher.advance(paths, reached, self.nodes[date], state)
            values.append(self._run(paths, range(date, date + 1), state))
            reached = self.nodes[date]
        at_hit += self.watcher.advance(paths, reached, nodes.stop - 1, state)
        return Flows(np.append(due, nodes.stop - 1), np.vstack([*values, at_hit]), state)

    def _run(self, paths: Paths, dates: range, state: Matrix) -> Matrix:
        own = slice(dates.start, dates.stop)
        amounts = self.machine.run(own, paths.log_spot, self.nodes[own] - paths.first, state)
        return self.schedule.discounted(amounts, paths, dates)

    def payoff(self, paths: Paths) -> Vector:
        """Return the discounted payoff if nobody exercises a right to stop."""
        return self.flows(paths, paths.nodes, self.initial_states(paths.count)).total

    def adjoint(self, model: Model, integrates: bool = False) -> ScriptAdjoint:
        """Return the script's cached adjoint. Its call spreads are sized under the first model that asks."""
        if integrates not in self._adjoints:
            self._adjoints[integrates] = ScriptAdjoint(self.schedule, self.watcher, model, integrates)
        return self._adjoints[integrates]

    def has_adjoint(self, model: Model) -> bool:
        """Return whether an adjoint sweep is possible, and better than bumping.

        A call spread that must be very narrow is so noisy that a few Greeks are better bumped.
        """
        sweep = self.adjoint(model).sweep
        if self.watcher and not self.watcher.has_adjoint:
            return False
        is_noisy = sweep.flips and not (self.watcher and self.watcher.draws_hits)  # bumps of those are worse
        request = model.case.request
        if not request.has_many_risks:
            return not (sweep.mixing.bent or is_noisy) and sweep.is_possible
        inputs = len(felt_inputs(model.case)) if is_noisy and "sensitivities" in request.risks else 0
        buckets = model.assets * request.bucket_nodes.size if request.bucket_nodes else 0
        has_few_outputs = is_noisy and inputs + buckets < _MANY_INPUTS
        return not has_few_outputs and sweep.is_possible

    def numbers_in_adjoint(self, model: Model) -> int:
        return self.adjoint(model).sweep.rows

    def has_call_spreads(self, model: Model, integrates: bool = False) -> bool:
        return self.adjoint(model, integrates).sweep.has_call_spreads

    def terms(self, model: Model) -> TermArrays:
        return self.schedule.lag_terms(model)

    def pull_back(self, weights: Vector, adjoint: Adjoint) -> None:
        self.adjoint(adjoint.model).pull_back(weights, adjoint)

    def pull_back_stopped(self, stopping: Stopping, weights: Vector, adjoint: Adjoint) -> None:
        self.adjoint(adjoint.model).pull_back(weights, adjoint, stopping)

    def exercise_value(self, node: int, log_spot: Matrix, state: Matrix) -> Vector:
        return state[GAIN_ROW] if node in self.right_nodes else np.full(state.shape[1], NO_RIGHT)

    @cached_property
    def ledger_times(self) -> Vector:
        contract = self.contract
        paying = np.union1d(contract.payment_times, contract.times[np.isin(self.nodes, self.right_nodes)])
        paying = paying[~np.isnan(paying)]
        return np.union1d(paying, contract.times[self.stop_dates]) if paying.size > 1 else paying[:0]

    def ledger(self, paths: Paths, ends: Indices | None = None) -> Ledger:
        state, reached = self.initial_states(paths.count), 0
        values, stops = np.zeros((2, self.ledger_times.size, paths.count))
        goes_on = np.ones(paths.count, bool)
        for node, time in self._may_end.items():
            nodes, was_alive = range(reached, node + 1), goes_on * state[ALIVE_ROW]
            flows = self.flows(paths, nodes, state)
            self._enter(values, self.schedule.dates_at(nodes), goes_on * flows.values)
            state, reached, row = flows.state, node + 1, self._ledger_rows(time)
            if ends is not None and node in self.right_nodes:
                gain = state[GAIN_ROW]
                is_stopped = (ends == node) & (gain > (0 if node == paths.nodes[-1] else NO_RIGHT))
                values[row] += np.where(is_stopped, gain, 0.0) * paths.discounts[node]
                goes_on &= ~is_stopped
            stops[row] += was_alive - goes_on * state[ALIVE_ROW]
        return Ledger(values, stops)

    def weighted_ledger(self, payments: Matrix, alive: Matrix) -> Ledger | None:
        """Return the ledger, given the discounted payments and the survival probabilities at `stop_dates`."""
        if not self.ledger_times.size:
            return None
        values, stops = np.zeros((2, self.ledger_times.size, alive.shape[1]))
        self._enter(values, range(self.nodes.size), payments)
        for place, row in enumerate(self._ledger_rows(self.contract.times[self.stop_dates])):
            np.subtract(alive[place - 1] if place else 1.0, alive[place], out=stops[row])
        return Ledger(values, stops)

    def _enter(self, values: Matrix, dates: range, payments: Matrix) -> None:
        """Add the payments that are fixed on these dates to a ledger's values."""
        rows = self._ledger_rows(self.contract.payment_times[self.schedule.payments(dates)])
        for row, payment in zip(rows, payments, strict=False):
            values[row] += payment

    @cached_property
    def _may_end(self) -> dict[int, float]:
        """Return the nodes at which the contract may end, in order, each with its time."""
        dates = [*self.contract.dates_where(lambda program: program.may_stop or program.has_right), -1]
        return dict(zip(self.nodes[dates].tolist(), self.contract.times[dates].tolist(), strict=True))

    def _ledger_rows(self, times: Array | float) -> Indices:
        """Return the ledger's row for each time. A time it lacks brings only zeros, so any row will do."""
        return np.minimum(self.ledger_times.searchsorted(times), self.ledger_times.size - 1)

    def settled(self, model: Model) -> bool:
        if self.contract.knock and self.contract.knock.cannot_pay:
            return True
        is_random = self.watcher or self.nodes[self.contract.reads_spots].any()
        pays_later = np.any(self.contract.payment_times > 0) or self.right_nodes.any()
        return not is_random and (model.has(ModelTrait.DETERMINISTIC_RATES) or not pays_later)

    def distances_to_kinks(self, model: Model) -> Matrix:
        distances = np.full((model.assets, 2), np.inf)
        try:
            distances = super().distances_to_kinks(model) if self.nodes[0] == 0 else distances
        except InvalidRequestError:  # today's code fails at some spot that was only being tried
            distances[:] = _DISTANCE_NEAR_A_FAULT
        if self.watcher and self.watcher.opens == 0:
            distances = np.minimum(distances, self.watcher.corridor.distance_to_a_kink(model.log_spot))
        return np.maximum(distances, LEAST_DISTANCE)

    def _after_today(self, model: Model, start: Matrix) -> Matrix:
        return np.nan_to_num(super()._after_today(model, start), neginf=-_FAR)

    def horizon(self, maturity: int) -> int:
        """Return the node at the geometric mean of the first and last future observation times.

        The first date gives the value most of its curvature, and the last is where most of the value lies.
        """
        looks = self.nodes if self.watcher else self.nodes[self.contract.reads_spots]
        times = self.grid[looks[looks > 0]]
        if not times.size:
            return maturity
        return min(int(np.searchsorted(self.grid, np.sqrt(times[0] * times[-1]))), maturity)

    def usual_payoff(self, model: Model) -> float:
        return self.contract.size or self._sized(model).usual or super().usual_payoff(model)

    def missed_payoff(self, model: Model) -> float | None:
        """Return a generous size for a payoff too rare to be sampled, or None if nothing says how large.

        The contract's terms may say what it pays. Where they do not, its pilot run may have seen a payment.
        """
        if knock := self.contract.knock:
            return max(knock.most_paid(np.exp(model.log_forward_range())), self.usual_payoff(model))
        return self.contract.size or self._sized(model).usual or None

    def least_size(self, model: Model) -> float:
        return self.missed_payoff(model) or self.usual_payoff(model)

    def cancelling(self, model: Model) -> float:
        return self._sized(model).cancelling

    def _sized(self, model: Model) -> Sizes:
        if model not in self._sizes:
            self._sizes[model] = pilot_sizes(self, model)
        return self._sizes[model]
