"""From a run's moments to the reply, in the request's own currency."""

from collections.abc import Sequence
from typing import Any

from quietpath.api.requests import CompareRequest, Instructions
from quietpath.api.results import Bound, CacheUse, Progress, Result, Seconds
from quietpath.engine import replies, stopping
from quietpath.engine.implied_volatility import implied_volatility
from quietpath.engine.run import Run
from quietpath.engine.targets import allowed_bias, targets
from quietpath.estimators.bias import Source
from quietpath.estimators.estimator import Estimator
from quietpath.numerics.estimates import Measurement
from quietpath.planning.discretisation import DEFAULT_RELATIVE_TOLERANCE

# Where the paths are given, a bias gets a warning if it is this many standard errors, and large too.
_NOTABLE_ERRORS, _NOTABLE_SHARE = 3, DEFAULT_RELATIVE_TOLERANCE / 10
_CAUSES = {
    Source.STEPS: "time steps",
    Source.DATES: "the finite dates that stand in for American exercise, and the policies trained on them",
    Source.POLICY: "the exercise policy, which is not quite the best",
}


def progress(estimator: Estimator, run: Run) -> Progress:
    expected = max(stopping.paths_needed(estimator, run.accumulator, run.paths), run.target)
    return Progress(
        fraction=run.paths / expected,
        paths=run.paths,
        **_headline(estimator, estimator.price(run.accumulator)),
    )


def stopped_at_max_seconds(request: Instructions, paths: int) -> str:
    return f"Stopped at max_seconds ({request.max_seconds:g}) after {paths} paths."


def seconds(run: Run) -> Seconds:
    return Seconds(train=run.train_seconds, simulate=run.simulate_seconds)


def result(estimator: Estimator, run: Run, cache: CacheUse) -> Result:
    problem, accumulator = estimator.problem, run.accumulator
    price, diagnostics = (
        estimator.price(accumulator),
        estimator.diagnostics(accumulator) | problem.model.diagnostics(),
    )
    biases = {source: bias.size for source, bias in estimator.biases(accumulator, "price", price).items()}
    warnings = [*problem.timeline.warnings, *problem.model.warnings(), *estimator.warnings(accumulator)]

    converged = not run.out_of_time
    if run.out_of_time:
        warnings.append(stopped_at_max_seconds(problem.request, run.paths))
    elif not problem.request.paths and price.error > problem.tolerance(price.value):
        converged = False
        warnings.append(out_of_reach())
    if biases and _is_too_biased(estimator, price, run.paths):
        converged &= bool(problem.request.paths)
        warnings.append(bias_warning(price.bias * problem.scale, biases))
    if not run.out_of_time and (missed := _missed_greeks(estimator, run)):
        converged = False
        warnings.append(out_of_reach(missed))

    if biases:
        diagnostics["bias"] = {str(source): size * problem.scale for source, size in biases.items()}
    if not problem.exact_steps:
        diagnostics["time_steps"] = problem.steps
    if not estimator.is_exact(accumulator):
        converged &= not estimator.degenerate(accumulator)
        warnings += estimator.error_bar_warnings(accumulator)
        variance = (price.error**2 - estimator.error_floor(accumulator) ** 2) * run.paths
        if variance > 0 and (plain := estimator.plain_variance(accumulator)) > 0:
            diagnostics["variance_reduction"] = min(plain / variance, 1e300)

    bound, risks = _dual_bound(estimator, run), replies.risks_of(problem, estimator.greeks(accumulator))
    return Result(
        **_headline(estimator, price),
        implied_volatility=implied_volatility(problem, price),
        upper_bound=bound if problem.product.orientation > 0 else None,
        lower_bound=bound if problem.product.orientation < 0 else None,
        cash_flows=replies.cash_flows_of(problem, estimator.cash_flows(accumulator, price)),
        greeks=replies.greeks_of(problem.request.asked_greeks, problem.model.assets, risks),
        sensitivities=replies.sensitivities_of(problem, risks),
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


def out_of_reach(greeks: Sequence[str] = ()) -> str:
    """Return the warning that the tolerance of the `greeks`, or else of the price, cannot be reached."""
    which = f"greek_tolerance of {', '.join(greeks)}" if greeks else "tolerance"
    return f"The {which} cannot be reached with these settings."


def bias_warning(size: float, by_source: dict[Source, float]) -> str:
    cause = _CAUSES[max(by_source, key=lambda source: by_source[source])]
    return f"The interval allows for a bias of {size:.2g}, mostly from {cause}."


def is_notable(price: Measurement) -> bool:
    """Return whether the price's bias deserves a warning, where the number of paths is given."""
    return price.bias > max(_NOTABLE_ERRORS * price.error, _NOTABLE_SHARE * abs(price.value))


def _is_too_biased(estimator: Estimator, price: Measurement, paths: int) -> bool:
    if estimator.problem.request.paths:
        return is_notable(price)
    return price.bias > allowed_bias(estimator, price, paths)


def _headline(estimator: Estimator, price: Measurement) -> dict[str, Any]:
    estimate = replies.to_the_holder(estimator.problem, price, estimator.problem.scale)
    return {"difference" if isinstance(estimator.problem.request, CompareRequest) else "price": estimate}


def _dual_bound(estimator: Estimator, run: Run) -> Bound | None:
    if (bound := estimator.upper_bound(run.accumulator)) is None:
        return None
    estimate = replies.to_the_holder(estimator.problem, bound.measurement, estimator.problem.scale)
    return Bound(**dict(estimate), method=bound.method, contract=bound.contract)


def _missed_greeks(estimator: Estimator, run: Run) -> list[str]:
    if not estimator.problem.request.greek_tolerances:
        return []
    _, *greeks = targets(estimator, run.accumulator, run.paths)
    missed = (each.name for each in greeks if max(each.estimate.error, each.bias) > each.tolerance)
    return list(dict.fromkeys(missed))
