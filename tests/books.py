"""Portfolios for tests and benchmarks."""

import numpy as np

from tests.notes import NOTE
from tests.support import bermudan, black_scholes, product

FIVE_ASSETS = black_scholes(
    [100, 50, 80, 120, 200], 0.03, [0.2, 0.25, 0.3, 0.22, 0.35], dividend_yield=0.02, correlation=0.4
)
# Seven moves of the spots, each with three of the volatilities.
GRID = [
    {"id": f"{spot:+.0%} {volatility:+.2f}", "spot": spot, "volatility": volatility}
    for spot in (-0.15, -0.05, -0.01, 0.0, 0.01, 0.05, 0.15)
    for volatility in (-0.03, 0.0, 0.05)
]
_KINDS = {
    "vanilla": 6,
    "digital": 2,
    "asian": 3,
    "barrier": 3,
    "lookback": 1,
    "american": 1,
    "basket": 3,
    "note": 1,
}


def position(contract, quantity=1, assets=None, **more):
    return {"product": contract, "quantity": quantity, **({"assets": assets} if assets else {}), **more}


def mixed_book(count, seed=0):
    """On FIVE_ASSETS, in the proportions of _KINDS."""
    random = np.random.default_rng(seed)
    kinds = [kind for kind, share in _KINDS.items() for _ in range(share)]
    return [_random_position(kinds[number % len(kinds)], random) for number in range(count)]


def _random_position(kind, random):
    spots, quantity = np.array(FIVE_ASSETS["spot"]), int(random.choice([-1, 1]) * random.integers(10, 200))
    assets = sorted(random.choice(5, 3 if kind in ("basket", "note") else 1, replace=False).tolist())
    option, maturity = str(random.choice(["call", "put"])), float(random.choice([0.25, 0.5, 1, 2]))
    spot = float(spots[assets].mean())
    terms = option, round(spot * random.uniform(0.85, 1.15), 2), maturity
    match kind:
        case "asian":
            contract = product(kind, *terms, fixings=int(12 * maturity))
        case "barrier":
            side = {"call": ("up", 1.4), "put": ("down", 0.7)}[option]
            barrier = {
                "direction": side[0],
                "barrier": side[1] * spot,
                "knock": str(random.choice(["in", "out"])),
            }
            contract = product(kind, *terms, monitoring=int(52 * maturity), **barrier)
        case "lookback":
            contract = product(kind, *terms, monitoring=int(52 * maturity))
        case "american":
            contract = bermudan("vanilla", "put", *terms[1:], dates=int(12 * maturity))
        case "basket":
            weights = (spot / spots[assets]).tolist()
            combine = str(random.choice(["sum", "max", "min"]))
            weights = [each / 3 for each in weights] if combine == "sum" else weights
            contract = product(kind, *terms, combine=combine, weights=weights)
        case "note":
            contract = NOTE | {"notional": 100, "coupon": round(random.uniform(0.01, 0.03), 4)}
        case _:
            contract = product(kind, *terms)
    return position(contract, quantity, assets)
