"""A batch of a group's prices and Greeks. Each position has the estimator that it would have by itself."""

from collections.abc import Callable
from typing import Any

import numpy as np

from quietpath.api.models.inputs import market_inputs
from quietpath.api.traits import ProductTrait
from quietpath.engine.portfolio.batches import TOTAL, Batch, Findings
from quietpath.engine.portfolio.group import Group, Member
from quietpath.engine.portfolio.readings import VALUE, Outputs, Reading, Seen
from quietpath.estimators.estimator import Estimator
from quietpath.estimators.factory import position_estimator
from quietpath.numerics.moments import Accumulator
from quietpath.risk.finite_differences import unit_of
from quietpath.techniques.shared_draws import GRAIN

_SHARED_COST = 0.05  # of its own path's, for a position that reads paths which another has made


class Prices:
    def __init__(self, group: Group) -> None:
        self.group, self.estimators = group, list[Estimator]()
        for member in group.members:
            with group.portfolio.blaming(member.holding):
                member.problem.model.calibrate()
                self.estimators.append(position_estimator(member.problem, group.artifacts))

    def simulate(self, batch: Batch, late: Callable[[], bool]) -> Findings:
        estimators, samplers = self.estimators, self.group.samplers(batch)
        wanted = batch.paths or max(GRAIN, *(each.pilot_run_paths for each in estimators))
        accumulators, done = [Accumulator() for _ in estimators], 0
        for estimator in estimators:
            estimator.sampler = samplers.like(estimator.sampler)
        are_exact = [each.closed_form or each.problem.deterministic for each in estimators]
        paths = GRAIN if all(are_exact) else wanted
        for start, count in self.group.blocks(paths, min(each.block_paths for each in estimators), late):
            for estimator, accumulator, is_exact in zip(estimators, accumulators, are_exact, strict=True):
                if not (is_exact and start):
                    estimator.simulate(accumulator, start, count)
            done += count
        for accumulator in accumulators:
            accumulator.finish()

        costs = sorted(
            each.path_cost * (not is_exact) for each, is_exact in zip(estimators, are_exact, strict=True)
        )
        return Findings(
            paths=wanted if all(are_exact) else done,
            readings=self._readings(accumulators),
            path_cost=costs[-1] + _SHARED_COST * sum(costs[:-1]),
            least_paths=max(map(_least_paths, estimators, accumulators)),
            notes=self._notes(accumulators),
            attempt=batch.attempt,
            is_a_pilot_run=not batch.paths,
        )

    def _readings(self, accumulators: list[Accumulator]) -> dict[str, Reading]:
        members, readings = self.group.members, {}
        for name in ("price", *members[0].problem.request.risks):
            seen = [_seen(*each, name) for each in zip(members, self.estimators, accumulators, strict=True)]
            units = [_unit(name, member) for member in members]
            held = [
                (member.holding.quantity * unit, own)
                for member, unit, own in zip(members, units, seen, strict=True)
            ]
            readings[f"{TOTAL} {name}"] = Reading.of(held)
            if name != "sensitivities":
                for member, unit, own in zip(members, units, seen, strict=True):
                    readings[f"{member.number} {name}"] = Reading.of([(unit, own)])
        return readings

    def _notes(self, accumulators: list[Accumulator]) -> dict[str, Any]:
        """Return each holding's technique, warnings and other facts for the reply, by holding number."""
        notes = {}
        for member, estimator, accumulator in zip(
            self.group.members, self.estimators, accumulators, strict=True
        ):
            problem, is_exact = member.problem, estimator.is_exact(accumulator)
            warnings = [
                *problem.timeline.warnings,
                *problem.model.warnings(),
                *estimator.warnings(accumulator),
            ]
            warnings += [] if is_exact else estimator.error_bar_warnings(accumulator)
            notes[str(member.number)] = {
                "technique": estimator.technique,
                "sampler": estimator.sampler.name,
                "methods": {name: method for name, (_, method) in estimator.greeks(accumulator).items()},
                "degenerate": not is_exact and bool(estimator.degenerate(accumulator)),
                "jumps": not problem.case.has(ProductTrait.LIPSCHITZ),
                "refinable": sorted(estimator.refinable),
                "cancelling": problem.scale * problem.product.cancelling(problem.model),
                "least_size": problem.scale * problem.product.least_size(problem.model),
                "diagnostics": problem.model.diagnostics(),
                "warnings": [self.group.portfolio.among_all(each, member.holding) for each in warnings],
            }
        return notes


def _unit(name: str, member: Member) -> float:
    problem = member.problem
    return member.unit if name == "price" else problem.product.orientation * unit_of(name, problem)


def _least_paths(estimator: Estimator, accumulator: Accumulator) -> float:
    if estimator.is_exact(accumulator):
        return 0.0
    return max(
        estimator.least_paths,
        estimator.paths_for_greeks(accumulator),
        estimator.paths_for_error_bar(accumulator),
    )


def _seen(member: Member, estimator: Estimator, accumulator: Accumulator, name: str) -> Seen:
    problem = member.problem
    if name not in accumulator:  # the cross gammas of one asset
        return {}
    measured = (
        [estimator.sampled_price(accumulator)]
        if name == "price"
        else estimator.sampled_greek(accumulator, name)
    )
    seen = {VALUE: Outputs.of(measured, estimator.measure_all(accumulator, name))}
    seen |= {
        source: Outputs.of(checks) for source, checks in estimator.checks(accumulator, name, measured).items()
    }
    if name != "sensitivities":
        return seen
    places = {each.path: place for place, each in enumerate(market_inputs(problem.case.model))}
    felt = np.array([places[each.path] for each in problem.inputs])
    return {part: outputs.placed(felt, len(places)) for part, outputs in seen.items()}
