"""Ordinary requests that are hard for Monte Carlo, at default settings. Name some kinds to run only those."""

import sys
import time

import quietpath
from benchmarks.common import show, start, timed
from tests.processes import Service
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


def row(name, model, contract):
    request = {"model": model, "product": contract, "cache": "off"}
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
