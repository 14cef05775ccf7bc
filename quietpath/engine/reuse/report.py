"""The reply to a repriced request. It has all that a cold run's would."""

from dataclasses import replace
from typing import Any

import numpy as np

from quietpath.api.results import Bound, CacheUse, Result, Seconds
from quietpath.changes.change import BERMUDAN, DUAL, LEDGER
from quietpath.engine import replies
from quietpath.engine.implied_volatility import implied_volatility
from quietpath.engine.report import stopped_at_max_seconds
from quietpath.engine.reuse.repricing import Repricing
from quietpath.estimators.cash_flows import Split
from quietpath.numerics.estimates import Measurement
from quietpath.numerics.functions import TINY


def result(repricing: Repricing, converged: bool, seconds: Seconds) -> Result:
    problem, notes = repricing.problem, repricing.anchor.notes
    [price], request = repricing.estimates("price"), problem.request
    greeks = {name: (repricing.estimates(name), method) for name, method in notes.methods.items()}
    risks, dual, bound = replies.risks_of(problem, greeks), _dual(repricing, price), None
    if dual and notes.bound:
        bound = Bound(**dict(replies.to_the_holder(problem, dual, problem.scale)), **notes.bound)
    warnings = [*repricing.cold.timeline.warnings, *problem.model.warnings(), *notes.warnings]
    return Result(
        price=replies.to_the_holder(problem, price, problem.scale),
        implied_volatility=implied_volatility(problem, price),
        upper_bound=bound if problem.product.orientation > 0 else None,
        lower_bound=bound if problem.product.orientation < 0 else None,
        cash_flows=replies.cash_flows_of(problem, _split(repricing, price)),
        greeks=replies.greeks_of(request.asked_greeks, problem.model.assets, risks),
        sensitivities=replies.sensitivities_of(problem, risks),
        technique=repricing.choice.reported,
        sampler=repricing.sampler.name,
        paths=repricing.paths,
        seed=request.seed,
        converged=converged,
        cache=CacheUse(status="nearby", artifact=repricing.anchor.key),
        diagnostics=_diagnostics(repricing, price, dual),
        seconds=seconds,
        warnings=warnings if converged else [*warnings, stopped_at_max_seconds(request, repricing.paths)],
    )


def _dual(repricing: Repricing, price: Measurement) -> Measurement | None:
    if DUAL not in repricing.anchor.estimates:
        return None
    [dual] = repricing.estimates(DUAL)
    return replace(dual, value=max(dual.value, price.value))


def _split(repricing: Repricing, price: Measurement) -> Split | None:
    """Return the price's split into cash flows, or None if the repricing has none.

    Any gap between their sum and the price is shared out in proportion to their variances.
    """
    if LEDGER not in repricing.accumulator:
        return None
    measured = repricing.estimates(LEDGER)
    values, stops = np.array([each.value for each in measured]).reshape(-1, 2).T
    errors = np.array([each.error for each in measured[::2]])
    shares = (errors**2 + TINY) / np.sum(errors**2 + TINY)
    return Split(values + shares * (price.value - values.sum()), errors, np.clip(stops, 0.0, 1.0))


def _diagnostics(repricing: Repricing, price: Measurement, dual: Measurement | None) -> dict[str, Any]:
    """Return the reply's diagnostics. Those of the technique, such as its coefficients, are the anchor's."""
    problem, notes, scale = repricing.problem, repricing.anchor.notes, repricing.problem.scale
    [anchored], [change] = repricing.anchor.estimates["price"], repricing.changes("price")
    found = notes.diagnostics | problem.model.diagnostics()
    found |= {"anchor_error": anchored.error * scale, "change_error": change.error * scale}
    if notes.biases:
        found["bias"] = {source: size * scale for source, size in repricing.biases.items()}
    if not problem.exact_steps:
        found["time_steps"] = problem.steps
    if notes.plain_variance > 0:
        found["variance_reduction"] = notes.plain_variance / (price.error**2 * repricing.paths)
    if dual:
        found["duality_gap"] = (dual.value - price.value) * scale
    if BERMUDAN in repricing.anchor.estimates:
        [on_dates] = repricing.estimates(BERMUDAN)
        found["bermudan_price"] = on_dates.value * scale
        found["extrapolation"] = (price.value - on_dates.value) * scale
    return found
