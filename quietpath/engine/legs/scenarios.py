"""The leg of a group's changes in value under some scenarios, each on the same draws as today's value."""

from dataclasses import replace
from functools import partial

from quietpath.api.errors import InvalidRequestError
from quietpath.artifacts.session import Artifacts
from quietpath.changes.estimator import ChangeEstimator
from quietpath.changes.factory import base_valuation
from quietpath.engine.legs.findings import Findings, Pace
from quietpath.engine.legs.group import Group, Member, unit
from quietpath.engine.legs.simulator import (
    MEASURED_GRAIN,
    Late,
    Simulated,
    Simulator,
    blocks,
    measured_slice_paths,
)
from quietpath.estimators.bias import Source
from quietpath.estimators.terms import Term
from quietpath.exercise.stopping_problem import StoppingProblem
from quietpath.exercise.strategy import Strategy
from quietpath.exercise.training import Trainer
from quietpath.models.calibrations import Calibrations
from quietpath.planning.choice import choose
from quietpath.planning.portfolio import GRAIN, Portfolio
from quietpath.planning.seeds import derived_seed
from quietpath.problem import Problem
from quietpath.techniques.shared_draws import SharedSamplers

CHANGES = "changes"  # the name of its estimate, which has an output for each scenario

# Scenarios whose models and paths are in memory together: usually, and where each has a barrier's tables.
_AT_ONCE, _AT_ONCE_WITH_TABLES = 12, 2
# Of a pilot run. The total of many positions is close to normal, though each has few paths.
_FIRST_PATHS, _FIRST_PATHS_OF_MANY, _MANY_POSITIONS = 4096, 1024, 32
_FIRST_SPLINE_PATHS = 256  # its hedged payoffs are close to normal
_WITHOUT_A_PILOT_RUN = 1 << 14  # given paths, which cost less than it would to set the scenarios up again


def _gains_from_more_dates(problem: Problem) -> bool:
    """Return whether more exercise dates would repay new policies. Over a ridge they gain too little."""
    return problem.case.style == "american" and not (problem.deterministic or problem.case.has_a_ridge)


class Scenarios(Simulator):
    def __init__(self, group: Group, scenarios: tuple[int, ...], artifacts: Artifacts) -> None:
        assert isinstance(group.positions, Portfolio)
        self.group, self.portfolio, self.artifacts = group, group.positions, artifacts
        self.members = [each for each in group.members if each.quantity]
        self.estimators = [self._estimator(member) for member in self.members]
        samplers = SharedSamplers(derived_seed(group.members[0].problem.request.seed, "scenarios"))
        self.samplers = [samplers.like(each.base.sampler(each.base.problem)) for each in self.estimators]

        has_tables = any(each.base.choice.has_tables for each in self.estimators)
        at_once = _AT_ONCE_WITH_TABLES if has_tables else _AT_ONCE
        self.parts = [scenarios[first : first + at_once] for first in range(0, len(scenarios), at_once)]
        self._taken: tuple[int, ...] = ()
        self._take(self.parts[0])
        self.pace = self._pace(len(scenarios))

    def _estimator(self, member: Member) -> ChangeEstimator:
        def train_afresh(bermudan: StoppingProblem) -> Strategy:
            """Train without the cache, whose keys know the request's market and not the scenario's."""
            return Trainer(
                bermudan, Artifacts(self.artifacts.store, "off", self.artifacts.checkpoint)
            ).default_strategy

        with self.portfolio.blaming(member.holding):
            choice = choose(member.problem.timeline)
            base = base_valuation(
                member.problem, replace(choice, greeks=(), smoothing=None), self.artifacts, train_afresh
            )
        return ChangeEstimator(base, allows_exercise_today=True)

    def _take(self, scenarios: tuple[int, ...]) -> None:
        """Set every position up under these scenarios, unless it already is."""
        if scenarios == self._taken:
            return
        self._taken, calibrations = (), self.group.new_calibrations(self.artifacts)
        for member, estimator in zip(self.members, self.estimators, strict=True):
            with self.portfolio.blaming(member.holding):
                shocks = [partial(self._shocked, member, each, calibrations) for each in scenarios]
                estimator.take(shocks, self.artifacts.checkpoint)
        self._taken = scenarios

    def _shocked(self, member: Member, scenario: int, calibrations: Calibrations, base: Problem) -> Problem:
        model = self.portfolio.model_of(self.portfolio.holdings[member.holding].assets, scenario)
        shocked = base.in_scenario(model, self.portfolio.years_elapsed(scenario), calibrations)
        if base.case.early and base.deterministic and not shocked.deterministic:
            message = "gives a volatility to a contract with early exercise that has none today"
            raise InvalidRequestError.at(f"scenarios.{scenario}.volatility", message)
        return shocked

    def _pace(self, scenarios: int) -> Pace:
        """Return the leg's pace, as the scenarios that are set up show it."""
        changes = [change for each in self.estimators for change in each.changes]
        is_exact = len(self.parts) == 1 and all(change.is_exact for change in changes)
        is_exact |= all(change.is_exact and not change.base.deterministic for change in changes)
        path_cost = (
            0.0
            if is_exact
            else sum(change.path_cost / 2 for change in changes) * scenarios / len(self._taken)
        )
        problems, pilot_paths = [member.problem for member in self.members], self._pilot_paths()
        refinable = {
            Source.STEPS for each in problems if each.has_step_bias and not each.request.steps_per_year
        }
        refinable |= {Source.DATES for each in problems if _gains_from_more_dates(each)}
        return Pace(
            sampler=self.samplers[0].name,
            path_cost=path_cost,
            pilot_paths=pilot_paths,
            block_paths=max(min(each.block_paths for each in problems), GRAIN),
            slice_paths=measured_slice_paths(path_cost, pilot_paths),
            grain=MEASURED_GRAIN,
            step_check_cost=max(each.step_check_cost for each in self.estimators),
            refinable=frozenset(refinable),
        )

    def _pilot_paths(self) -> int:
        if (given := self.portfolio.given_paths) and given <= _WITHOUT_A_PILOT_RUN:
            return given
        if all(each.problem.case.has_spline for each in self.members):
            return _FIRST_SPLINE_PATHS
        return _FIRST_PATHS_OF_MANY if len(self.portfolio.holdings) >= _MANY_POSITIONS else _FIRST_PATHS

    def simulate(self, start: int, stop: int, unchecked: frozenset[Source], late: Late) -> Simulated:
        """Simulate the slice under every scenario. If the time runs out between them, none of it counts."""
        terms, end = [], stop
        for scenarios in self.parts:
            self._take(scenarios)
            end = self._simulate_those_taken(start, stop, unchecked, late)
            if len(self.parts) > 1 and (end < stop or (late() and scenarios != self.parts[-1])):
                return Simulated(paths=0)
            weighted = [
                estimator.terms(end - start)["price"].times(member.quantity * unit("price", member.problem))
                for member, estimator in zip(self.members, self.estimators, strict=True)
            ]
            terms.append(Term.sum(weighted))
        return Simulated(
            end - start, findings=Findings(end - start, self.pace, {CHANGES: Term.joined(terms)})
        )

    def _simulate_those_taken(self, start: int, stop: int, unchecked: frozenset[Source], late: Late) -> int:
        """Simulate the scenarios that are set up, and return the path that was reached."""
        for estimator in self.estimators:
            estimator.begin_slice()
        last, end = start + GRAIN if all(each.is_exact for each in self.estimators) else stop, start
        for first, count in blocks(start, last, self.pace.block_paths, late, self.group.shared_paths):
            for estimator, sampler in zip(self.estimators, self.samplers, strict=True):
                if first == start or not estimator.is_exact:
                    estimator.simulate(sampler.block(first, count), unchecked)
            end = first + count
        return stop if end == last else end
