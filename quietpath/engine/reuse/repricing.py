"""Repricing a request from an anchor, by simulating only the change.

    V(request) = V(anchor) + the mean of (Y(request, z) - Y(anchor, z))

The draws z are not the anchor's own, so the two errors add in squares. Both markets are simulated on time
grids of the anchor's resolution, and so have nearly the same bias. That is not measured again: the request
takes the anchor's, times 1 + 2 d for a move of d deviations. Only the loss of an exercise policy is
measured in both markets (changes/shocked_strategy.py), and the request runs cold if that has grown too much.

A small change is taken on half of the steps, if the tolerance has room for that. The anchor's own check
measured that grid's bias, which is 2^q times as large, and so the factor is then 1 + 2 d 2^q.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NoReturn

import numpy as np

from quietpath.api.requests import PriceRequest
from quietpath.artifacts.session import Artifacts
from quietpath.changes.change import LEDGER, BaseValuation, Change
from quietpath.changes.distance import NEAR, distance
from quietpath.changes.early_exercise import EarlyBase
from quietpath.changes.european import EuropeanBase
from quietpath.changes.shocked_strategy import StrategyMover
from quietpath.engine.reuse.anchor import Anchor
from quietpath.engine.stopping import rounded_up
from quietpath.engine.targets import squarable
from quietpath.estimators.bias import Source
from quietpath.estimators.estimator import MOST_PATHS_FOR_GREEKS
from quietpath.estimators.exercise_boundary import away_from_exercise
from quietpath.estimators.factory import builds_of
from quietpath.exercise.bermudan_option import stopping_problem
from quietpath.exercise.shocked_policy import MovablePolicy
from quietpath.exercise.stopping_problem import StoppingProblem
from quietpath.numerics.arrays import Vector
from quietpath.numerics.estimates import Measurement, independent_sum, measure_all
from quietpath.numerics.moments import Accumulator
from quietpath.numerics.philox import derived_seed
from quietpath.planning.choice import Choice, choose
from quietpath.planning.discretisation import refinement
from quietpath.problem import Problem
from quietpath.risk.finite_differences import unit_of

_BIAS_GROWTH = 2  # for each deviation moved: a bias may be as changeable as a gamma is
_SMALL_CHANGE = 0.1  # deviations. Its bias on half of the steps is at most about half of the anchor's
_MOST_ANCHOR_ERROR = 0.92  # of a tolerance; beyond it, the change would have to be six times as sharp
_FIRST_PATHS, _FEWEST_PATHS = 4096, 2048  # the second, where the first would cost much of a cold run
_FIRST_SHARE = 1 / 20
# Of a cold run's cost. Dearer repricing would still be quicker once, but a new anchor serves later ticks too.
_WORTHWHILE_SHARE = 1 / 4
_SOBOL_POWER = 0.75  # Sobol points need about this power of the further paths that a root law would
_SURELY = 4  # standard errors


class WouldNotPayError(Exception):
    """The request should run cold."""

    def __init__(self, was_too_noisy: bool = False) -> None:
        self.was_too_noisy = was_too_noisy  # as against an anchor that does not suit it


class Repricing:
    def __init__(self, cold: Problem, anchor: Anchor, coordinates: list[float], artifacts: Artifacts) -> None:
        """`cold` is the request as it would run by itself, and `coordinates` its place."""
        self.cold, self.anchor, self.accumulator, self.paths = cold, anchor, Accumulator(), 0
        [price] = anchor.estimates["price"]
        self._require(price.error < _MOST_ANCHOR_ERROR * cold.tolerance(price.value))
        base = artifacts.base_of(anchor.recipe)
        self.problem = problem = cold.regridded(base.case.resolution, 1, refinement(base.case))
        self.choice = _choice(problem)
        self._require(_is_alike(base, problem) and _choice(base).reported == self.choice.reported)

        reaches = float(np.abs(np.subtract(coordinates, anchor.notes.coordinates)).max())
        self.distance = max(distance(base, problem), NEAR * reaches, _change_in_size(base, problem))
        self.growth = 1 + _BIAS_GROWTH * self.distance
        self.further_loss = 0.0  # of the exercise policy, beyond the anchor's
        self._require(self.distance <= NEAR and self._has_room())

        problem.model.calibrate()
        base, shocked = self._on_the_cheapest_grid(base, problem)
        self.base = self._base(base, artifacts)
        self.change: Change = self.base.change_to(shocked)
        if isinstance(self.base, EarlyBase):
            self.further_loss = max(self.base.finest_in(shocked).further_loss.value, 0.0)
        self._require(self.change.methods is not None and self._has_room())
        longer = max(base, shocked, key=lambda each: each.steps)
        self.sampler = self.base.sampler(longer).reseeded(derived_seed(problem.request.seed, coordinates))
        self.path_cost = self.change.path_cost + self.sampler.cost * self.sampler.dimensions

    @staticmethod
    def _require(condition: bool) -> None:
        if not condition:
            raise WouldNotPayError

    def _on_the_cheapest_grid(self, base: Problem, shocked: Problem) -> tuple[Problem, Problem]:
        may_halve = (
            base.has_step_bias and base.timeline.can_be_coarsened and shocked.timeline.can_be_coarsened
        )
        is_vanilla_on_a_surface = base.case.local and base.case.is_european_vanilla  # whose bias is irregular
        if not may_halve or base.case.early or is_vanilla_on_a_surface or self.distance > _SMALL_CHANGE:
            return base, shocked
        assert base.case.step_rule
        usual, self.growth = self.growth, 1 + _BIAS_GROWTH * self.distance * 2**base.case.step_rule.order
        if self._has_room():
            return base.with_steps(0.5), shocked.with_steps(0.5)
        self.growth = usual
        return base, shocked

    def _base(self, base: Problem, artifacts: Artifacts) -> BaseValuation:
        if not base.case.early:
            builds = builds_of(base, self.choice, artifacts.private())
            return EuropeanBase(base, self.choice, builds, is_auto=True, with_ledger=True)
        policies = [
            MovablePolicy.from_arrays(stopping_problem(base, thinning), arrays)
            for thinning, arrays in enumerate(self.anchor.policies)
        ]
        movers = [StrategyMover(each, train_afresh=_run_cold) for each in policies]
        early = EarlyBase(movers, self.choice, for_a_reply=True)
        # Next to its exercise boundary, an American's Greeks have a bias of their own.
        if self.choice.greeks and base.case.style == "american":
            self._require(away_from_exercise(early.strategies_in(self.problem)[0]) is None)
        return early

    def _tolerances(self, price: float) -> dict[str, float]:
        """Return the tolerances of the price and of each Greek that has one, by name."""
        request = self.problem.request
        assert isinstance(request, PriceRequest)
        found = {name: each / unit_of(name, self.problem) for name, each in request.risk_tolerances.items()}
        found["price"] = self.problem.tolerance(price)
        return {name: squarable(each) for name, each in found.items()}

    def _has_room(self, price: float | None = None) -> bool:
        """Return whether the anchor's own errors and biases leave some of each error budget to the change."""
        tolerances = self._tolerances(self.anchor.estimates["price"][0].value if price is None else price)
        return all(
            each.error < _MOST_ANCHOR_ERROR * tolerance and self._carried(name, each).bias <= tolerance
            for name, tolerance in tolerances.items()
            for each in self.anchor.estimates[name]
        )

    @property
    def biases(self) -> dict[str, float]:
        """Return the price's bias by source, in units of the scale."""
        return {
            source: size + self.further_loss if source == Source.POLICY else self.growth * size
            for source, size in self.anchor.notes.biases.items()
        }

    def _carried(self, name: str, anchored: Measurement) -> Measurement:
        """Return one of the anchor's estimates, with the biases that it has in the request's market."""
        below, above = self.growth * anchored.below, self.growth * anchored.above
        if name == "price":
            above = sum(self.biases.values())
        return replace(anchored, below=below, above=above)

    def changes(self, name: str) -> list[Measurement]:
        found = list(measure_all(self.accumulator[name]))
        if name == LEDGER:
            return found
        return [
            replace(each, error=math.hypot(each.error, self.change.unseen(name, output, self.paths)))
            for output, each in enumerate(found)
        ]

    def estimates(self, name: str) -> list[Measurement]:
        changes = self.changes(name)
        anchored = self.anchor.estimates[name][-len(changes) :]  # some cash flows may have been paid since
        carried = [self._carried(name, each) for each in anchored]
        return [
            replace(independent_sum([at, change]), below=at.below, above=at.above)
            for at, change in zip(carried, changes, strict=True)
        ]

    def run(self, late: Callable[[], bool]) -> bool:
        """Simulate the change, and return whether it met every tolerance in time.

        The first round is the pilot run.
        """
        target = self._first_target()
        budget = max(_WORTHWHILE_SHARE * self._cold_cost / self.path_cost, target)  # paths
        while True:
            self._simulate(target, late)
            needed = self._paths_needed()
            if needed <= self.paths or late():
                break
            power = _SOBOL_POWER if self.sampler.name == "sobol" else 1.0
            if self.paths * (needed / self.paths) ** power > budget:
                raise WouldNotPayError(was_too_noisy=True)
            target = rounded_up(self.sampler.next_round(self.paths, needed))

        if self.problem.case.early:  # or else it may be best to exercise today, which a cold run decides
            [price] = self.estimates("price")
            self._require(price.value > stopping_problem(self.problem).value_today + _SURELY * price.error)
        return needed <= self.paths == target

    @property
    def _cold_cost(self) -> float:
        """Return the counted nanoseconds of a cold run that would just meet the tolerances."""
        notes, tolerances = self.anchor.notes, self._tolerances(self.anchor.estimates["price"][0].value)
        estimates = self.anchor.estimates
        sharpness = max(
            each.error / wanted for name, wanted in tolerances.items() for each in estimates[name]
        )
        least_paths = MOST_PATHS_FOR_GREEKS if self.choice.greeks else _FIRST_PATHS
        simulation = max(notes.simulation_cost * sharpness**2, least_paths * self.path_cost / 2)
        return notes.training_cost + simulation

    def _first_target(self) -> int:
        is_dear = _FIRST_PATHS * self.path_cost > _FIRST_SHARE * self._cold_cost
        paths = _FEWEST_PATHS if is_dear and not self.choice.greeks else _FIRST_PATHS
        self._require(paths * self.path_cost < self._cold_cost)
        return paths

    def _simulate(self, target: int, late: Callable[[], bool]) -> None:
        problem, first = self.sampler.problem, self.paths
        size = problem.swept_block_paths if self.choice.greeks else problem.block_paths
        while self.paths < target and (self.paths == first or not late()):
            block = self.sampler.block(self.paths, min(size, _FIRST_PATHS, target - self.paths))
            for name, rows in self.change.rows(block.draws, block.start).items():
                block.record(self.accumulator, name, rows)
            self.paths += block.count
        self.accumulator.finish()

    def _paths_needed(self) -> float:
        [price] = self.estimates("price")
        self._require(self._has_room(price.value))
        needed = 0.0
        for name, tolerance in self._tolerances(price.value).items():
            pairs = zip(self.anchor.estimates[name], measure_all(self.accumulator[name]), strict=True)
            for output, (at, change) in enumerate(pairs):
                # The n at which variance / n + (unseen / n)^2 = room.
                variance, unseen = self.paths * change.error**2, self.change.unseen(name, output, 1)
                room = tolerance**2 - at.error**2
                needed = max(needed, (variance + math.sqrt(variance**2 + 4 * room * unseen**2)) / (2 * room))
        return needed


def _run_cold(_: StoppingProblem) -> NoReturn:
    """Give up a repricing that needs a new policy, since a cold run trains one and also leaves an anchor."""
    raise WouldNotPayError


def _choice(problem: Problem) -> Choice:
    assert isinstance(problem.request, PriceRequest)
    return choose(problem.request, problem.timeline)


def _change_in_size(base: Problem, shocked: Problem) -> float:
    """Return the relative change in the size of a usual payoff.

    A digital's cash amount may change it, though the market has not moved.
    """
    before, after = (each.product.usual_payoff(each.model) for each in (base, shocked))
    return abs(after - before) / (min(before, after) + 1e-300)


def _is_alike(base: Problem, shocked: Problem) -> bool:
    """Return whether one estimator serves both the base and the shocked problem, with the same outputs."""

    def shape(problem: Problem) -> tuple[object, ...]:
        case, inputs = problem.case, problem.inputs if "sensitivities" in problem.request.risks else []
        facts = case.traits, case.pays_cash, case.has_common_direction, problem.layout, problem.deterministic
        return *facts, problem.product.orientation, [each.name for each in inputs]

    def dates(problem: Problem) -> list[Vector]:
        timeline = problem.timeline
        return [np.array([timeline.steps]), timeline.dated, timeline.exercisable, *timeline.coarser]

    before, after = base.product.ledger_times.size, shocked.product.ledger_times.size
    has_the_cash_flows = after <= before and (after > 0 or before == 0)
    has_the_dates = not base.case.early or all(map(np.array_equal, dates(base), dates(shocked)))
    return shape(base) == shape(shocked) and has_the_cash_flows and has_the_dates
