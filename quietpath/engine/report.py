"""From a run's moments to the reply, in the request's own currency."""

import math
from typing import Any

from quietpath.api.errors import InvalidRequestError
from quietpath.api.requests import CompareRequest
from quietpath.api.results import Bound, CacheUse, Estimate, Greek, Greeks, Progress, Result, Seconds
from quietpath.engine import stopping
from quietpath.engine.run import Run
from quietpath.estimators.estimator import Estimator
from quietpath.numerics.estimates import Measurement
from quietpath.sensitivities.finite_differences import PER_ASSET


def progress(estimator: Estimator, run: Run) -> Progress:
    if not run.paths:
        return Progress(fraction=0.0, paths=0)
    expected = max(stopping.paths_needed(estimator, run.tally, run.paths), run.target)
    return Progress(fraction=run.paths / expected, paths=run.paths, **_headline(estimator, run))


def result(estimator: Estimator, run: Run, cache: CacheUse) -> Result:
    problem, tally = estimator.problem, run.tally
    price = estimator.price(tally)
    converged = not run.out_of_time
    warnings = [*problem.timeline.warnings, *estimator.warnings(tally)]
    if run.out_of_time:
        warnings.append(f"Stopped at max_seconds ({problem.request.max_seconds:g}) after {run.paths} paths.")
    elif not problem.request.paths and price.error > problem.tolerance(price.value):
        converged = False
        warnings.append("The tolerance cannot be reached with these settings.")

    diagnostics = estimator.diagnostics(tally)
    if not problem.exact_steps:
        diagnostics["time_steps"] = problem.steps
    if not estimator.is_exact(tally):
        converged &= not estimator.degenerate(tally)
        warnings += estimator.error_bar_warnings(tally)
        variance = (price.error**2 - estimator.error_floor(tally) ** 2) * run.paths
        if variance > 0 and (plain := estimator.plain_variance(tally)) > 0:
            diagnostics["variance_reduction"] = min(plain / variance, 1e300)

    return Result(
        **_headline(estimator, run),
        upper_bound=_upper_bound(estimator, run),
        greeks=_greeks(estimator, run),
        technique=estimator.technique,
        sampler=estimator.sampler.name,
        paths=run.paths,
        seed=problem.request.seed,
        converged=converged,
        cache=cache,
        diagnostics=diagnostics,
        seconds=Seconds(train=run.train_seconds, simulate=run.simulate_seconds),
        warnings=warnings,
    )


def _headline(estimator: Estimator, run: Run) -> dict[str, Any]:
    estimate = _finite(estimator.price(run.tally), estimator.problem.scale)
    return {"difference" if isinstance(estimator.problem.request, CompareRequest) else "price": estimate}


def _upper_bound(estimator: Estimator, run: Run) -> Bound | None:
    if (bound := estimator.upper_bound(run.tally)) is None:
        return None
    estimate = _finite(bound.measurement, estimator.problem.scale)
    return Bound(**dict(estimate), method=bound.method, contract=bound.contract)


def _greeks(estimator: Estimator, run: Run) -> Greeks | None:
    problem, found = estimator.problem, dict[str, Any]()
    for name, (measurements, method) in estimator.greeks(run.tally).items():
        unit = {"delta": 1.0, "gamma": 1 / problem.scale}.get(name, problem.scale)
        greeks = [Greek(**dict(_finite(each, unit)), method=method) for each in measurements]
        found[name] = greeks if name in PER_ASSET and problem.model.assets > 1 else greeks[0]
    return Greeks(**found) if found else None


def _finite(measurement: Measurement, unit: float) -> Estimate:
    if not math.isfinite((measurement.value + measurement.error) * unit):
        raise InvalidRequestError.at("model", "these parameters overflow double precision")
    return measurement.reported(unit)
