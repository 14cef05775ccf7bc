"""The checks on the biases that only Greeks have."""

from functools import partial

from quietpath.estimators.bias import Check, Source, Valuation
from quietpath.risk.adjoint_rows import ADJOINT_ROWS
from quietpath.risk.greeks import Greeks
from quietpath.risk.route import Rows
from quietpath.risk.spline_derivatives import SplineDerivatives
from quietpath.techniques.samplers import Block

_SHARE = 0.25  # of the paths. Such a bias matters only if it is several of the Greek's own standard errors
_CALL_SPREAD_STRIDE = 8  # blocks


def _wider_call_spreads(block: Block, rows: Rows) -> Rows:
    """Return what wider call spreads change in a sweep, for one block in every few."""
    is_checked = block.start // block.count % _CALL_SPREAD_STRIDE == 0
    return {ADJOINT_ROWS: rows[ADJOINT_ROWS].checking_call_spreads()} if is_checked else {}


def checks_of(greeks: Greeks | None) -> list[Check]:
    """Return the checks on the way that some Greeks are taken: by bumps, call spreads or a spline."""
    if not greeks:
        return []
    found = []
    if greeks.differences:
        found.append(
            Check(Source.BUMP, lambda block, rows: greeks.truncation(block.draws, block.start, rows), _SHARE)
        )
    if greeks.sweep and greeks.sweep.pricer.has_call_spreads:
        found.append(Check(Source.BUMP, _wider_call_spreads))
    for route in greeks.routes:
        if isinstance(route, SplineDerivatives):
            found.append(Check(Source.FIT, partial(_policy_errors, route)))
    return found


def _policy_errors(spline: SplineDerivatives, block: Block, _: Rows) -> Rows:
    return {name: each.repeat(block.count, axis=2) for name, each in spline.policy_errors.items()}


def second_opinion(source: Source, other: Valuation) -> Check:
    """Return the check that takes the whole change in each Greek under another valuation for its bias."""

    def difference(block: Block, rows: Rows) -> Rows:
        others = other(block.draws, block.start)
        return {name: each - rows[name] for name, each in others.items() if name != "price"}

    return Check(source, difference, _SHARE)
