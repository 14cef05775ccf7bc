"""Closed forms written with SciPy alone, independent of the code under test."""

import numpy as np
from scipy.signal import fftconvolve
from scipy.stats import norm, poisson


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


def twice_exercisable_put(
    spot=100, strike=100, rate=0.05, volatility=0.2, maturity=1, elapsed=0, boundary=None
):
    """Exercisable half way and at maturity; by quadrature. At best, or else below `boundary`."""
    half, wait = maturity / 2, maturity / 2 - elapsed
    z = np.linspace(-9, 9, 400_001)
    middle = spot * np.exp((rate - volatility**2 / 2) * wait + volatility * np.sqrt(wait) * z)
    held = vanilla(middle, strike, rate, volatility, half, sign=-1)
    value = np.where(middle < (boundary or strike - held), strike - middle, held)
    return np.exp(-rate * wait) * np.trapezoid(value * norm.pdf(z), z)


def heston_call(model, strike=100, maturity=1):
    """Lewis's single integral of the characteristic function."""
    kappa, theta, xi, rho, rate = (model[name] for name in ("kappa", "theta", "xi", "rho", "rate"))
    forward = model["spot"] * np.exp((rate - model.get("dividend_yield", 0)) * maturity)
    u = np.linspace(0, 600, 120_001)
    b = kappa - rho * xi * (1j * u + 0.5)
    d = np.sqrt(b**2 + xi**2 * (u**2 + 0.25))
    g, decay = (b - d) / (b + d), np.exp(-d * maturity)
    exponent = kappa * theta * ((b - d) * maturity - 2 * np.log((1 - g * decay) / (1 - g)))
    exponent += model["v0"] * (b - d) * (1 - decay) / (1 - g * decay)
    integrand = np.real(np.exp(1j * u * np.log(forward / strike) + exponent / xi**2)) / (u**2 + 0.25)
    return np.exp(-rate * maturity) * (
        forward - np.sqrt(forward * strike) / np.pi * np.trapezoid(integrand, u)
    )


def merton_call(model, strike=100, maturity=1):
    counts, growth = np.arange(80), np.exp(model["jump_mean"] + model["jump_volatility"] ** 2 / 2)
    drift = model["rate"] - model["volatility"] ** 2 / 2 - model["jump_intensity"] * (growth - 1)
    mean = np.log(model["spot"]) + drift * maturity + counts * model["jump_mean"]
    variance = model["volatility"] ** 2 * maturity + counts * model["jump_volatility"] ** 2
    probabilities = poisson.pmf(counts, model["jump_intensity"] * maturity)
    return np.exp(-model["rate"] * maturity) * probabilities @ lognormal_option(mean, variance, strike, 1)


def two_asset_sum(correlation=-0.4, sign=1):
    """Struck at 95, on the mean of spots 100 and 90 with volatilities 0.2 and 0.35; by quadrature."""
    z = np.linspace(-9, 9, 200_001)
    first = 100 * np.exp(0.03 + 0.2 * z)
    mean, variance = np.log(90) + 0.05 - 0.35**2 / 2 + correlation * 0.35 * z, 0.35**2 * (1 - correlation**2)
    given = lognormal_option(mean, variance, np.maximum(190 - first, 1e-12), sign)
    given += np.maximum(first - 190, 0) * (sign > 0)
    return np.exp(-0.05) * np.trapezoid(given * norm.pdf(z), z) / 2


def greeks_of(value, **point):
    """Central differences of value(spot, volatility, rate, elapsed)."""

    def difference(name, step, order=1):
        down, here, up = (value(**point | {name: point[name] + k * step}) for k in (-1, 0, 1))
        return (up - down) / (2 * step) if order == 1 else (up - 2 * here + down) / step**2

    point["elapsed"] = 0.0
    return {
        "delta": difference("spot", 1e-3),
        "gamma": difference("spot", 1e-2, order=2),
        "vega": difference("volatility", 1e-5),
        "rho": difference("rate", 1e-5),
        "theta": difference("elapsed", 1e-5),
    }


def vanilla_greeks(**terms):
    def value(spot, volatility, rate, elapsed):
        return vanilla(spot, rate=rate, volatility=volatility, maturity=1 - elapsed, **terms)

    return greeks_of(value, spot=100, volatility=0.2, rate=0.05)


def discrete_barrier(model, contract):
    """Backward induction on a fine grid of log spots, with the barrier on a cell's edge."""
    sign, side = 1 if contract["option"] == "call" else -1, 1 if contract["direction"] == "up" else -1
    step, rate, volatility = contract["maturity"] / contract["monitoring"], model["rate"], model["volatility"]
    offsets = (np.arange(-8000, 8000) + 0.5) * 2e-4
    grid, hit = np.log(contract["barrier"]) + offsets, side * offsets > 0
    drift, deviation = (rate - model["dividend_yield"] - volatility**2 / 2) * step, volatility * np.sqrt(step)

    def density(moves):
        return np.exp(-rate * step) * 2e-4 * norm.pdf(moves, drift, deviation)

    european = np.maximum(sign * (np.exp(grid) - contract["strike"]), 0)
    value = european if contract["knock"] == "out" else np.full(grid.size, float(contract["rebate"]))
    for _ in range(contract["monitoring"]):
        watched = np.where(hit, contract["rebate"] if contract["knock"] == "out" else european, value)
        kernel = density(-np.arange(-4000, 4001) * 2e-4)
        value, european = fftconvolve(watched, kernel, "same"), fftconvolve(european, kernel, "same")
    return watched @ density(grid - np.log(model["spot"]))
