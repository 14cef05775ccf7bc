"""One position's changes in value from its base market to some shocked ones, with the checks on their bias.

    V(shocked) - V(base) = the mean of (Y(shocked, z) - Y(base, z))

Every check is that of the shocked market less that of the base, on the same draws z. So it measures the bias
of the change itself, which after a small move is far less than that of either value.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from math import hypot

from quietpath.changes import exercise_today
from quietpath.changes.change import FINEST, LEDGER, BaseValuation, Change, on_the_finest_dates
from quietpath.changes.early_exercise import EarlyBase
from quietpath.estimators.bias import Check, MeasuredCheck, Source, at_least
from quietpath.estimators.error_floor import with_one_more_path
from quietpath.estimators.estimator import BERMUDAN, CASH_FLOWS, DUAL, STOPS
from quietpath.estimators.terms import Outputs, Term
from quietpath.estimators.time_steps import (
    checking_multiple,
    least_grid_error,
    measure_step_check,
    step_check,
)
from quietpath.numerics.estimates import Measurement, measure, measure_all, measure_together
from quietpath.numerics.moments import Accumulator
from quietpath.problem import Problem
from quietpath.risk.route import Rows
from quietpath.techniques.samplers import Block

Shock = Callable[[Problem], Problem]  # gives the shocked market, on a time grid like that of the base given

_ROUNDING = 1e-12  # of the scale
_DATES = Source.DATES.of("price")


@dataclass
class _Found:
    """One estimate of some changes. Each list is by output."""

    floored: list[Measurement]  # whose errors allow for the paths that were not drawn
    sampled: list[Measurement]
    checks: dict[Source, list[Measurement]]
    bounds: dict[Source, list[Measurement]] = field(default_factory=dict)  # on biases that no check shows


class _OneChange:
    def __init__(self, change: Change, checks: list[Check]) -> None:
        self.change, self.checks, self.accumulator = change, checks, Accumulator()

    def simulate(self, block: Block, unchecked: frozenset[Source]) -> None:
        rows = self.change.rows(block.draws, block.start)
        _record(self.accumulator, block, rows)
        for check in self.checks:
            if check.source not in unchecked:
                check.record(self.accumulator, block, on_the_finest_dates(rows))

    def found(self, name: str, weighs: bool) -> _Found:
        sampled, checks = list(measure_all(self.accumulator[name])), dict[Source, list[Measurement]]()
        for source in (each for each in Source if each.of(name) in self.accumulator):
            moments = self.accumulator[source.of(name)]
            if source is Source.STEPS and name != "sensitivities":
                checks[source] = [
                    self._measured_step_check(name, *each, weighs) for each in enumerate(sampled)
                ]
            else:
                checks[source] = list(measure_all(moments))
        return _Found(sampled, sampled, checks)

    def _measured_step_check(
        self, name: str, output: int, estimate: Measurement, weighs: bool
    ) -> Measurement:
        problem = self.change.base
        check = measure_step_check(problem, self.accumulator[Source.STEPS.of(name)], estimate, weighs, output)
        if (values := self.change.values_on_the_surface) is None:
            return check
        # A small change is a slope, and a large one has no more error than its two values do.
        least = least_grid_error(problem, estimate.value, is_a_slope=True)
        least = min(least, least_grid_error(problem, values, is_a_slope=False)) if name == "price" else least
        return at_least(least, Source.STEPS, check, estimate)


def _record(accumulator: Accumulator, block: Block, rows: Rows) -> None:
    for name, each in rows.items():
        if not name.startswith(FINEST):
            block.record(accumulator, name, each)
    if (on_dates := rows.get(FINEST + "price")) is not None:
        block.record(accumulator, BERMUDAN, on_dates)


class ChangeEstimator:
    def __init__(self, base: BaseValuation, allows_exercise_today: bool) -> None:
        """Unless it `allows_exercise_today`, the changes are those of the value of waiting."""
        self.base, self._on_other_grids = base, dict[float, BaseValuation]()
        self._decides_today = (
            allows_exercise_today and isinstance(base, EarlyBase) and base.may_exercise_today
        )
        self._each: list[_OneChange] = []

    def take(self, shocks: Sequence[Shock], checkpoint: Callable[[], None]) -> None:
        """Set up the changes under these shocks, in place of any earlier ones."""
        self.base.forget_moves()
        self._each = []
        for shock in shocks:
            if isinstance(self.base, EarlyBase):  # to move a policy is to train one
                checkpoint()
            change = self.base.change_to(shock(self.base.problem))
            steps = [self._step_check(change, shock)] if change.base.has_step_bias else []
            self._each.append(_OneChange(change, steps + (change.checks or [])))
        self.begin_slice()

    def _step_check(self, change: Change, shock: Shock) -> Check:
        multiple = checking_multiple(change.base, change.shocked)
        if multiple not in self._on_other_grids:
            self._on_other_grids[multiple] = self.base.on(change.base.with_steps(multiple))
        other_base = self._on_other_grids[multiple]
        other = other_base.change_to(shock(other_base.problem), change.distance)
        return step_check(change.longer, other.longer, other.rows)

    @property
    def changes(self) -> list[Change]:
        return [each.change for each in self._each]

    @property
    def is_exact(self) -> bool:
        return all(change.is_exact for change in self.changes)

    @property
    def step_check_cost(self) -> float:
        """Return the cost of the check on the time steps, relative to that of the changes."""
        return max(sum(check.cost for check in each.checks) for each in self._each)

    def begin_slice(self) -> None:
        self._at_base = Accumulator()
        for each in self._each:
            each.accumulator = Accumulator()

    def simulate(self, block: Block, unchecked: frozenset[Source]) -> None:
        self._weighs = block.sampler.weighs
        if self._decides_today:
            assert isinstance(self.base, EarlyBase)
            _record(self._at_base, block, self.base.at_base.rows(block.draws, block.start))
        for each in self._each:
            each.simulate(block, unchecked)

    def terms(self, paths: int) -> dict[str, Term]:
        """Return the slice's changes by name. Each has the outputs of one shock after those of another."""
        for each in self._each:
            each.accumulator.finish()
        measure_together(moments for each in self._each for moments in each.accumulator.values())
        first = self._each[0]
        names = [
            "price",
            *first.change.methods,
            *(name for name in (DUAL, BERMUDAN, LEDGER) if name in first.accumulator),
        ]
        terms = {
            name: _term([self._found(each, name, paths) for each in self._each], paths) for name in names
        }
        if ledger := terms.pop(LEDGER, None):
            terms |= {CASH_FLOWS: ledger.picked(slice(0, None, 2)), STOPS: ledger.picked(slice(1, None, 2))}
        return terms

    def _found(self, one: _OneChange, name: str, paths: int) -> _Found:
        found = one.found(name, self._weighs)
        if name == "price" and isinstance(self.base, EarlyBase):
            self._allow_for_exercise(self.base, one, found)
        if name != LEDGER:
            found.floored = [_floored(one.change, name, *each, paths) for each in enumerate(found.sampled)]
        return found

    def _allow_for_exercise(self, base: EarlyBase, one: _OneChange, price: _Found) -> None:
        """Add the policies' losses to the change in price, and what exercise today makes of it."""
        shocked, waits = base.finest_in(one.change.shocked), (True, True)
        if self._decides_today:
            before = exercise_today.decision(base.finest, *_values_of_waiting(self._at_base))
            after = exercise_today.decision(
                shocked.strategy, *_values_of_waiting(self._at_base, one.accumulator)
            )
            waits = before.waits, after.waits
            value = exercise_today.while_waiting(
                price.sampled[0], measure(self._at_base["price"]), before, after
            )
            price.sampled = [replace(value, value=value.value + after.rest - before.rest)]
            for source, [check] in price.checks.items():
                at_base = measure(self._at_base[_DATES]) if source is Source.DATES else None
                price.checks[source] = [exercise_today.while_waiting(check, at_base, before, after)]
            price.bounds[Source.DATES] = [Measurement(exercise_today.unshown_bias(before, after), 0.0)]
        # A policy loses nothing in a market where it is not used.
        loss = shocked.bias_of_change if all(waits) else shocked.larger_loss * any(waits)
        price.bounds[Source.POLICY] = [Measurement(loss, 0.0)]


def _floored(change: Change, name: str, output: int, sampled: Measurement, paths: int) -> Measurement:
    error = with_one_more_path(sampled.error, change.across_a_jump(name, output), paths)
    return replace(sampled, error=hypot(error, _ROUNDING * bool(sampled.value)))


def _values_of_waiting(*addends: Accumulator) -> tuple[float, float | None]:
    """Return the value of waiting, and an American's on its finest dates, as a base plus any change."""
    waiting = sum(measure(each["price"]).value for each in addends)
    return waiting, sum(measure(each[BERMUDAN]).value for each in addends) if BERMUDAN in addends[0] else None


def _term(found: list[_Found], paths: int) -> Term:
    """Return one term that has the outputs of each shock in turn."""

    def joined(lists: list[list[Measurement]]) -> list[Measurement]:
        return [output for each in lists for output in each]

    outputs = Outputs.of(joined([each.floored for each in found]), joined([each.sampled for each in found]))
    checks = [
        MeasuredCheck(source, joined([each.checks[source] for each in found])) for source in found[0].checks
    ]
    checks += [
        MeasuredCheck(source, joined([each.bounds[source] for each in found])) for source in found[0].bounds
    ]
    return Term.of(outputs, checks, paths)
