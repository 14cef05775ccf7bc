"""The legs that value positions in today's market, each by the estimator that it would have alone."""

import math
from collections.abc import Sequence

from quietpath.api.traits import ProductTrait
from quietpath.artifacts.session import Artifacts
from quietpath.engine.legs.findings import Findings, MarketNotes, Pace, TechniqueNotes
from quietpath.engine.legs.group import Group, totalled
from quietpath.engine.legs.simulator import (
    GRAIN,
    MEASURED_GRAIN,
    SHARED_COST,
    SLICE_NANOSECONDS,
    Late,
    Simulated,
    Simulator,
    blocks,
    measured_slice_paths,
)
from quietpath.estimators.anchored_database import PriceAlone
from quietpath.estimators.bias import Source
from quietpath.estimators.estimator import Estimator
from quietpath.estimators.factory import build_estimator
from quietpath.numerics.estimates import measure_together
from quietpath.numerics.moments import Accumulator
from quietpath.planning import portfolio
from quietpath.techniques.shared_draws import SharedSamplers

# Each position costs some Python for each block, so many of them get larger blocks than one would.
_MANY_MEMBERS, _LARGER_BLOCKS, _MOST_BLOCK_PATHS = 8, 4, 8192
_EXACT_COST = 1e-3  # nanoseconds, which makes one slice of any number of paths that are all the same


def value_leg(group: Group, artifacts: Artifacts, price_alone: PriceAlone) -> Simulator:
    """Train the estimators of the group's positions, and return the simulator of their values."""
    estimators = []
    for member in group.members:
        with group.positions.blaming(member.holding):
            member.problem.model.calibrate()
            estimators.append(build_estimator(member.problem, artifacts, price_alone, group.is_shared))
    return SharedValues(group, estimators) if group.is_shared else OneValue(group, *estimators)


class OneValue(Simulator):
    """One position, on draws of its own. Its moments are merged over all its slices, and then measured."""

    def __init__(self, group: Group, estimator: Estimator) -> None:
        self.group, self.estimator, block = group, estimator, estimator.block_paths
        affordable_blocks = int(SLICE_NANOSECONDS / (block * (_path_cost(estimator) or _EXACT_COST)))
        slice_paths = block * max(affordable_blocks, estimator.least_slice_paths // block, 1)
        self.pace = _pace([estimator], _path_cost(estimator), block, slice_paths, GRAIN)

    def simulate(self, start: int, stop: int, unchecked: frozenset[Source], late: Late) -> Simulated:
        self.estimator.unchecked, moments, end = unchecked, Accumulator(), start
        for first, count in blocks(start, stop, self.pace.block_paths, late, None):
            self.estimator.simulate(moments, first, count)
            end = first + count
            if not self.pace.path_cost:
                end = stop
                break
        moments.finish()
        return Simulated(end - start, moments)

    def findings(self, moments: Accumulator, paths: int) -> Findings:
        return _findings(self.group, self.pace, [self.estimator], [moments], paths)


class SharedValues(Simulator):
    """Several positions on the same draws. Their moments are too many to keep, so each slice is measured."""

    def __init__(self, group: Group, estimators: list[Estimator]) -> None:
        self.group, self.estimators = group, estimators
        request = group.members[0].problem.request
        samplers = SharedSamplers(request.seed)
        for estimator in estimators:
            estimator.sampler = samplers.like(estimator.sampler)

        *cheaper, dearest = sorted(map(_path_cost, estimators))
        path_cost = dearest + SHARED_COST * sum(cheaper)
        block = min(each.block_paths for each in estimators)
        if len(estimators) >= _MANY_MEMBERS and not request.risks:
            block = min(_LARGER_BLOCKS * block, _MOST_BLOCK_PATHS)
        slice_paths = measured_slice_paths(path_cost, max(each.pilot_run_paths for each in estimators))
        self.pace = _pace(estimators, path_cost, max(block, portfolio.GRAIN), slice_paths, MEASURED_GRAIN)

    def simulate(self, start: int, stop: int, unchecked: frozenset[Source], late: Late) -> Simulated:
        accumulators, end = [Accumulator() for _ in self.estimators], start
        last = stop if self.pace.path_cost else start + portfolio.GRAIN
        for first, count in blocks(start, last, self.pace.block_paths, late, self.group.shared_paths):
            for estimator, accumulator in zip(self.estimators, accumulators, strict=True):
                if first == start or _path_cost(estimator):
                    estimator.unchecked = unchecked
                    estimator.simulate(accumulator, first, count)
            end = first + count
        for accumulator in accumulators:
            accumulator.finish()
        paths = (stop if end == last else end) - start
        return Simulated(
            paths, findings=_findings(self.group, self.pace, self.estimators, accumulators, paths)
        )


def _path_cost(estimator: Estimator) -> float:
    """Return the counted nanoseconds of a path, or 0 if every path gives the same."""
    return 0.0 if estimator.closed_form or estimator.problem.deterministic else estimator.path_cost


def _pace(
    estimators: Sequence[Estimator], path_cost: float, block_paths: int, slice_paths: int, grain: int
) -> Pace:
    return Pace(
        sampler=max(estimators, key=_path_cost).sampler.name,
        path_cost=path_cost,
        pilot_paths=max(each.pilot_run_paths for each in estimators),
        block_paths=block_paths,
        slice_paths=slice_paths,
        grain=grain,
        least_paths=max(each.least_paths for each in estimators),
        training_cost=sum(each.training_cost for each in estimators),
        step_check_cost=max(sum(check.cost for check in each.checks) for each in estimators),
        refinable=frozenset().union(*(each.refinable for each in estimators)),
    )


def _findings(
    group: Group, pace: Pace, estimators: Sequence[Estimator], accumulators: Sequence[Accumulator], paths: int
) -> Findings:
    pairs = list(zip(estimators, accumulators, strict=True))
    measure_together(moments for each in accumulators for moments in each.values())
    is_quoted = group.positions.has_quoted_sensitivities
    terms = [estimator.terms(moments, paths, group.is_shared, is_quoted) for estimator, moments in pairs]
    total, each = totalled(group.members, terms)
    if is_quoted:
        total["sensitivities"] = group.in_quoted_inputs(total["sensitivities"])
    sampled = [(estimator, moments) for estimator, moments in pairs if _path_cost(estimator)]
    most_growth = max((estimator.most_growth(moments) for estimator, moments in sampled), default=math.inf)
    return Findings(
        paths=paths,
        pace=pace,
        total=total,
        each=each,
        markets=[MarketNotes.of(member.problem) for member in group.members],
        techniques=[_technique_notes(*pair) for pair in pairs],
        paths_for_error_bars=max(
            (each.paths_for_error_bars(moments) for each, moments in sampled), default=0.0
        ),
        most_growth=most_growth if most_growth < math.inf else None,
        may_be_an_anchor=all(estimator.may_be_an_anchor(moments) for estimator, moments in pairs),
    )


def _technique_notes(estimator: Estimator, moments: Accumulator) -> TechniqueNotes:
    methods, is_exact = estimator.methods(moments), estimator.is_exact(moments)
    jumps = not estimator.problem.case.has(ProductTrait.LIPSCHITZ)
    has_details = not estimator.is_in_portfolio
    bound = estimator.upper_bound(moments) if has_details else None
    return TechniqueNotes(
        technique=estimator.technique,
        sampler=estimator.sampler.name,
        methods=methods,
        jumping=[name for name, method in methods.items() if jumps and method == "adjoint"],
        is_degenerate=not is_exact and bool(estimator.effective_sample(moments).is_degenerate),
        warnings=estimator.warnings(moments),
        error_bar_warnings=[] if is_exact else estimator.error_bar_warnings(moments),
        diagnostics=estimator.diagnostics(moments) if has_details else {},
        plain_deviation=max(estimator.plain_variance(moments), 0.0) ** 0.5
        if has_details and not is_exact
        else 0.0,
        bound={"method": bound.method, "contract": bound.contract} if bound else None,
    )
