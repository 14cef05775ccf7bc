"""From measurements, in units of a problem's scale, to the parts of a reply."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from quietpath.api.errors import InvalidRequestError
from quietpath.api.models.inputs import market_inputs
from quietpath.api.results import CashFlow, Estimate, Greek, Greeks
from quietpath.estimators.cash_flows import Split
from quietpath.numerics.estimates import Measurement, Measurements
from quietpath.problem import Problem
from quietpath.risk.finite_differences import PER_ASSET, pairs_of, unit_of

Risks = dict[str, list[Greek]]  # by name, one for each output
UNFELT = Greek(value=0.0, std_error=0.0, bias=0.0, interval=[0.0, 0.0], method="exact")


def finite(measurement: Measurement, unit: float) -> Estimate:
    [fields] = _finite(Measurements.of([measurement]), unit)
    return Estimate(**fields)


def _finite(outputs: Measurements, unit: float) -> list[dict[str, Any]]:
    with np.errstate(over="ignore", invalid="ignore"):
        if not np.isfinite((outputs.values + outputs.errors + outputs.below + outputs.above) * unit).all():
            raise InvalidRequestError.at("model", "these parameters overflow double precision")
    return outputs.reported(unit)


def _to_the_holder(problem: Problem, measured: Sequence[Measurement], unit: float) -> list[dict[str, Any]]:
    """Return the reported fields of each measurement, from the holder's side and multiplied by `unit`.

    An issuer's problem is solved on the opposite cash flows, so its signs are reversed here.
    """
    outputs = Measurements.of(measured)
    if problem.product.orientation < 0:
        outputs = replace(outputs, values=0.0 - outputs.values, below=outputs.above, above=outputs.below)
    return _finite(outputs, unit)


def to_the_holder(problem: Problem, measurement: Measurement, unit: float) -> Estimate:
    [fields] = _to_the_holder(problem, [measurement], unit)
    return Estimate(**fields)


def risks_of(problem: Problem, measured: Mapping[str, tuple[Sequence[Measurement], str]]) -> Risks:
    return {
        name: [
            Greek(**fields, method=method)
            for fields in _to_the_holder(problem, outputs, unit_of(name, problem))
        ]
        for name, (outputs, method) in measured.items()
    }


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
    felt = {each.path: risk for each, risk in zip(problem.inputs, risks["sensitivities"], strict=True)}
    return {each.name: felt.get(each.path, UNFELT) for each in market_inputs(problem.case.model)}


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
        CashFlow(time=time, value=value, std_error=error, stop_probability=probability)
        for time, value, error, probability in zip(*(column.tolist() for column in columns), strict=True)
    ]
