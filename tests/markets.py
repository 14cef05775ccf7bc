"""Markets for the service's tests and benchmarks."""

import math

import numpy as np

from tests.sweep.scenario import black

SPOT, RATE, DIVIDEND_YIELD = 100, 0.03, 0.01


def chain(expiries, strikes):
    """Return a surface of calls' and puts' bids and asks, at this many expiries and strikes, with a skew."""
    quotes = []
    for expiry in np.linspace(1, 2, expiries).tolist():
        forward = SPOT * math.exp((RATE - DIVIDEND_YIELD) * expiry)
        for strike in np.linspace(80, 120, strikes).round(2).tolist():
            variance = (0.22 - 0.1 * math.log(strike / SPOT)) ** 2 * expiry
            for option, sign in (("call", 1), ("put", -1)):
                price = math.exp(-RATE * expiry) * float(black(forward, strike, variance, sign))
                market = {"bid": round(price - 0.05, 2), "ask": round(price + 0.05, 2)}
                quotes.append({"expiry": expiry, "strike": strike, "option": option} | market)
    return {"kind": "prices", "quotes": quotes}


def market_of(surface, count):
    """Return a market of assets A0, A1 and so on, which all have this surface and a correlation by pairs."""
    names = [f"A{number}" for number in range(count)]
    asset = {"spot": SPOT, "dividend_yield": DIVIDEND_YIELD, "surface": surface}
    pairs = {name: dict.fromkeys(names[:place], 0.5) for place, name in enumerate(names) if place}
    return {"rate": RATE, "assets": dict.fromkeys(names, asset), "correlation": pairs}
