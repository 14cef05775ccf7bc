"""Whether a run has done what was asked of it, and the warnings that say where it fell short."""

from collections.abc import Sequence

import numpy as np

from quietpath.engine.legs.scenarios import CHANGES
from quietpath.engine.totals import Totals
from quietpath.estimators.bias import Source
from quietpath.planning.discretisation import DEFAULT_RELATIVE_TOLERANCE

# Where the paths are given, a bias gets a warning if it is this many standard errors, and large too.
_NOTABLE_ERRORS, _NOTABLE_SHARE = 3, DEFAULT_RELATIVE_TOLERANCE / 10
_CAUSES = {
    Source.STEPS: "time steps",
    Source.DATES: "the finite dates that stand in for American exercise, and the policies trained on them",
    Source.POLICY: "the exercise policy, which is not quite the best",
}


def has_converged(totals: Totals) -> bool:
    """Return whether every tolerance is met, with error bars that can be trusted."""
    return not (_shortfalls(totals) or _has_an_untrusted_error(totals))


def warnings(totals: Totals, out_of_time: bool) -> list[str]:
    """Return the warnings of what fell short, and of any large bias."""
    if out_of_time:
        stopped = f"Stopped at max_seconds ({totals.request.max_seconds:g}) after {totals.paths} paths."
        return [stopped, *_of_the_price_s_bias(totals), *_of_the_changes_bias(totals)]
    if totals.request.paths:
        return _of_the_price_s_bias(totals) + _of_the_changes_bias(totals)
    return _shortfalls(totals) + _of_the_changes_bias(totals)


def biases_of_the_price(totals: Totals) -> dict[Source, float]:
    return {source: bias.size.item() for source, bias in totals.price.biases.items()}


def _shortfalls(totals: Totals) -> list[str]:
    if totals.request.paths:
        return []
    too_noisy, missed_greeks = False, []
    for name, tolerance in totals.tolerances.items():
        estimates = totals.of(name).estimates
        if name in ("price", CHANGES):
            too_noisy |= bool(estimates.errors.max() > tolerance)
        elif name in totals.default_greek_tolerances:
            reducible = np.sqrt(np.maximum(estimates.errors**2 - totals.of(name).irreducible ** 2, 0.0))
            missed_greeks += [name] * bool(reducible.max() > tolerance)
        elif max(each.max() for each in (estimates.errors, estimates.below, estimates.above)) > tolerance:
            missed_greeks.append(name)
    of_greeks = [_out_of_reach(missed_greeks)] if missed_greeks else []
    return [_out_of_reach()] * too_noisy + _of_the_price_s_bias(totals) + of_greeks


def _out_of_reach(greeks: Sequence[str] = ()) -> str:
    which = f"greek_tolerance of {', '.join(greeks)}" if greeks else "tolerance"
    return f"The {which} cannot be reached with these settings."


def _of_the_price_s_bias(totals: Totals) -> list[str]:
    """Return a warning if the price's bias is over its tolerance, or is notable where the paths are given."""
    if not (by_source := biases_of_the_price(totals)):
        return []
    [price] = totals.of("price").estimates
    notable = max(_NOTABLE_ERRORS * price.error, _NOTABLE_SHARE * abs(price.value))
    if price.bias <= (notable if totals.request.paths else totals.tolerance):
        return []
    cause = _CAUSES[max(by_source, key=lambda source: by_source[source])]
    return [f"The interval allows for a bias of {totals.price.estimates[0].bias:.2g}, mostly from {cause}."]


def _of_the_changes_bias(totals: Totals) -> list[str]:
    if CHANGES not in totals.tolerances:
        return []
    bias = max(each.bias for each in totals.of(CHANGES).estimates)
    warning = f"A scenario's change has a bias of {bias:.2g}, which its interval allows for."
    return [warning] if bias > totals.tolerance else []


def _has_an_untrusted_error(totals: Totals) -> bool:
    """Return whether a position that counts in the total has an error bar that cannot be trusted."""
    return any(
        notes.is_degenerate and totals.positions.holdings[holding].quantity
        for spec, findings in totals.values
        for holding, notes in zip(spec.holdings, findings.techniques, strict=True)
    )
