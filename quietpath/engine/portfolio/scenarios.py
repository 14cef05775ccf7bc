"""A batch of a group's changes in value under the scenarios, on the same draws as its value today."""

from collections.abc import Callable
from dataclasses import replace
from math import hypot
from typing import NamedTuple

import numpy as np

from quietpath.api.errors import InvalidRequestError
from quietpath.api.requests import PriceRequest
from quietpath.api.techniques import Auto
from quietpath.artifacts.session import Artifacts
from quietpath.changes.change import BERMUDAN, BaseValuation, Change
from quietpath.changes.early_exercise import EarlyBase
from quietpath.changes.european import EuropeanBase
from quietpath.changes.shocked_strategy import StrategyMover
from quietpath.engine.portfolio.batches import BOUND_SHARES, CHANGES, TOTAL, Batch, Findings, scenarios_of
from quietpath.engine.portfolio.group import Group, Member
from quietpath.engine.portfolio.readings import BOUND, VALUE, Outputs, Reading, Seen
from quietpath.estimators.bias import Rows, Source
from quietpath.estimators.deterministic import BestDate, BestTime
from quietpath.estimators.exercise_boundary import away_from_exercise, ridge_overshoot
from quietpath.estimators.factory import Builds, builds_of
from quietpath.estimators.time_steps import StepCheck, Valuation, measure_step_check
from quietpath.exercise.bermudan_option import stopping_problem
from quietpath.exercise.shocked_policy import MovablePolicy
from quietpath.exercise.stopping_problem import StoppingProblem
from quietpath.exercise.strategy import Strategy
from quietpath.exercise.training import Trainer
from quietpath.models.calibrations import Calibrations
from quietpath.numerics.estimates import Measurement, measure, measure_together
from quietpath.numerics.moments import Accumulator
from quietpath.planning.choice import choose
from quietpath.problem import Problem
from quietpath.techniques.samplers import Block, Pseudo
from quietpath.techniques.shared_draws import GRAIN

_AT_ONCE = 12  # scenarios, whose models and paths are in memory together
# Of a pilot run. The total of many positions is close to normal, though each has few paths.
_FIRST_PATHS, _FIRST_PATHS_OF_MANY, _MANY_POSITIONS = 4096, 1024, 32
_FIRST_SPLINE_PATHS = 256  # its hedged payoffs are close to normal
# A bias that has no noise, such as a grid's, changes by this many times itself for each deviation of a move.
_BOUND_GROWTH = 4
_MOST_BOUND_SHARE = 2  # the whole of it in each of the two markets
_ROUNDING = 1e-12  # of the scale
_BASE, _DATES = "base", Source.DATES.of("price")


class _Today(NamedTuple):
    """Whether an option is exercised at once, in one market."""

    waits: bool
    rest: float  # of its value, beside that of waiting if it waits
    doubt: float  # a bias that the check on the dates does not show
    next_term: float = 0.0  # of the series in the dates, over a ridge. Unlike a doubt, it cancels in a change


class _Position:
    """One member, under the scenarios that it has last been given."""

    def __init__(self, group: Group, member: Member) -> None:
        self.group, self.member = group, member
        self.base = _base(group, member.problem)
        self.own_sampler = self.base.sampler(member.problem)
        self.step_check = StepCheck(member.problem, self._on) if member.problem.has_step_bias else None

    def _on(self, grid: Problem) -> Valuation:
        self.other_base = self.base.on(grid)
        return lambda draws, start: _on_dates(_rows(self.other_changes, draws, start))

    def take(self, scenarios: list[int], calibrations: Calibrations, sampler: Pseudo) -> None:
        portfolio, self.sampler, self.accumulator = self.group.portfolio, sampler, Accumulator()

        def shocked(base: BaseValuation, scenario: int) -> Problem:
            spec = portfolio.model(self.group.assets, scenario)
            return base.problem.in_scenario(spec, portfolio.years_elapsed(scenario), calibrations)

        self.base.forget_moves()
        self.changes: dict[int, Change] = {}
        problem = self.member.problem
        for scenario in scenarios:
            if isinstance(self.base, EarlyBase):  # to move a policy is to train one
                self.group.artifacts.checkpoint()
            self.changes[scenario] = change = self.base.change_to(shocked(self.base, scenario))
            if problem.case.early and problem.deterministic and not change.shocked.deterministic:
                message = "gives a volatility to a contract with early exercise that has none today"
                raise InvalidRequestError.at(f"scenarios.{scenario}.volatility", message)
        if self.step_check:
            self.other_changes = {
                each: self.other_base.change_to(shocked(self.other_base, each), change.distance)
                for each, change in self.changes.items()
            }

    @property
    def is_exact(self) -> bool:
        return all(change.is_exact for change in self.changes.values())

    def simulate(self, block: Block) -> None:
        rows = _rows(self.changes, block.draws, block.start)
        if isinstance(self.base, EarlyBase) and self.base.may_exercise_today:
            rows[_BASE] = self.base.rows(block.draws, block.start)
        for key, each in rows.items():
            for name, values in each.items():
                block.record(self.accumulator, f"{key} {name}", values)
        if self.step_check:
            rows.pop(_BASE, None)
            self.step_check.record(self.accumulator, block, _on_dates(rows))

    def seen(self, paths: int) -> Seen:
        """Return the position's change in value and its bias checks, with an output for each scenario."""
        measure_together(list(self.accumulator.values()))
        found = [self._measured(scenario, change, paths) for scenario, change in self.changes.items()]
        return {
            part: Outputs.of([each[part][0] for each in found], [each[part][1] for each in found])
            for part in found[0]
        }

    def _measured(
        self, scenario: int, change: Change, paths: int
    ) -> dict[str, tuple[Measurement, Measurement]]:
        """Return a scenario's change and its bias checks, each both with any error floor and as sampled."""
        accumulator, problem = self.accumulator, self.member.problem
        sampled = {VALUE: measure(accumulator[f"{scenario} price"])}
        if self.step_check:
            moments = accumulator[Source.STEPS.of(str(scenario))]
            sampled[Source.STEPS] = measure_step_check(problem, moments, sampled[VALUE], self.sampler.weighs)
        if f"{scenario} {_DATES}" in accumulator:
            sampled[Source.DATES] = measure(accumulator[f"{scenario} {_DATES}"])
        waits = True, True
        if f"{_BASE} price" in accumulator:
            sampled, waits = self._with_exercise_today(sampled, scenario)
        if isinstance(self.base, EarlyBase):  # a policy loses nothing in a market where it is not used
            shocked = self.base.finest_in(change.shocked)
            bias = shocked.bias_of_change if all(waits) else shocked.larger_loss * any(waits)
            sampled[Source.POLICY + BOUND] = Measurement(bias, 0.0)
        estimate, unseen = sampled[VALUE], change.unseen("price", 0, paths)
        floored = replace(estimate, error=hypot(estimate.error, unseen, _ROUNDING * bool(estimate.value)))
        return {part: (each, each) for part, each in sampled.items()} | {VALUE: (floored, estimate)}

    def _with_exercise_today(
        self, change: dict[str, Measurement], scenario: int
    ) -> tuple[dict[str, Measurement], tuple[bool, bool]]:
        """Return the change in the greater of waiting and exercising at once, and where the holder waits."""
        names = {VALUE: f"{_BASE} price", Source.DATES: f"{_BASE} {_DATES}"}
        base = {
            part: measure(self.accumulator[name]) for part, name in names.items() if name in self.accumulator
        }
        before, after = self._today(None), self._today(scenario)
        found = {}
        for part, each in change.items():
            assert each.cells is not None
            cells = after.waits * each.cells + (after.rest - before.rest if part == VALUE else 0.0)
            if part in base:
                cells = cells + (after.waits - before.waits) * np.asarray(base[part].cells)
            found[part] = Measurement.of_cells(cells)
        unshown = max(before.doubt + after.doubt, abs(after.next_term - before.next_term))
        found[Source.DATES + BOUND] = Measurement(unshown, 0.0)
        return found, (before.waits, after.waits)

    def _today(self, scenario: int | None) -> _Today:
        """Return what the holder does today: in a scenario's market, or else in the base market."""
        assert isinstance(self.base, EarlyBase)
        keys, strategy = [_BASE], self.base.finest
        if scenario is not None:
            keys, strategy = (
                [_BASE, str(scenario)],
                self.base.finest_in(self.changes[scenario].shocked).strategy,
            )

        def mean(name: str) -> float:
            return sum(measure(self.accumulator[f"{key} {name}"]).value for key in keys)

        waiting, intrinsic, overshoot = mean("price"), strategy.bermudan.value_today, 0.0
        if f"{_BASE} {BERMUDAN}" in self.accumulator:
            overshoot = ridge_overshoot(waiting, mean(BERMUDAN), intrinsic, self.member.problem.case)
        if overshoot and mean(BERMUDAN) < intrinsic and away_from_exercise(strategy) is None:
            return _Today(waits=False, rest=intrinsic, doubt=0.0)
        waits = waiting >= intrinsic and (not overshoot or mean(BERMUDAN) >= intrinsic)
        if not waits:
            return _Today(waits, rest=intrinsic, doubt=overshoot)
        next_term, case = 0.0, self.member.problem.case
        if f"{_BASE} {BERMUDAN}" in self.accumulator and case.has_a_ridge:
            # Two sets of dates may agree by accident. Of a loss a / sqrt(n) + a / n, this much is left.
            added = waiting - mean(BERMUDAN)
            next_term = (case.richardson_weight - 1) * added / strategy.bermudan.last**0.5
        return _Today(waits, rest=-overshoot, doubt=overshoot, next_term=next_term)


def _rows(changes: dict[int, Change], draws: np.ndarray, start: int) -> dict[object, Rows]:
    return {scenario: change.rows(draws, start) for scenario, change in changes.items()}


def _on_dates(rows: dict[object, Rows]) -> Rows:
    """Return each scenario's rows for the check on time steps: an American's on its finest dates alone."""
    return {str(scenario): each.get(BERMUDAN, each["price"]) for scenario, each in rows.items()}


def _base(group: Group, problem: Problem) -> BaseValuation:
    request, case = problem.request, problem.case
    assert isinstance(request, PriceRequest)
    choice = replace(choose(request, problem.timeline), greeks=(), smoothing=None)
    if not case.early:
        builds = builds_of(problem, choice, group.artifacts)
        return EuropeanBase(problem, choice, builds, is_auto=isinstance(request.technique, Auto))
    if problem.deterministic:
        best = BestTime if case.style == "american" else BestDate
        return EuropeanBase(problem, choice, Builds(best, None), is_auto=False)
    date_sets = range(1 + len(problem.timeline.coarser))
    trainers = [Trainer(stopping_problem(problem, thinning), group.artifacts) for thinning in date_sets]

    def train_afresh(bermudan: StoppingProblem) -> Strategy:
        """Train without the cache, whose keys know the request's market and not the scenario's."""
        uncached = Artifacts(group.artifacts.store, "off", group.artifacts.checkpoint)
        return Trainer(bermudan, uncached).default_strategy

    movers = [StrategyMover(MovablePolicy(each.value_function), train_afresh) for each in trainers]
    return EarlyBase(movers, choice)


class Scenarios:
    def __init__(self, group: Group) -> None:
        self.group, self.positions = group, list[_Position]()
        for member in (each for each in group.members if each.holding.quantity):
            with group.portfolio.blaming(member.holding):
                self.positions.append(_Position(group, member))

    def _first_paths(self) -> int:
        if all(each.member.problem.case.has_spline for each in self.positions):
            return _FIRST_SPLINE_PATHS
        is_many = len(self.group.portfolio.holdings) >= _MANY_POSITIONS
        return _FIRST_PATHS_OF_MANY if is_many else _FIRST_PATHS

    def simulate(self, batch: Batch, late: Callable[[], bool]) -> Findings | None:
        """Simulate a batch of the scenarios and return its findings, or None if the time ran out."""
        count, samplers = len(self.group.portfolio.request.scenarios), self.group.samplers(batch)
        paths, path_cost = batch.paths or self._first_paths(), 0.0
        changes, shares = Reading.exact(np.zeros(count)), np.zeros(count)
        scenarios = scenarios_of(batch.kind, self.group.portfolio.request) if self.positions else []
        for first in range(0, len(scenarios), _AT_ONCE):
            some, calibrations = scenarios[first : first + _AT_ONCE], self.group.calibrations()
            for each in self.positions:
                with self.group.portfolio.blaming(each.member.holding):
                    each.take(some, calibrations, samplers.like(each.own_sampler))
            if not self._simulate(paths, late):
                return None
            held = [
                (each.member.holding.quantity * each.member.unit, each.seen(paths)) for each in self.positions
            ]
            changes.add(Reading.of(held).placed(np.array(some), count))
            distances = np.max(
                [[change.distance for change in each.changes.values()] for each in self.positions], axis=0
            )
            shares[some] = np.minimum(_BOUND_GROWTH * distances, _MOST_BOUND_SHARE)
            path_cost += sum(
                change.path_cost / 2 for each in self.positions for change in each.changes.values()
            )
        readings = {f"{TOTAL} {CHANGES}": changes, f"{TOTAL} {BOUND_SHARES}": Reading.exact(shares)}
        return Findings(paths, readings, path_cost, attempt=batch.attempt)

    def _simulate(self, paths: int, late: Callable[[], bool]) -> bool:
        paths, done = GRAIN if all(each.is_exact for each in self.positions) else paths, 0
        size = min(each.member.problem.block_paths for each in self.positions)
        for start, count in self.group.blocks(paths, size, late, for_scenarios=True):
            for each in (each for each in self.positions if not (start and each.is_exact)):
                each.simulate(each.sampler.block(start, count))
            done += count
        return done == paths
