"""From measurements, in units of a problem's scale, to the parts of a reply."""

import math
from dataclasses import replace
from typing import Any

from quietpath.api.errors import InvalidRequestError
from quietpath.api.models.inputs import market_inputs
from quietpath.api.results import CashFlow, Estimate, Greek, Greeks
from quietpath.estimators.cash_flows import Split
from quietpath.numerics.estimates import Measurement
from quietpath.problem import Problem
from quietpath.sensitivities.finite_differences import PER_ASSET, pairs_of, unit_of

Risks = dict[str, list[Greek]]  # by name, one for each output
UNFELT = Greek(value=0.0, std_error=0.0, bias=0.0, interval=[0.0, 0.0], method="exact")


def finite(measurement: Measurement, unit: float) -> Estimate:
    if not math.isfinite((measurement.value + measurement.error + measurement.bias) * unit):
        raise InvalidRequestError.at("model", "these parameters overflow double precision")
    return measurement.reported(unit)


def to_the_holder(problem: Problem, measurement: Measurement, unit: float) -> Estimate:
    """An issuer's problem is solved on the opposite flows."""
    if problem.product.orientation < 0:
        measurement = replace(
            measurement, value=0.0 - measurement.value, below=measurement.above, above=measurement.below
        )
    return finite(measurement, unit)


def risks_of(problem: Problem, measured: dict[str, tuple[list[Measurement], str]]) -> Risks:
    found = {}
    for name, (measurements, method) in measured.items():
        unit = unit_of(name, problem)
        found[name] = [
            Greek(**vars(to_the_holder(problem, each, unit)), method=method) for each in measurements
        ]
    return found


def greeks_of(asked: list[str], assets: int, risks: Risks) -> Greeks | None:
    found, each_asset = dict[str, Any](), range(assets)
    for name in asked:
        if name == "cross_gamma":
            entries = dict(zip(pairs_of(assets), risks.get(name, ()), strict=True))
            entries |= {(asset, asset): gamma for asset, gamma in enumerate(risks["gamma"])}
            found[name] = [[entries[min(i, j), max(i, j)] for j in each_asset] for i in each_asset]
        else:
            found[name] = risks[name] if name in PER_ASSET and assets > 1 else risks[name][0]
    return Greeks(**found) if found else None


def sensitivities_of(problem: Problem, risks: Risks) -> dict[str, Greek] | None:
    if "sensitivities" not in risks:
        return None
    felt = dict(zip(problem.inputs, risks["sensitivities"], strict=True))
    return {each.name: felt.get(each, UNFELT) for each in market_inputs(problem.case.model)}


def cash_flows_of(problem: Problem, split: Split | None) -> list[CashFlow] | None:
    if split is None:
        return None
    columns = (
        problem.product.ledger_times,
        problem.product.orientation * problem.scale * split.values + 0.0,
        problem.scale * split.errors,
        split.stop_probabilities,
    )
    return [
        CashFlow(time=time, value=value, std_error=error, stop_probability=chance)
        for time, value, error, chance in zip(*(column.tolist() for column in columns), strict=True)
    ]
