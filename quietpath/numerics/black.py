"""Black's formula on a lognormal's forward and standard deviation. Undiscounted; sign +1 is a call."""

import numpy as np

from quietpath.numerics.arrays import Array, Vector, broadcast
from quietpath.numerics.functions import ROOT_TWO_PI, TINY, exp, log, norm_cdf, scaled_tail
from quietpath.numerics.jit import kernel, scalar

LEAST_DEVIATION = 1e-100  # stands in for zero, where the formulas reach their limits without 0/0
_LEAST_LOG_DEVIATION, _MOST_LOG_DEVIATION, _BISECTIONS = -20.0, 4.0, 54  # to the last digit or two


@scalar
def black_of_logs(forward: float, strike: float, log_ratio: float, deviation: float, sign: float) -> float:
    """Return Black's price, for kernels that already hold log(forward / strike).

    The strike and the standard deviation must be positive.
    """
    d2 = log_ratio * (1.0 / deviation) - 0.5 * deviation
    d1 = d2 + deviation
    near, far = scaled_tail(min(abs(d1), abs(d2))), scaled_tail(max(abs(d1), abs(d2)))
    density = strike * exp(-0.5 * d2 * d2)  # F phi(d1) = K phi(d2), so one exp serves both terms
    straddled = min(forward, strike) - density * (near + far)
    time_value = straddled if d1 * d2 < -1e-28 else density * (near - far)
    return max(sign * (forward - strike), 0.0) + max(time_value, 0.0)


@kernel
def _black(
    forward: Vector, strike: Vector, deviation: Vector, sign: float, digital: bool, out: Vector
) -> None:
    for p in range(out.size):
        width = max(deviation[p], LEAST_DEVIATION)
        log_ratio = log(max(forward[p], TINY)) - log(max(strike[p], TINY))
        if digital:
            at_the_strike = log_ratio == 0.0 and deviation[p] == 0.0
            out[p] = 0.0 if at_the_strike else norm_cdf(sign * (log_ratio / width - 0.5 * width))
        else:
            value = black_of_logs(forward[p], strike[p], log_ratio, width, sign)
            out[p] = value if strike[p] > 0.0 else max(sign * (forward[p] - strike[p]), 0.0)


def black(
    forward: Array | float,
    strike: Array | float,
    deviation: Array | float,
    sign: float,
    *,
    digital: bool = False,
) -> Vector:
    """Return E[(sign (S - K))+], or the probability that it pays if `digital`. A strike may be negative."""
    size = max(np.size(forward), np.size(strike), np.size(deviation))
    out = np.empty(size)
    _black(broadcast(forward, size), broadcast(strike, size), broadcast(deviation, size), sign, digital, out)
    return out


def implied_deviation(price: Vector, strike: Vector) -> Vector:
    """Return the standard deviation implied by an out-of-the-money option price, on a forward of 1."""
    out = np.empty(price.size)
    _implied_deviation(np.ascontiguousarray(price), np.ascontiguousarray(strike), out)
    return out


@kernel
def _implied_deviation(price: Vector, strike: Vector, out: Vector) -> None:
    """Write the implied standard deviations into `out`.

    They are found by bisection in their logarithm, which cannot fail however far out the strike is.
    """
    low, high = np.full(out.size, _LEAST_LOG_DEVIATION), np.full(out.size, _MOST_LOG_DEVIATION)
    for _ in range(_BISECTIONS):
        for p in range(out.size):
            middle = 0.5 * (low[p] + high[p])
            out[p], sign = exp(middle), 1.0 if strike[p] > 1.0 else -1.0
            is_above = black_of_logs(1.0, strike[p], -log(strike[p]), out[p], sign) > price[p]
            low[p], high[p] = low[p] if is_above else middle, middle if is_above else high[p]


def deviation_vega(strike: Vector, deviation: Vector) -> Vector:
    """Return the derivative of Black's price in the standard deviation, on a forward of 1."""
    d1 = deviation / 2 - np.log(strike) / deviation
    return np.exp(-(d1**2) / 2) / ROOT_TWO_PI
