"""A European vanilla's price, told as the Black volatility that gives it on the model's forward."""

import math

import numpy as np

from quietpath.api.results import Estimate
from quietpath.api.traits import ModelTrait
from quietpath.numerics.black import deviation_vega, implied_deviation
from quietpath.numerics.estimates import Measurement
from quietpath.problem import Problem

# Of the forward and strike that a price is the difference of. A smaller time value is noise.
_ROUNDING = 1e-11


def implied_volatility(problem: Problem, price: Measurement) -> Estimate | None:
    """Return the Black volatility that the price of a European vanilla implies, or else None.

    The price is in the request's currency. The answer is also None if no volatility gives the price, or none
    gives the top of its interval.
    """
    maturity = problem.timeline.maturity
    if not (problem.case.is_european_vanilla and maturity and problem.option.strike.known > 0):
        return None
    # A deferred payment under a random rate has another forward.
    if problem.model.deferral and not problem.case.has(ModelTrait.DETERMINISTIC_RATES):
        return None
    discount, forward = _discount_and_forward(problem)
    if not forward > 0:
        return None
    strike = problem.option.strike.known / forward
    estimate = price.reported(1 / (problem.scale * discount * forward))
    intrinsic = max(problem.option.sign * (1 - strike), 0.0)
    time_values = np.array([estimate.value, *estimate.interval]) - intrinsic
    noise = _ROUNDING * (intrinsic > 0) * max(strike, 1)
    if not (time_values[0] > noise and time_values[2] < min(strike, 1)):
        return None

    deviations = implied_deviation(np.maximum(time_values, 0.0), np.full(3, strike)) * (time_values > 0)
    [vega] = deviation_vega(np.array([strike]), deviations[:1]) * math.sqrt(maturity)
    value, low, high = (deviations / math.sqrt(maturity)).tolist()
    if not vega > 1e-200:
        return None
    return Estimate(
        value=value,
        std_error=estimate.std_error / vega,
        bias=(estimate.bias or 0.0) / vega,
        interval=[low, high],
    )


def _discount_and_forward(problem: Problem) -> tuple[float, float]:
    """Return the discount factor and the forward, from bond prices so as to allow a stochastic rate."""
    model = problem.model
    bonds, kept = model.bond_prices(), np.exp(-np.cumsum(model.yields[::-1, 0])[::-1])  # from each step on
    value_today = np.exp(model.log_spot[0]) * kept[0] - np.sum(model.dividend[:, 0] * bonds[:-1] * kept)
    return float(bonds[-1] * np.exp(-model.deferral)), float(value_today / bonds[-1])
