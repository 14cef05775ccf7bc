"""From a run's moments to the reply, in the request's own currency."""

import math
from dataclasses import replace
from typing import Any

from quietpath.api.errors import InvalidRequestError
from quietpath.api.models.inputs import market_inputs
from quietpath.api.requests import CompareRequest
from quietpath.api.results import (
    Bound,
    CacheUse,
    CashFlow,
    Estimate,
    Greek,
    Greeks,
    Progress,
    Result,
    Seconds,
)
from quietpath.engine import stopping
from quietpath.engine.implied_volatility import implied_volatility
from quietpath.engine.run import Run
from quietpath.engine.targets import allowed_bias, targets
from quietpath.estimators.bias import Source
from quietpath.estimators.estimator import Estimator
from quietpath.numerics.estimates import Measurement
from quietpath.planning.discretisation import DEFAULT_RELATIVE_TOLERANCE
from quietpath.sensitivities.finite_differences import PER_ASSET, pairs, unit_of

# Where the paths are given, a bias gets a warning if it is this many standard errors, and large too.
_NOTABLE_ERRORS, _NOTABLE_SHARE = 3, DEFAULT_RELATIVE_TOLERANCE / 10
_CAUSES = {
    Source.STEPS: "time steps",
    Source.DATES: "the finite dates that stand in for American exercise, and the policies trained on them",
    Source.POLICY: "the exercise policy, which is not quite the best",
}


def progress(estimator: Estimator, run: Run) -> Progress:
    expected = max(stopping.paths_needed(estimator, run.tally, run.paths), run.target)
    return Progress(
        fraction=run.paths / expected, paths=run.paths, **_headline(estimator, estimator.price(run.tally))
    )


def seconds(run: Run) -> Seconds:
    return Seconds(train=run.train_seconds, simulate=run.simulate_seconds)


def result(estimator: Estimator, run: Run, cache: CacheUse) -> Result:
    problem, tally = estimator.problem, run.tally
    price, diagnostics = estimator.price(tally), estimator.diagnostics(tally) | problem.model.diagnostics()
    biases = {source: bias.size for source, bias in estimator.biases(tally, "price", price).items()}
    warnings = [*problem.timeline.warnings, *problem.model.warnings(), *estimator.warnings(tally)]

    converged = not run.out_of_time
    if run.out_of_time:
        warnings.append(f"Stopped at max_seconds ({problem.request.max_seconds:g}) after {run.paths} paths.")
    elif not problem.request.paths and price.error > problem.tolerance(price.value):
        converged = False
        warnings.append("The tolerance cannot be reached with these settings.")
    if biases and _is_too_biased(estimator, price, run.paths):
        converged &= bool(problem.request.paths)
        cause = _CAUSES[max(biases, key=lambda source: biases[source])]
        warnings.append(
            f"The interval allows for a bias of {price.bias * problem.scale:.2g}, mostly from {cause}."
        )
    if not run.out_of_time and (missed := _missed_greeks(estimator, run)):
        converged = False
        warnings.append(f"The greek_tolerance of {', '.join(missed)} cannot be reached with these settings.")

    if biases:
        diagnostics["bias"] = {str(source): size * problem.scale for source, size in biases.items()}
    if not problem.exact_steps:
        diagnostics["time_steps"] = problem.steps
    if not estimator.is_exact(tally):
        converged &= not estimator.degenerate(tally)
        warnings += estimator.error_bar_warnings(tally)
        variance = (price.error**2 - estimator.error_floor(tally) ** 2) * run.paths
        if variance > 0 and (plain := estimator.plain_variance(tally)) > 0:
            diagnostics["variance_reduction"] = min(plain / variance, 1e300)

    bound, risks = _dual_bound(estimator, run), _risks(estimator, run)
    return Result(
        **_headline(estimator, price),
        implied_volatility=implied_volatility(problem, price),
        upper_bound=bound if problem.product.orientation > 0 else None,
        lower_bound=bound if problem.product.orientation < 0 else None,
        cash_flows=_cash_flows(estimator, run, price),
        greeks=_greeks(estimator, risks),
        sensitivities=_sensitivities(estimator, risks),
        technique=estimator.technique,
        sampler=estimator.sampler.name,
        paths=run.paths,
        seed=problem.request.seed,
        converged=converged,
        cache=cache,
        diagnostics=diagnostics,
        seconds=seconds(run),
        warnings=warnings,
    )


def _is_too_biased(estimator: Estimator, price: Measurement, paths: int) -> bool:
    allowed = allowed_bias(estimator, price, paths)
    if estimator.problem.request.paths:
        allowed = max(_NOTABLE_ERRORS * price.error, _NOTABLE_SHARE * abs(price.value))
    return price.bias > allowed


def _headline(estimator: Estimator, price: Measurement) -> dict[str, Any]:
    estimate = _finite(estimator, price, estimator.problem.scale)
    return {"difference" if isinstance(estimator.problem.request, CompareRequest) else "price": estimate}


def _dual_bound(estimator: Estimator, run: Run) -> Bound | None:
    if (bound := estimator.upper_bound(run.tally)) is None:
        return None
    estimate = _finite(estimator, bound.measurement, estimator.problem.scale)
    return Bound(**dict(estimate), method=bound.method, contract=bound.contract)


def _missed_greeks(estimator: Estimator, run: Run) -> list[str]:
    _, *greeks = targets(estimator, run.tally, run.paths)
    missed = (each.name for each in greeks if max(each.estimate.error, each.bias) > each.tolerance)
    return list(dict.fromkeys(missed))


def _risks(estimator: Estimator, run: Run) -> dict[str, list[Greek]]:
    found = {}
    for name, (measurements, method) in estimator.greeks(run.tally).items():
        unit = unit_of(name, estimator.problem)
        found[name] = [Greek(**vars(_finite(estimator, each, unit)), method=method) for each in measurements]
    return found


def _greeks(estimator: Estimator, risks: dict[str, list[Greek]]) -> Greeks | None:
    problem, found = estimator.problem, dict[str, Any]()
    assets = range(problem.model.assets)
    for name in problem.request.asked_greeks:
        if name == "cross_gamma":
            entries = dict(zip(pairs(problem), risks.get(name, ()), strict=True))
            entries |= {(asset, asset): gamma for asset, gamma in enumerate(risks["gamma"])}
            found[name] = [[entries[min(i, j), max(i, j)] for j in assets] for i in assets]
        else:
            found[name] = risks[name] if name in PER_ASSET and len(assets) > 1 else risks[name][0]
    return Greeks(**found) if found else None


def _sensitivities(estimator: Estimator, risks: dict[str, list[Greek]]) -> dict[str, Greek] | None:
    if "sensitivities" not in risks:
        return None
    felt = dict(zip(estimator.problem.inputs, risks["sensitivities"], strict=True))
    unfelt = Greek(value=0.0, std_error=0.0, bias=0.0, interval=[0.0, 0.0], method="exact")
    return {each.name: felt.get(each, unfelt) for each in market_inputs(estimator.problem.case.model)}


def _cash_flows(estimator: Estimator, run: Run, price: Measurement) -> list[CashFlow] | None:
    if (split := estimator.cash_flows(run.tally, price)) is None:
        return None
    product, scale = estimator.problem.product, estimator.problem.scale
    columns = (
        product.ledger_times,
        product.orientation * scale * split.values + 0.0,
        scale * split.errors,
        split.stop_probabilities,
    )
    return [
        CashFlow(time=time, value=value, std_error=error, stop_probability=chance)
        for time, value, error, chance in zip(*(column.tolist() for column in columns), strict=True)
    ]


def _finite(estimator: Estimator, measurement: Measurement, unit: float) -> Estimate:
    """To the holder, though an issuer's problem is solved on the opposite flows."""
    if estimator.problem.product.orientation < 0:
        measurement = replace(
            measurement, value=0.0 - measurement.value, below=measurement.above, above=measurement.below
        )
    if not math.isfinite((measurement.value + measurement.error + measurement.bias) * unit):
        raise InvalidRequestError.at("model", "these parameters overflow double precision")
    return measurement.reported(unit)
