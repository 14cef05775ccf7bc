"""The reply to a portfolio."""

from collections import Counter, defaultdict
from typing import Any

from quietpath.api.models.inputs import market_inputs
from quietpath.api.results import CacheUse, Greek, PositionValue, Result, ScenarioChange, Seconds
from quietpath.artifacts.session import most_telling
from quietpath.engine.portfolio.batches import CHANGES, PRICES
from quietpath.engine.portfolio.totals import Total, Totals, totals
from quietpath.engine.replies import Risks, finite, greeks_of
from quietpath.engine.report import bias_warning, is_notable, out_of_reach, stopped_at_max_seconds

_MOST_WARNINGS, _MOST_NAMED = 30, 5
_MIXED = "mixed"  # the method of a total whose positions have several


def result(found: Totals) -> Result:
    request, run = found.request, found.run
    [price], paths = found.of("price"), max(each.paths for each in run.found(PRICES))
    risks = {name: _greeks(found.of(name), _method(found, name)) for name in request.risks}
    names = [each.name for each in market_inputs(request.model)] if request.sensitivities else []
    changes = found.of(CHANGES) if request.scenarios else []
    shortfalls = [stopped_at_max_seconds(request, paths)] if run.out_of_time else _shortfalls(found, changes)
    warnings = _warnings(found) + shortfalls + _allowances(found, price, changes)
    [(sampler, _)] = Counter(each["sampler"] for each in found.notes.values()).most_common(1)
    return Result(
        price=finite(price.estimate, 1.0),
        greeks=greeks_of(request.asked_greeks, request.model.assets, risks),
        sensitivities=dict(zip(names, risks["sensitivities"], strict=True)) if names else None,
        positions=_positions(found),
        scenarios=[
            ScenarioChange(id=label, change=finite(each.estimate, 1.0))
            for label, each in zip(request.scenario_ids, changes, strict=True)
        ],
        technique=request.technique.model_dump(exclude_none=True),
        sampler=sampler,
        paths=paths,
        seed=request.seed,
        converged=not shortfalls and not _has_untrusted_error(found),
        cache=CacheUse(status="off" if request.cache == "off" else most_telling(run.lookups)),
        diagnostics=_diagnostics(found, price),
        seconds=Seconds(train=run.train_seconds, simulate=run.simulate_seconds),
        warnings=warnings,
    )


def _greeks(measured: list[Total], method: str) -> list[Greek]:
    return [Greek(**vars(finite(each.estimate, 1.0)), method=method) for each in measured]


def _method(found: Totals, name: str) -> str:
    methods = {each["methods"][name] for each in found.notes.values() if name in each["methods"]}
    methods = methods - {"exact"} or {"exact"}
    return methods.pop() if len(methods) == 1 else _MIXED


def _positions(found: Totals) -> list[PositionValue]:
    request, ids, values = found.request, found.request.position_ids, {}
    for members, findings in zip(found.run.plan.groups, found.run.found(PRICES), strict=True):
        for number in members:
            holding, notes = found.portfolio.holdings[number], found.notes[number]
            risks: Risks = {
                name: _greeks(
                    totals([findings.readings[f"{number} {name}"]], found.sweeps_a_jump(name, [number])),
                    method,
                )
                for name, method in notes["methods"].items()
                if name != "sensitivities"
            }
            [price] = totals([findings.readings[f"{number} price"]])
            for place in holding.positions:
                values[place] = PositionValue(
                    id=ids[place],
                    assets=list(holding.assets),
                    price=finite(price.estimate, 1.0),
                    greeks=greeks_of(request.asked_greeks, len(holding.assets), risks),
                    technique=notes["technique"],
                    paths=findings.paths,
                )
    return [values[place] for place in sorted(values)]


def _of_bias(price: Total) -> str:
    return bias_warning(price.estimate.bias, {source: bias.size for source, bias in price.biases.items()})


def _shortfalls(found: Totals, changes: list[Total]) -> list[str]:
    if found.request.paths:
        return []
    [price], shortfalls = found.of("price"), []
    if max(each.estimate.error for each in [price, *changes]) > found.tolerance:
        shortfalls.append(out_of_reach())
    if price.estimate.bias > found.tolerance:
        shortfalls.append(_of_bias(price))
    missed = [
        name
        for name, tolerance in found.tolerances.items()
        if name != "price"
        and any(max(each.estimate.error, each.estimate.bias) > tolerance for each in found.of(name))
    ]
    if missed:
        shortfalls.append(out_of_reach(missed))
    return shortfalls


def _allowances(found: Totals, price: Total, changes: list[Total]) -> list[str]:
    """Return the warnings of a large bias that does not keep the run from converging."""
    if found.request.paths:
        return [_of_bias(price)] if is_notable(price.estimate) else []
    bias = max((each.estimate.bias for each in changes), default=0.0)
    if bias > found.tolerance:
        return [f"A scenario's change has a bias of {bias:.2g}, which its interval allows for."]
    return []


def _has_untrusted_error(found: Totals) -> bool:
    """Return whether a position that counts in the total has an error bar that /price would not trust."""
    holdings = found.portfolio.holdings
    return any(notes.get("degenerate") and holdings[number].quantity for number, notes in found.notes.items())


def _diagnostics(found: Totals, price: Total) -> dict[str, Any]:
    diagnostics: dict[str, Any] = {"groups": len(found.run.plan.groups)}
    if not found.request.paths:
        diagnostics["tolerance"] = found.tolerance
    if price.biases:
        diagnostics["bias"] = {str(source): bias.size for source, bias in price.biases.items()}
    if misses := [
        each["diagnostics"]["calibration_error"] for each in found.notes.values() if each["diagnostics"]
    ]:
        diagnostics["calibration_error"] = max(misses)
    return diagnostics


def _warnings(found: Totals) -> list[str]:
    """Return each distinct warning once, naming the positions that it concerns unless it concerns all."""
    ids, about = found.request.position_ids, defaultdict[str, list[str]](list)
    for number, notes in sorted(found.notes.items()):
        for warning in notes["warnings"]:
            about[warning] += [ids[place] for place in found.portfolio.holdings[number].positions]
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
