"""Surfaces for tests and benchmarks."""

import numpy as np
from scipy.optimize import brentq

from tests.sweep.fourier import lewis
from tests.sweep.scenario import Bump, black

EXPIRIES, STRIKES = [0.1, 0.25, 0.5, 0.75, 1, 1.5, 2], list(range(70, 135, 5))
SKEW = {
    "times": [0.25, 1],
    "strikes": [70, 80, 90, 100, 110, 120],
    "volatilities": [[0.34, 0.3, 0.27, 0.245, 0.228, 0.22], [0.31, 0.285, 0.265, 0.25, 0.238, 0.23]],
}
_LEAST_PRICE = 1e-6  # of the spot


def local_volatility(surface=SKEW, spot=100, rate=0.03, **more):
    return {"type": "local_volatility", "spot": spot, "rate": rate, "surface": surface, **more}


def heston_volatility(model, strike, expiry):
    """By Fourier inversion. None where the option is worth next to nothing."""
    forward = model["spot"] * np.exp((model["rate"] - model.get("dividend_yield", 0)) * expiry)
    sign = 1 if strike > forward else -1
    contract = {
        "type": "vanilla",
        "option": "call" if sign > 0 else "put",
        "strike": strike,
        "maturity": expiry,
    }
    value = lewis({"model": model, "product": contract}, 1)(Bump()) * np.exp(model["rate"] * expiry)
    if value < _LEAST_PRICE * model["spot"]:
        return None
    return brentq(lambda volatility: black(forward, strike, volatility**2 * expiry, sign) - value, 1e-3, 3)


def heston_smile(model, expiries=EXPIRIES, strikes=STRIKES):
    rows = [[heston_volatility(model, strike, expiry) for strike in strikes] for expiry in expiries]
    surface = {"times": expiries, "strikes": strikes, "volatilities": rows}
    return local_volatility(
        surface, model["spot"], model["rate"], dividend_yield=model.get("dividend_yield", 0)
    )


def quotes_of(model):
    """Each one's expiry, strike and volatility."""
    surface = model["surface"]
    for row, (expiry, quotes) in enumerate(zip(surface["times"], surface["volatilities"], strict=True)):
        strikes = surface["strikes"][row] if isinstance(surface["strikes"][0], list) else surface["strikes"]
        yield from ((expiry, strike, quote) for strike, quote in zip(strikes, quotes, strict=True) if quote)


def ssvi_smile(at_the_money, rho, eta, expiries=(1 / 52, 1 / 12, 0.25, 0.5, 1, 2, 3, 5)):
    """Gatheral and Jacquier's (2014) surface, with a power-law skew. It has no arbitrage."""
    strikes, times = np.arange(50, 151, 2.5), np.array(expiries)[:, None]
    theta, k = at_the_money**2 * times, np.log(strikes / 100) - 0.03 * times
    phi = eta / np.sqrt(theta * (1 + theta))
    total = theta / 2 * (1 + rho * phi * k + np.sqrt((phi * k + rho) ** 2 + 1 - rho**2))
    rows = np.sqrt(total / times).round(4).tolist()
    return local_volatility({"times": list(expiries), "strikes": strikes.tolist(), "volatilities": rows})
