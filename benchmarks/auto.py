"""Races `auto` against every named technique and sampler, in time to a tolerance, training included."""

import quietpath
from benchmarks.common import compute_seconds, show, start
from quietpath.planning.capabilities import SAMPLERS
from tests.support import (
    ASIAN_MODEL,
    LOOKBACK,
    MAX_CALL,
    asian,
    bermudan,
    black_scholes,
    cir,
    heston,
    max_call_model,
    merton,
    product,
    put_model,
)


def barrier(level, direction, knock, monitoring, option="call"):
    return product("barrier", option, barrier=level, direction=direction, knock=knock, monitoring=monitoring)


PLAIN = black_scholes()
PAYING = black_scholes(dividends=[{"time": 0.25, "amount": 2}, {"time": 0.75, "amount": 2}])
FIVE = black_scholes([100, 95, 105, 90, 110], volatility=[0.2, 0.3, 0.25, 0.35, 0.15], correlation=0.4)
CASES = {  # model, product, tolerance
    "call": (PLAIN, product("vanilla"), 1e-3),
    "call, cash dividends": (PAYING, product("vanilla"), 1e-4),
    "digital, cash dividends": (PAYING, product("digital"), 1e-5),
    "Asian": (ASIAN_MODEL, asian(), 1e-4),
    "Asian, far out": (ASIAN_MODEL, asian(120), 1e-5),
    "Asian, floating": (PLAIN, asian("floating", 24), 2e-4),
    "Asian, cash dividends": (PAYING, asian(100, 12), 2e-4),
    "lookback": (PLAIN, product("lookback", monitoring=50), 3e-3),
    "lookback, far out": (PLAIN, product("lookback", strike=200, monitoring=50), 2e-5),
    "lookback, continuous": (PLAIN, product("lookback", "put", "floating", monitoring="continuous"), 1e-4),
    "up-and-out call, 12 dates": (PLAIN, barrier(130, "up", "out", 12), 2e-3),
    "down-and-out call, 100 dates": (PLAIN, barrier(90, "down", "out", 100), 5e-3),
    "far down-and-in put": (PLAIN, barrier(55, "down", "in", 50, "put"), 1e-3),
    "continuous barrier": (PLAIN, barrier(90, "down", "out", "continuous"), 2e-5),
    "sum of five": (FIVE, product("basket", combine="sum"), 1e-4),
    "spread of five": (FIVE, product("basket", strike=10, combine="sum", weights=[1, -1, 1, -1, 0.2]), 2e-3),
    "max of five": (FIVE, product("basket", combine="max"), 2e-3),
    "max of five, far out": (FIVE, product("basket", strike=300, combine="max"), 3e-5),
    "Heston call": (heston(), product("vanilla"), 1e-3),
    "Heston Asian": (heston(), asian(100, 12), 1e-3),
    "Heston barrier": (heston(), barrier(125, "up", "out", 12), 1e-2),
    "Merton digital": (merton(), product("digital"), 1e-5),
    "Merton Asian": (merton(), asian(100, 12), 1e-3),
    "CIR lookback": (cir(), LOOKBACK, 3e-3),
    "Bermudan put": (put_model(), bermudan(), 1e-3),
    "Heston Bermudan put": (heston(), bermudan(strike=100, dates=6), 3e-3),
    "max-call on three": (max_call_model(3), MAX_CALL, 1e-2),
}


def seconds(request, limit):
    """The better of two cold runs; infinite if the tolerance is not reached within the limit."""
    best = float("inf")
    for _ in range(2):
        try:
            result = quietpath.price(request | {"cache": "off", "max_seconds": limit})
        except quietpath.InvalidRequestError:
            break
        if not result.converged:
            break
        best = min(best, compute_seconds(result))
    return best


def main():
    start()
    rows = []
    for name, (model, contract, tolerance) in CASES.items():
        request = {"model": model, "product": contract, "tolerance": tolerance}
        chosen, own = quietpath.price(request), seconds(request, 60)
        named = {
            f"{technique}, {sampler}": seconds(
                request | {"technique": technique, "sampler": sampler}, own + 0.002
            )
            for technique, samplers in SAMPLERS.items()
            for sampler in samplers
            if f"{technique}, {sampler}" != (choice := f"{chosen.technique['type']}, {chosen.sampler}")
        } | {choice: own}
        best = min(named, key=named.get)
        rows.append((name, choice, 1000 * own, best, own / named[best]))
    show("Time to tolerance, cold", ["request", "auto", "ms", "best named choice", "auto / best"], rows)


if __name__ == "__main__":
    main()
