"""Whether one normal that lifts a script's whole path smooths its triggers, and how far off those are."""

import math

import numpy as np

from quietpath.api.script.contract import Contract

_NEAR = 0.25  # of a usual period
_WITHIN_REACH = 5.0  # deviations


def usual_period(contract: Contract) -> float:
    """Return the mean time between the dates on which it may pay or stop."""
    dates = contract.dates_where(lambda program: program.payments or program.may_stop)
    return float(contract.times[-1] / max(np.count_nonzero(contract.times[dates]), 1))


def has_a_near_trigger(contract: Contract, spots: np.ndarray, volatility: float) -> bool:
    """Return whether one may be met on a date that comes much sooner than a usual period."""
    assert contract.whole_path
    soon = _NEAR * usual_period(contract)
    for (date, side, weights), threshold in contract.whole_path.crossings:
        if (time := contract.times[date]) < soon:
            level = side * max(side * weight * spots[asset] for asset, weight in weights)
            if abs(math.log(threshold / level)) < _WITHIN_REACH * volatility * math.sqrt(time):
                return True
    return False


def standardised_moneyness(contract: Contract, spots: np.ndarray, volatility: float) -> float:
    """Return how many standard deviations by maturity the spots must move before any payment changes."""
    layout = contract.whole_path
    assert layout
    distances = layout.log_distances(np.log(spots))
    for terms in (each.terms for each in layout.levels):
        if terms.coefficients @ (distances[terms.rows] > 0):  # it pays some of a level as the spots are today
            return 0.0
    rows = np.concatenate([layout.steps.rows, *(each.terms.rows for each in layout.levels)])
    nearest = float(np.abs(distances[rows]).min(initial=math.inf))
    deviation = volatility * math.sqrt(contract.times[-1])
    return nearest / deviation if nearest < math.inf else 0.0
