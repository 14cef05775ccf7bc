"""The reply to a portfolio. If its time ran out, it has the positions and the scenarios that were done."""

from collections import Counter, defaultdict
from typing import Any

import numpy as np

from quietpath.api.results import CacheUse, Estimate, Greek, PositionValue, Result, ScenarioChange
from quietpath.artifacts.session import most_telling
from quietpath.engine.legs.findings import Findings
from quietpath.engine.legs.scenarios import CHANGES
from quietpath.engine.plan import LegSpec
from quietpath.engine.report import common, verdict
from quietpath.engine.report.estimates import buckets_of, estimates_of, fields_of, greeks_of, with_method
from quietpath.engine.run import Run
from quietpath.engine.totals import Total, Totals, jumps_in, terms_of
from quietpath.planning.portfolio import Portfolio

_MOST_WARNINGS, _MOST_NAMED = 30, 5
_MIXED = "mixed"  # the method of a total whose positions have several


def result(portfolio: Portfolio, run: Run, totals: Totals) -> Result:
    request = portfolio.request
    by_place = {place: each for leg in totals.values for place, each in _positions(portfolio, *leg).items()}
    scenarios = _scenarios(portfolio, run, totals)
    lacks_positions = len(by_place) < len(request.positions)
    warnings = _warnings(portfolio, totals)
    if lacks_positions:
        valued = f"{len(by_place)} of {len(request.positions)} positions valued"
        warnings.append(
            f"Stopped at max_seconds ({request.max_seconds:g}) with {valued}, so there is no total."
        )
    else:
        warnings += verdict.warnings(totals, common.was_cut_short(run))
    if len(scenarios) < len(request.scenarios):
        warnings.append(
            f"The time ran out with {len(scenarios)} of {len(request.scenarios)} scenarios estimated."
        )
    samplers = Counter(notes.sampler for _, findings in totals.values for notes in findings.techniques)
    return Result(
        **({"diagnostics": {}} if lacks_positions else _of_the_total(portfolio, totals)),
        **common.fields(run, totals),
        positions=[by_place[place] for place in sorted(by_place)],
        scenarios=scenarios,
        technique=request.technique.model_dump(exclude_none=True),
        sampler=samplers.most_common(1)[0][0],
        cache=_cache_use(run, totals),
        warnings=warnings,
    )


def _of_the_total(portfolio: Portfolio, totals: Totals) -> dict[str, Any]:
    request = portfolio.request
    risks = {name: with_method(totals.of(name).estimates, _method(totals, name)) for name in request.risks}
    names = portfolio.sensitivity_names if request.sensitivities else []
    return {
        "price": estimates_of(totals.price.estimates)[0],
        "greeks": greeks_of(request.asked_greeks, request.model.assets, risks),
        "sensitivities": dict(zip(names, risks["sensitivities"], strict=True)) if names else None,
        "vega_buckets": buckets_of(request, risks),
        "diagnostics": _diagnostics(totals),
    }


def _method(totals: Totals, name: str) -> str:
    methods = {
        notes.methods.get(name, "exact") for findings in totals.findings for notes in findings.techniques
    }
    methods = methods - {"exact"} or {"exact"}
    return methods.pop() if len(methods) == 1 else _MIXED


def _positions(portfolio: Portfolio, spec: LegSpec, findings: Findings) -> dict[int, PositionValue]:
    """Return the values of one leg's positions, by their place in the request."""
    count, ids, fields = len(spec.holdings), portfolio.position_ids, {}
    for name in findings.each:
        terms = terms_of(findings, name, of_each=True)
        outputs = terms[0].value.values.size // count
        of_all = fields_of(Total.of(terms, np.repeat(jumps_in(findings, name), outputs)).estimates)
        fields[name] = [of_all[first : first + outputs] for first in range(0, len(of_all), outputs)]

    values = {}
    for member, (number, notes) in enumerate(zip(spec.holdings, findings.techniques, strict=True)):
        holding = portfolio.holdings[number]
        methods = {name: each for name, each in notes.methods.items() if name in fields}
        risks = {
            name: [Greek(**each, method=method) for each in fields[name][member]]
            for name, method in methods.items()
        }
        for place in holding.positions:
            values[place] = PositionValue(
                id=ids[place],
                assets=list(holding.assets),
                price=Estimate(**fields["price"][member][0]),
                greeks=greeks_of(portfolio.request.asked_greeks, len(holding.assets), risks),
                vega_buckets=buckets_of(portfolio.request, risks),
                technique=notes.technique,
                paths=findings.paths,
            )
    return values


def _scenarios(portfolio: Portfolio, run: Run, totals: Totals) -> list[ScenarioChange]:
    """Return the change under each scenario for which every leg has an estimate."""
    if not portfolio.request.scenarios:
        return []
    lacking = {each for leg in run.legs if not (leg.findings or leg.fallback) for each in leg.spec.scenarios}
    changes = zip(portfolio.request.scenario_ids, estimates_of(totals.of(CHANGES).estimates), strict=True)
    return [
        ScenarioChange(id=label, change=change)
        for place, (label, change) in enumerate(changes)
        if place not in lacking
    ]


def _cache_use(run: Run, totals: Totals) -> CacheUse:
    if totals.request.cache == "off":
        return CacheUse(status="off")
    if any(each.anchor for each in totals.findings):
        return CacheUse(status="nearby")
    return CacheUse(status=most_telling({leg.cache.status for leg in run.legs} - {"off"}))


def _diagnostics(totals: Totals) -> dict[str, Any]:
    diagnostics: dict[str, Any] = {"groups": len(totals.values)}
    if not totals.request.paths:
        diagnostics["tolerance"] = totals.tolerance
    of_markets = [market.diagnostics for findings in totals.findings for market in findings.markets]
    if misses := [each["calibration_error"] for each in of_markets if "calibration_error" in each]:
        diagnostics["calibration_error"] = max(misses)
    return diagnostics | common.diagnostics(totals)


def _warnings(portfolio: Portfolio, totals: Totals) -> list[str]:
    """Return each distinct warning once, naming the positions that it concerns unless it concerns all."""
    by_holding = {
        holding: [*market.warnings, *notes.warnings, *notes.error_bar_warnings]
        for spec, findings in totals.values
        for holding, market, notes in zip(spec.holdings, findings.markets, findings.techniques, strict=True)
    }
    ids, about = portfolio.position_ids, defaultdict[str, list[str]](list)
    for holding, own in sorted(by_holding.items()):
        for warning in own:
            about[portfolio.among_all(warning, holding)] += [
                ids[place] for place in portfolio.holdings[holding].positions
            ]
    warnings = []
    for warning, own in list(about.items())[:_MOST_WARNINGS]:
        named = ", ".join(own[:_MOST_NAMED]) + (
            f" and {len(own) - _MOST_NAMED} more" if own[_MOST_NAMED:] else ""
        )
        is_of_all = len(own) == len(ids) > 1
        warnings.append(warning if is_of_all else f"Position{'s' * (len(own) > 1)} {named}: {warning}")
    if len(about) > _MOST_WARNINGS:
        warnings.append(f"{len(about) - _MOST_WARNINGS} more warnings about positions are left out.")
    return warnings
