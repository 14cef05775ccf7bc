"""Local volatility: the fit, the cost of a step, and what `auto` gains.

    scripts/benchmark smile [MODEL.json]

The file holds a request's `model`, of one asset. Without one, the surface is made from Heston's prices.
"""

import json
import sys
from pathlib import Path

import numpy as np
import QuantLib as ql

from benchmarks.common import compute_seconds, show, start, timed
from benchmarks.throughput import step_times
from tests import quantlib
from tests.smiles import heston_smile, quotes_of
from tests.support import black_scholes, heston, price, product

STEPS = 52
CARRY = 0.03  # a rate for the American put, which at a rate of zero would never be exercised


def vanilla(model, strike, expiry, **options):
    contract = product("vanilla", "call" if strike > model["spot"] else "put", strike, expiry)
    return price(model, contract, **options)


def round_trip(model):
    """The quoted options by simulation alone, with no control that the surface prices."""
    technique, misses = {"type": "cmc", "controls": ["underlying", "black_scholes"]}, []
    for expiry, strike, quote in quotes_of(model):
        found = vanilla(
            model,
            strike,
            expiry,
            technique=technique,
            sampler="sobol",
            paths=2**15,
            steps_per_year=round(400 / expiry**0.5),
        )
        volatility = found.implied_volatility
        misses.append([abs(volatility.value - quote), 2 * volatility.std_error + volatility.bias])
    misses, errors = np.array(misses).T
    beyond = np.maximum(misses - errors, 0)
    fit_seconds = min(
        vanilla(
            model, model["spot"], 1, technique="plain", paths=2, steps_per_year=2, cache="off"
        ).seconds.train
        for _ in range(3)
    )
    rows = [
        (
            "the fit",
            f"{fit_seconds:.2f} s",
            f"misses by at most {found.diagnostics['calibration_error']:.4f}",
        ),
        (
            f"{misses.size} simulated quotes miss by",
            f"{misses.mean():.5f} on average",
            f"{misses.max():.4f} at worst",
        ),
        ("and beyond their errors", f"{beyond.mean():.5f} on average", f"{beyond.max():.4f} at worst"),
    ]
    show("Quotes, fitted and simulated back", ["", "", ""], rows)


def quantlib_steps(model):
    """Its quickest local volatility: a table on a fixed grid."""
    spot, times = model["spot"], np.linspace(0.02, 1.1, 30).tolist()
    strikes = (spot * np.exp(np.linspace(-1.5, 1.2, 60))).tolist()
    table = ql.Matrix([[0.2 + 0.1 * max(1 - strike / spot, -0.3)] * len(times) for strike in strikes])
    surface = ql.FixedLocalVolSurface(quantlib.TODAY, times, strikes, table, quantlib.ACT_365)
    surface.enableExtrapolation()
    flat = quantlib.process(spot, 0.0)
    curves = flat.dividendYield(), flat.riskFreeRate(), flat.blackVolatility()
    process = ql.GeneralizedBlackScholesProcess(
        quantlib.quote(spot), *curves, ql.LocalVolTermStructureHandle(surface)
    )
    option = ql.VanillaOption(quantlib.payoff("call", spot), quantlib.european(365))
    return lambda paths: quantlib.value(
        option, ql.MCEuropeanEngine(process, "pseudorandom", timeSteps=STEPS, requiredSamples=paths, seed=1)
    )


def steps(model):
    """A whole run's time over its own path-steps, so the check on the steps' bias is charged to them."""
    asian = product("asian", strike=model["spot"], fixings=STEPS)

    def ours(model, contract, **options):
        return 1 << 21, lambda paths: price(model, contract, technique="plain", paths=paths, **options)

    runs = {
        "local volatility, Asian": ours(model, asian, steps_per_year=STEPS),
        "local volatility, call": ours(model, product("vanilla", strike=model["spot"]), steps_per_year=STEPS),
        "Black-Scholes, Asian": ours(black_scholes(model["spot"]), asian),
        "QuantLib's local volatility, call": (1 << 14, quantlib_steps(model)),
    }
    times = step_times(runs, STEPS)
    rows = [(name, each, each / times["Black-Scholes, Asian"]) for name, each in times.items()]
    show("Plain path-steps", ["pricer", "ns a path-step", "Black-Scholes steps"], rows)
    ratio = times["QuantLib's local volatility, call"] / times["local volatility, call"]
    print(f"QuantLib's step takes {ratio:.0f} times as long.")


def gains(model):
    cases = {
        "Asian call, 52 fixings": (model, product("asian", strike=model["spot"], fixings=STEPS)),
        "American put": (
            model | {"rate": CARRY},
            product("vanilla", "put", model["spot"], exercise="american"),
        ),
    }
    rows = []
    for name, (market, contract) in cases.items():
        price(market, contract)  # so that neither is charged with the fit
        _, auto = timed(lambda: price(market, contract, cache="exact"))  # noqa: B023
        _, plain = timed(lambda: price(market, contract, technique="plain", paths=100_000))  # noqa: B023
        efforts = [each.price.std_error**2 * compute_seconds(each) for each in (plain, auto)]
        rows.append(
            (
                name,
                f"{auto.technique['type']}, {auto.sampler}",
                1e3 * compute_seconds(auto),
                efforts[0] / efforts[1],
            )
        )
    show(
        "auto against plain",
        ["case", "auto is", "ms to the default tolerance", "variance ratio at equal time"],
        rows,
    )


def main():
    start()
    model = json.loads(Path(sys.argv[1]).read_text()) if sys.argv[1:] else heston_smile(heston(theta=0.06))
    steps(model)
    gains(model)
    round_trip(model)


if __name__ == "__main__":
    main()
