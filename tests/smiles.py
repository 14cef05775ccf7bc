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
