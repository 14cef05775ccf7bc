"""The reply to a price or a comparison, whether it ran cold or was repriced."""

from dataclasses import replace
from typing import Any

import numpy as np

from quietpath.api.models.inputs import market_inputs
from quietpath.api.requests import CompareRequest
from quietpath.api.results import Bound, CacheUse, CashFlow, Greek, Result
from quietpath.engine.report import common, verdict
from quietpath.engine.report.estimates import (
    Risks,
    buckets_of,
    estimates_of,
    fields_of,
    greeks_of,
    with_method,
)
from quietpath.engine.report.implied_volatility import implied_volatility
from quietpath.engine.run import Run
from quietpath.engine.totals import Totals
from quietpath.estimators.bias import Source
from quietpath.estimators.estimator import BERMUDAN, CASH_FLOWS, DUAL, STOPS
from quietpath.numerics.estimates import Measurement, Measurements
from quietpath.numerics.functions import TINY
from quietpath.planning.positions import Positions
from quietpath.problem import Problem

_UNFELT = Greek(value=0.0, std_error=0.0, bias=0.0, interval=[0.0, 0.0], method="exact")


def result(problem: Problem, run: Run, totals: Totals) -> Result:
    [findings], request = totals.findings, problem.request
    [market], [notes] = findings.markets, findings.techniques
    prices = totals.price.estimates
    [estimate], is_the_holder_s = estimates_of(prices), problem.product.orientation > 0
    risks = {name: with_method(totals.of(name).estimates, method) for name, method in notes.methods.items()}
    dual = _dual(totals, problem.product.orientation)
    bound = Bound(**fields_of(Measurements.of([dual]))[0], **notes.bound) if dual and notes.bound else None
    shortfalls = verdict.warnings(totals, common.was_cut_short(run))
    cache = CacheUse(status="nearby", artifact=findings.anchor.key) if findings.anchor else run.legs[0].cache
    compares = isinstance(request, CompareRequest)
    return Result(
        price=None if compares else estimate,
        difference=estimate if compares else None,
        **common.fields(run, totals),
        implied_volatility=implied_volatility(problem, prices[0]),
        upper_bound=bound if is_the_holder_s else None,
        lower_bound=None if is_the_holder_s else bound,
        cash_flows=_cash_flows(totals, market.cash_flow_times),
        greeks=greeks_of(request.asked_greeks, problem.model.assets, risks),
        sensitivities=_sensitivities(totals.positions, problem, risks),
        vega_buckets=buckets_of(request, risks),
        technique=notes.technique,
        sampler=findings.pace.sampler,
        cache=cache,
        diagnostics=notes.diagnostics | market.diagnostics | _diagnostics(problem, totals, dual),
        warnings=[*market.warnings, *notes.warnings, *shortfalls, *notes.error_bar_warnings],
    )


def _dual(totals: Totals, orientation: float) -> Measurement | None:
    """Return the dual bound, which is never short of the price, or None if there is none.

    It has all of the price's biases but the policy's loss.
    """
    if not totals.by_leg(DUAL):
        return None
    [dual], [price] = totals.of(DUAL).estimates, totals.price.estimates
    bias = sum(
        size for source, size in verdict.biases_of_the_price(totals).items() if source is not Source.POLICY
    )
    value = max(dual.value, price.value) if orientation > 0 else min(dual.value, price.value)
    return replace(dual, value=value, below=bias, above=bias)


def _sensitivities(positions: Positions, problem: Problem, risks: Risks) -> dict[str, Greek] | None:
    if "sensitivities" not in risks:
        return None
    felt = {each.path for each in problem.inputs}
    are_felt = np.array([each.path in felt for each in market_inputs(problem.case.model)])
    if positions.has_quoted_sensitivities:
        are_felt = abs(positions.quoted_inputs.slopes) @ are_felt > 0
    rows = zip(positions.sensitivity_names, risks["sensitivities"], are_felt, strict=True)
    return {name: risk if is_felt else _UNFELT for name, risk, is_felt in rows}


def _cash_flows(totals: Totals, times: list[float]) -> list[CashFlow] | None:
    """Return the price's split by the time of payment, or None if it has none.

    A repricing leaves a gap between their sum and the price, which is shared out by their variances.
    """
    if not totals.by_leg(CASH_FLOWS):
        return None
    flows, stops = totals.of(CASH_FLOWS).estimates, np.clip(totals.of(STOPS).estimates.values, 0.0, 1.0)
    values = flows.values
    if totals.findings[0].anchor:
        shares = (flows.errors**2 + TINY) / np.sum(flows.errors**2 + TINY)
        values = values + shares * (totals.of("price").estimates.values - values.sum())
    return [
        CashFlow(time=time, value=value, std_error=error, stop_probability=probability)
        for time, value, error, probability in zip(
            times, values.tolist(), flows.errors.tolist(), stops.tolist(), strict=True
        )
    ]


def _diagnostics(problem: Problem, totals: Totals, dual: Measurement | None) -> dict[str, Any]:
    [findings], total, found = totals.findings, totals.of("price"), common.diagnostics(totals)
    [price], plain_deviation = total.estimates, findings.techniques[0].plain_deviation
    database_error = 0.0 if findings.anchor else total.irreducible.item()
    variance = ((price.error / problem.scale) ** 2 - (database_error / problem.scale) ** 2) * findings.paths
    if variance > 0 and plain_deviation > 0:
        found["variance_reduction"] = min(plain_deviation**2 / variance, 1e300)
    if dual:
        found["duality_gap"] = abs(dual.value - price.value)
    if totals.by_leg(BERMUDAN):
        on_dates = totals.of(BERMUDAN).estimates.values.item()
        found |= {"bermudan_price": on_dates, "extrapolation": price.value - on_dates}
    return found
