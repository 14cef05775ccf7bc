"""Ordinary requests that are hard for Monte Carlo. Name some kinds to run only those."""

import sys
import time

import quietpath
from benchmarks.common import show, start, timed
from tests.processes import Service
from tests.smiles import heston_smile, local_volatility
from tests.support import bermudan, black_scholes, heston, product, put_model

_VANILLAS = 1000


def barrier(option, level, knock, dates, maturity=1, **more):
    direction = "up" if level > 100 else "down"
    terms = {"barrier": level, "direction": direction, "knock": knock, "monitoring": dates}
    return product("barrier", option, 100, maturity, **terms, **more)


def american(option, strike, maturity=1):
    return product("vanilla", option, strike, maturity, exercise="american")


def rainbow(assets, option, correlation, maturity, dividend_yield=0):
    model = black_scholes([100] * assets, correlation=correlation, dividend_yield=dividend_yield)
    return model, bermudan("basket", option, 100, maturity, 9, combine="min" if option == "call" else "max")


def smiles(count):
    """Index-like surfaces out to five years, from Heston's prices."""
    indices = [heston(v0=v0, kappa=1.5, theta=0.06, xi=0.7, rho=-0.7) for v0 in (0.04, 0.055, 0.03)[:count]]
    expiries, strikes = [0.1, 0.25, 0.5, 1, 2, 3, 5], [40, 50, 60, 70, 80, 90, 100, 110, 120, 140]
    surfaces = [heston_smile(each, expiries, strikes)["surface"] for each in indices]
    return (
        local_volatility(surfaces, [100] * count, correlation=0.8)
        if count > 1
        else local_volatility(*surfaces)
    )


def note(maturity, observations, **terms):
    return {
        "type": "autocallable",
        "maturity": maturity,
        "observations": observations,
        "notional": 100,
        **terms,
    }


THREE_SMILES, TIGHT = smiles(3), {"tolerance": 0.02}
DAILY_KNOCK_IN = note(
    1.75, 7, coupon=0.015, coupon_barrier=0.75, autocall=0.95, protection=0.7, protection_monitoring="daily"
)
PHOENIX = note(5, 20, coupon=0.02, coupon_barrier=0.7, memory=True, autocall=1, protection=0.6)
CALLABLE = note(2, 24, coupon=0.008, coupon_barrier=0.65, protection=0.6, issuer_call=24)
CLIQUET = {
    "type": "cliquet",
    "maturity": 3,
    "resets": 36,
    "local_floor": -0.02,
    "local_cap": 0.02,
    "global_floor": 0,
    "notional": 100,
}

KINDS = {
    "barriers": {
        "up-and-out call, 250 dates": (black_scholes(), barrier("call", 130, "out", 250)),
        "down-and-out put with a rebate, 252 dates": (
            black_scholes(),
            barrier("put", 80, "out", 252, rebate=1),
        ),
        "up-and-in call, 365 dates": (black_scholes(), barrier("call", 140, "in", 365)),
        "down-and-in put, 500 dates": (black_scholes(volatility=0.3), barrier("put", 70, "in", 500, 2)),
    },
    "americans": {
        "put, strike 40 on a spot of 36": (put_model(), american("put", 40)),
        "put, strike 50 on a spot of 100": (black_scholes(), american("put", 50)),
        "call, strike 200": (black_scholes(dividend_yield=0.06), american("call", 200)),
    },
    "heston": {
        "American put at the money": (heston(), american("put", 100)),
        "American put, strike 70": (heston(), american("put", 70)),
        "American put, strike 97, five days": (heston(), american("put", 97, 5 / 365)),
        "American call, strike 130": (heston(dividend_yield=0.05), american("call", 130)),
    },
    "notes": {
        "daily knock-in on three smiles": (THREE_SMILES, DAILY_KNOCK_IN, TIGHT),
        "Phoenix on three smiles": (THREE_SMILES, PHOENIX, TIGHT),
        "callable on three smiles": (THREE_SMILES, CALLABLE, TIGHT),
        "Phoenix on one smile, with delta and vega": (smiles(1), PHOENIX, {"greeks": ["delta", "vega"]}),
        "Heston cliquet": (heston(v0=0.04, kappa=1, theta=0.05, xi=0.9, rho=-0.7), CLIQUET),
    },
    "rainbows": {
        "min-call on two": rainbow(2, "call", 0, 3, 0.1),
        "min-call on three": rainbow(3, "call", 0.3, 3, 0.1),
        "max-put on five": rainbow(5, "put", 0.5, 1),
        "American max-put on two": (
            black_scholes([100, 100], correlation=0.5),
            product("basket", "put", combine="max", exercise="american"),
        ),
    },
}


def row(name, model, contract, options=None):
    request = {"model": model, "product": contract, "cache": "off"} | (options or {})
    seconds, result = timed(lambda: quietpath.price(request))
    if seconds < 1:
        seconds, result = timed(lambda: quietpath.price(request), repeats=5)
    price, gap = result.price, result.diagnostics.get("duality_gap")
    return [
        name,
        1000 * seconds,
        f"{price.value:.6g} ({price.std_error:.2g})",
        result.converged,
        float(result.diagnostics.get("variance_reduction", 0)),
        "" if gap is None or not price.value else f"{gap / price.value:.2%}",
    ]


def batch_of_vanillas():
    """From the POST to the last result, on one worker."""
    requests = [
        {"model": black_scholes(), "product": product("vanilla", strike=50 + number / 10)}
        for number in range(_VANILLAS)
    ]
    with Service(workers=1) as service:
        began = time.perf_counter()
        jobs = service.http.post("/batch?wait=60", json={"requests": requests}).json()["jobs"]
        seconds = time.perf_counter() - began
    assert all(job["status"] == "succeeded" for job in jobs)
    return seconds


def main(kinds):
    if "batch" in kinds:  # before this process is held to one core
        print(f"{_VANILLAS:,} vanillas in one batch, on one worker: {batch_of_vanillas():.2f} s")
    start()
    header = ["request", "ms", "price (error)", "converged", "variance ratio", "duality gap"]
    for kind in (each for each in kinds if each in KINDS):
        show(kind.capitalize(), header, [row(name, *case) for name, case in KINDS[kind].items()])


if __name__ == "__main__":
    main(sys.argv[1:] or [*KINDS, "batch"])
