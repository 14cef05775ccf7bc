"""Closed forms written with SciPy alone, independent of the code under test."""

import numpy as np
from scipy.stats import norm


def lognormal_option(mean, variance, strike, sign, digital=False):
    deviation = np.sqrt(variance)
    d2 = (mean - np.log(strike)) / deviation
    if digital:
        return norm.cdf(sign * d2)
    return sign * (
        np.exp(mean + variance / 2) * norm.cdf(sign * (d2 + deviation)) - strike * norm.cdf(sign * d2)
    )


def vanilla(
    spot=100, strike=100, rate=0.05, volatility=0.2, maturity=1, dividend_yield=0, sign=1, digital=False
):
    mean = np.log(spot) + (rate - dividend_yield - volatility**2 / 2) * maturity
    return np.exp(-rate * maturity) * lognormal_option(mean, volatility**2 * maturity, strike, sign, digital)


def geometric_asian(spot, strike, rate, volatility, times, sign=1):
    times = np.asarray(times)
    mean = np.log(spot) + (rate - volatility**2 / 2) * times.mean()
    variance = volatility**2 * np.minimum.outer(times, times).mean()
    return np.exp(-rate * times[-1]) * lognormal_option(mean, variance, strike, sign)


def expected_extreme(spot, rate, volatility, maturity, dates, side):
    """E[max] (side +1) or E[min] of the spot over today and even dates, by Spitzer's identity."""
    times = maturity * np.arange(1, dates + 1) / dates
    terms = 1 + side * lognormal_option((rate - volatility**2 / 2) * times, volatility**2 * times, 1.0, side)
    moments = [1.0]
    for n in range(1, dates + 1):
        moments.append(sum(terms[k] * moments[n - 1 - k] for k in range(n)) / n)
    return spot * moments[-1]


def twice_exercisable_put(spot=100, strike=100, rate=0.05, volatility=0.2, maturity=1):
    """Exercisable half way and at maturity; by quadrature over the spot half way."""
    half = maturity / 2
    z = np.linspace(-9, 9, 400_001)
    middle = spot * np.exp((rate - volatility**2 / 2) * half + volatility * np.sqrt(half) * z)
    value = np.maximum(strike - middle, vanilla(middle, strike, rate, volatility, half, sign=-1))
    return np.exp(-rate * half) * np.trapezoid(value * norm.pdf(z), z)
