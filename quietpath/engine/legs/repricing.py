"""The leg that reprices a group from an anchor, by simulating only its change.

    V(request) = V(anchor) + the mean of (Y(request, z) - Y(anchor, z))

The draws z are not the anchor's own, so the two errors add in squares. The anchor brings the biases that its
run measured, and the change has checks of its own (changes/estimator.py).
"""

from dataclasses import replace
from functools import cached_property
from typing import NoReturn

import numpy as np

from quietpath.api.models.inputs import market_inputs
from quietpath.artifacts.session import Artifacts, from_recipe
from quietpath.changes.change import LEDGER_PATHS
from quietpath.changes.distance import NEAR, distance
from quietpath.changes.early_exercise import EarlyBase
from quietpath.changes.estimator import ChangeEstimator
from quietpath.changes.factory import base_valuation
from quietpath.engine.legs.anchors import Anchor
from quietpath.engine.legs.findings import Anchored, Findings, MarketNotes, Pace
from quietpath.engine.legs.group import Group, Member, totalled, unit
from quietpath.engine.legs.simulator import (
    MEASURED_GRAIN,
    SHARED_COST,
    Late,
    Simulated,
    Simulator,
    WouldNotPayError,
    blocks,
    measured_slice_paths,
)
from quietpath.estimators.bias import Source
from quietpath.estimators.estimator import CASH_FLOWS, MOST_PATHS_FOR_GREEKS, STOPS
from quietpath.estimators.exercise_boundary import away_from_exercise
from quietpath.estimators.terms import Term, sides_of
from quietpath.estimators.time_steps import checking_multiple
from quietpath.exercise.bermudan_option import stopping_problem
from quietpath.exercise.stopping_problem import StoppingProblem
from quietpath.numerics.arrays import Vector
from quietpath.planning.choice import choose
from quietpath.planning.discretisation import refinement
from quietpath.planning.portfolio import GRAIN
from quietpath.planning.seeds import derived_seed
from quietpath.planning.timeline import build_timeline
from quietpath.problem import Problem
from quietpath.techniques.shared_draws import SharedSamplers

_FIRST_PATHS, _FEWEST_PATHS = 4096, 2048  # the second, where the first would cost much of a cold run
_FIRST_SHARE = 1 / 20
_SMALL_BIAS = 0.5  # of the anchor's standard error, and so at most a third of the tolerance
_SURELY = 4  # standard errors


def cold_cost(anchored: Findings, sharpness: float) -> float:
    """Return the counted nanoseconds of a cold run. `sharpness` is the anchor's error over the tolerance."""
    pace = anchored.pace
    least_paths = MOST_PATHS_FOR_GREEKS if anchored.techniques[0].methods else _FIRST_PATHS
    return pace.training_cost + pace.path_cost * max(anchored.paths * sharpness**2, least_paths)


class Repricing(Simulator):
    """It raises WouldNotPayError as soon as it finds that the anchor does not suit the group."""

    def __init__(self, group: Group, anchor: Anchor, coordinates: list[float], artifacts: Artifacts) -> None:
        """The `group` is as it would run cold, and the `coordinates` are those of its place."""
        self.group, self._artifacts = group, artifacts.pinned_to(anchor.pins)
        bases = _base_problems(group, anchor, self._artifacts)
        self.members = [
            self._on_the_grid_of(base, member) for base, member in zip(bases, group.members, strict=True)
        ]
        self._pairs = pairs = [
            (base, member.problem) for base, member in zip(bases, self.members, strict=True)
        ]
        _require(all(_is_alike(*pair) for pair in pairs))
        reaches = float(np.abs(np.subtract(coordinates, anchor.coordinates)).max())
        moves = [max(distance(*pair), _change_in_size(*pair)) for pair in pairs]
        _require((how_far := max(NEAR * reaches, *moves)) <= NEAR)
        self.anchored = Anchored(anchor.key, _in_the_units_of(anchor.findings, *pairs[0]), how_far)
        self._seed = derived_seed(bases[0].request.seed, coordinates)

    def _on_the_grid_of(self, base: Problem, member: Member) -> Member:
        """Return the member on a time grid like the anchor's, and in its unit if it shares its paths."""
        problem = replace(member.problem, scale=base.scale) if self.group.is_shared else member.problem
        return replace(member, problem=problem.regridded(base.case.resolution, 1, refinement(base.case)))

    @cached_property
    def markets(self) -> list[MarketNotes]:
        """Return the notes on today's market. Only a cold run's timeline has the market's warnings."""
        return [
            replace(
                MarketNotes.of(own.problem),
                warnings=[*cold.problem.timeline.warnings, *own.problem.model.warnings()],
            )
            for cold, own in zip(self.group.members, self.members, strict=True)
        ]

    def _may_halve_its_steps(self, base: Problem, shocked: Problem) -> bool:
        """Return whether the change should have little bias on half of the time steps, where it is then
        checked.

        For a move of d deviations and a scheme of order q, expect about 2 d 2^q times the anchor's bias. A
        policy is tied to its grid, and the bias of a surface's vanilla is too irregular to foresee.
        """
        case = base.case
        if not base.has_step_bias or case.early or (case.has_surfaces and case.is_european_vanilla):
            return False
        assert case.step_rule
        price = self.anchored.findings.total["price"]
        anchor_s_bias = bound.values.item() if (bound := price.parts.get(sides_of(Source.STEPS)[0])) else 0.0
        expected = 2 * self.anchored.distance * 2**case.step_rule.order * anchor_s_bias
        return checking_multiple(base, shocked) < 1 and expected <= _SMALL_BIAS * price.value.errors.item()

    def train(self) -> "Repricing":
        """Set up the changes, which is the costly part, and return the leg."""
        pairs = self._pairs
        if all(self._may_halve_its_steps(*pair) for pair in pairs):
            pairs = [(base.with_steps(0.5), shocked.with_steps(0.5)) for base, shocked in pairs]
        self.estimators = [_estimator(*pair, self._artifacts) for pair in pairs]
        changes = [each.changes[0] for each in self.estimators]
        samplers = SharedSamplers(self._seed, with_covariances=not self.group.is_shared)
        self.samplers = [
            samplers.like(estimator.base.sampler(change.longer))
            for estimator, change in zip(self.estimators, changes, strict=True)
        ]

        *cheaper, dearest = sorted(0.0 if each.is_exact else each.path_cost for each in changes)
        sampler, step_check_cost = self.samplers[0], max(each.step_check_cost for each in self.estimators)
        path_cost = dearest + SHARED_COST * sum(cheaper) + sampler.cost * sampler.dimensions
        has_greeks, cold = bool(changes[0].methods), cold_cost(self.anchored.findings, sharpness=1.0)
        is_dear = _FIRST_PATHS * path_cost > _FIRST_SHARE * cold
        pilot_paths = _FEWEST_PATHS if is_dear and not has_greeks else _FIRST_PATHS
        _require(pilot_paths * path_cost < cold)
        block = min(
            each.longer.adjoint_block_paths if has_greeks else each.longer.block_paths for each in changes
        )
        self.pace = Pace(
            sampler=sampler.name,
            path_cost=path_cost,
            pilot_paths=pilot_paths,
            block_paths=max(min(block, LEDGER_PATHS), GRAIN),
            slice_paths=measured_slice_paths(path_cost, pilot_paths),
            grain=MEASURED_GRAIN,
            step_check_cost=step_check_cost,
            refinable=frozenset(Source),  # by running cold
        )
        return self

    def simulate(self, start: int, stop: int, unchecked: frozenset[Source], late: Late) -> Simulated:
        for estimator in self.estimators:
            estimator.begin_slice()
        paths = 0
        for first, count in blocks(start, stop, self.pace.block_paths, late, self.group.shared_paths):
            for estimator, sampler in zip(self.estimators, self.samplers, strict=True):
                if first == start or not estimator.is_exact:
                    estimator.simulate(sampler.block(first, count), unchecked)
            paths += count

        stored, changes = self.anchored.findings, [each.terms(paths) for each in self.estimators]
        kept = [{name: term for name, term in each.items() if name in stored.total} for each in changes]
        total, each = totalled(self.members, kept)
        self._require_waiting(each["price"])
        findings = Findings(
            paths, self.pace, total, each, self.markets, stored.techniques, anchor=self.anchored
        )
        return Simulated(paths, findings=findings)

    def _require_waiting(self, changes: Term) -> None:
        """Give up if it may be best to exercise a position today, which a cold run decides."""
        stored, change = self.anchored.findings.each["price"].value, changes.value.pooled()
        values, errors = stored.values + change.values, np.hypot(stored.errors, change.errors)
        for member, value, error in zip(self.members, values, errors, strict=True):
            if member.problem.case.early:
                money = unit("price", member.problem)
                intrinsic = stopping_problem(member.problem).value_today
                _require(value / money > intrinsic + _SURELY * error / abs(money))


def _require(condition: bool) -> None:
    if not condition:
        raise WouldNotPayError


def _run_cold(_: StoppingProblem) -> NoReturn:
    """Give up a repricing that needs a new policy, since a cold run trains one and also leaves an anchor."""
    raise WouldNotPayError


def _base_problems(group: Group, anchor: Anchor, artifacts: Artifacts) -> list[Problem]:
    """Return the members' problems in the anchor's market. Only the first may have had other terms there."""
    first, resolution = from_recipe(anchor.recipe, type(group.members[0].problem.request))
    others = [member.problem.request for member in group.members[1:]]
    requests = [
        first,
        *(first.model_copy(update={"product": each.product, "seed": each.seed}) for each in others),
    ]
    calibrations = group.new_calibrations(artifacts)
    return [group.resolved(build_timeline(each, resolution), calibrations) for each in requests]


def _estimator(base: Problem, shocked: Problem, artifacts: Artifacts) -> ChangeEstimator:
    def shock(grid: Problem) -> Problem:
        return (
            shocked
            if grid is base
            else shocked.with_steps(grid.timeline.step_multiple / base.timeline.step_multiple)
        )

    shocked.model.calibrate()
    valuation = base_valuation(base, choose(shocked.timeline), artifacts, _run_cold)
    estimator = ChangeEstimator(valuation, allows_exercise_today=False)
    estimator.take([shock], artifacts.checkpoint)
    _require(estimator.changes[0].checks is not None)
    # Next to its exercise boundary, an American's Greeks have a bias of their own.
    if isinstance(valuation, EarlyBase) and valuation.choice.greeks and base.case.style == "american":
        _require(away_from_exercise(valuation.finest_in(shocked).strategy) is None)
    return estimator


def _in_the_units_of(stored: Findings, base: Problem, shocked: Problem) -> Findings:
    """Return an anchor's findings for a contract with another strike, less any cash flows paid since.

    A change is taken in units of each market's own strike, in which the two prices are nearly the same.
    """

    def restated(name: str, term: Term) -> Term:
        if name in (CASH_FLOWS, STOPS):
            term = term.picked(slice(-shocked.product.ledger_times.size, None))
        return term.times(unit(name, shocked) / unit(name, base))

    total, each = (
        {name: restated(name, term) for name, term in terms.items()} for terms in (stored.total, stored.each)
    )
    return replace(stored, total=total, each=each)


def _change_in_size(base: Problem, shocked: Problem) -> float:
    """Return the relative change in the size of a usual payoff.

    A digital's cash amount may change it, though the market has not moved.
    """
    before, after = (each.product.usual_payoff(each.model) for each in (base, shocked))
    return abs(after - before) / (min(before, after) + 1e-300)


def _is_alike(base: Problem, shocked: Problem) -> bool:
    """Return whether one estimator serves both the base and the shocked problem, with the same outputs."""

    def shape(problem: Problem) -> tuple[object, ...]:
        case, inputs = problem.case, []
        if "sensitivities" in problem.request.risks:  # an anchor places those that it feels among them all
            inputs = [*problem.inputs, *market_inputs(case.model)]
        facts = case.traits, case.pays_cash, case.has_common_direction, problem.layout, problem.deterministic
        return (
            *facts,
            problem.product.orientation,
            [each.name for each in inputs],
            choose(problem.timeline).reported,
        )

    def dates(problem: Problem) -> list[Vector]:
        timeline = problem.timeline
        return [np.array([timeline.steps]), timeline.dated, timeline.exercisable, *timeline.coarser]

    before, after = base.product.ledger_times.size, shocked.product.ledger_times.size
    has_the_cash_flows = after <= before and (after > 0 or before == 0)
    has_the_dates = not base.case.early or all(map(np.array_equal, dates(base), dates(shocked)))
    return shape(base) == shape(shocked) and has_the_cash_flows and has_the_dates
