"""Which requests for bucketed vega can be answered, and which of their buckets can move the price."""

import numpy as np

from quietpath.api.dates import Calendar
from quietpath.api.errors import InvalidRequestError
from quietpath.api.requests import VEGA_BUCKETS, Instructions
from quietpath.market.curves import TermStructure
from quietpath.market.surfaces import LocalSurface
from quietpath.market.tents import Tents, heights
from quietpath.planning.case import Case

_TIMES, _MONEYNESS = f"{VEGA_BUCKETS}.times", f"{VEGA_BUCKETS}.moneyness"
_ROUNDING = 1e-12  # of a total variance; one that grows by a smaller share is level


def read_tents(request: Instructions, calendar: Calendar) -> Tents | None:
    """Return the tents of the request's buckets, with their times in years, or None if it has none."""
    if not (nodes := request.bucket_nodes):
        return None
    times = calendar.times(nodes.times, _TIMES)
    if times[0] < 0:
        raise InvalidRequestError.at(f"{_TIMES}.0", "is in the past; a bucket is today or later")
    for index in np.flatnonzero(np.diff(times) == 0) + 1:
        raise InvalidRequestError.at(f"{_TIMES}.{index}", "is the same time as the one before it")
    return Tents(times, np.array(nodes.moneyness))


def check_buckets(case: Case, tents: Tents) -> None:
    """Refuse buckets that a model with no surface cannot tell apart."""
    if case.has_surfaces:
        return
    if "volatility" not in case.model.market_inputs:
        message = (
            f"does not serve {case.model.type}, which has no volatility by expiry; "
            "ask for sensitivities to its parameters, or use local_volatility"
        )
        raise InvalidRequestError.at(VEGA_BUCKETS, message)
    if tents.moneyness.size > 1:
        message = (
            f"has {tents.moneyness.size} nodes, but {case.model.type} has one volatility for all strikes; "
            "leave it out for buckets in time alone, or use local_volatility with a quote at each node"
        )
        raise InvalidRequestError.at(_MONEYNESS, message)
    for curve in case.market.volatilities if case.maturity else ():
        _check_curve(case, tents, curve)


def _check_curve(case: Case, tents: Tents, curve: TermStructure) -> None:
    if tents.times.size == 1 or (curve.is_flat and case.maturity <= tents.times[0]):
        return  # the first bucket is vega itself
    if curve.is_flat and case.continuous:  # a Brownian bridge needs a constant volatility within each step
        message = (
            "need pillars to move, since the contract is watched continuously; "
            "write model.volatility as a curve with a pillar at each of these times"
        )
        raise InvalidRequestError.at(_TIMES, message)
    times = np.union1d([0.0, case.maturity], curve.knots[curve.knots < case.maturity])
    total = curve.integral(times, power=2)
    for period in np.flatnonzero(np.diff(total) <= _ROUNDING * total[1:]):
        message = (
            f"cannot move model.volatility, which has no variance from {times[period]:.6g} to "
            f"{times[period + 1]:.6g} years; give it some, or give a single time"
        )
        raise InvalidRequestError.at(_TIMES, message)


def felt_buckets(case: Case, tents: Tents, dates: np.ndarray) -> np.ndarray:
    """Return which buckets cover a volatility that paths on these dates read, [asset, bucket]."""
    market, felt = case.market, []
    for surface, forward in zip(market.surfaces, market.forwards, strict=False):
        at_quotes = tents.at_quotes(surface, forward.spot)
        if isinstance(surface, LocalSurface):  # a fit, by contrast, reads every quote
            slices = np.searchsorted(surface.times, case.maturity) + 1
            at_quotes = at_quotes[:, : sum(each.size for each in surface.nodes[:slices])]
        felt.append(at_quotes.sum(axis=1) > 0)
    for curve in () if market.surfaces else market.volatilities:
        pillars = np.searchsorted(curve.knots, case.maturity) + 1
        read = dates[dates > 0] if curve.is_flat else curve.knots[:pillars]
        felt.append(heights(tents.times, read).any(axis=1))
    return np.array(felt)
