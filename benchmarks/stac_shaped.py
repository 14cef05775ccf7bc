"""Core-seconds for all the risk of a best-of lookback with early exercise, on five Heston assets.

    scripts/benchmark stac_shaped [SECONDS [METHOD ...]]

The case has the shape and the size of the baseline of STAC-A2, the industry's benchmark of market risk. It
is not that benchmark, whose specification and checks are for STAC's members, and the figures do not compare.

A request that has not ended after SECONDS is cut short, and its time is projected by its paths. That
overstates it, since the checks on bias are densest on a run's first paths.
"""

import sys

from benchmarks.common import compute_seconds, show, start, timed
from quietpath.api.errors import InvalidRequestError
from tests.notes import script
from tests.support import heston, price

ASSETS, STEPS, PATHS = 5, 252, 25_000
AIM_SECONDS = 8  # about what the best published result on a CPU spends, in core-seconds
PATIENCE = 100  # seconds for each request, by default: far beyond the aim, yet the whole ends in minutes

# Each asset has its own parameters, and each pair its own correlation, so that each has its own sensitivity.
MODEL = heston(
    spot=[100] * ASSETS,
    v0=[0.03, 0.035, 0.04, 0.045, 0.05],
    kappa=[1.5] * ASSETS,
    theta=[0.04] * ASSETS,
    xi=[0.5] * ASSETS,
    rho=[-0.7] * ASSETS,
    correlation=[[1 if row == column else 0.4 for column in range(ASSETS)] for row in range(ASSETS)],
)
# On any day the holder may take the highest spot of any asset so far, less the strike.
EACH_DAY = """
highest = max(highest, max(S))
holder_may_stop(max(highest - 100, 0))
"""
LOOKBACK = script((STEPS, EACH_DAY), highest=0)

FIRST_ORDER = {"sensitivities": True, "greeks": ["theta"]}
REQUESTS = {
    "the price": {},
    "and first-order risk": FIRST_ORDER,
    "and gammas and cross-gammas": FIRST_ORDER | {"greeks": ["theta", "cross_gamma"]},
}
# The first prices the contract, with a martingale and a bound on what its policy loses. The second prices a
# named policy on plain paths, as the industry's benchmark does.
METHODS = {"auto": {}, "plain": {"technique": "plain", "policy": {"type": "longstaff_schwartz"}}}


def measure(risk, patience):
    """Core-seconds for all the paths, and the result."""
    options = {"paths": PATHS, "steps_per_year": STEPS, "cache": "off", "max_seconds": patience}
    seconds, result = timed(lambda: price(MODEL, LOOKBACK, **options, **risk))
    if result.paths < PATHS:
        simulating = result.seconds.simulate / compute_seconds(result)
        seconds *= 1 - simulating + simulating * PATHS / result.paths
    return seconds, result


def show_numbers(result):
    estimates = {
        "price": result.price,
        "theta": result.greeks.theta,
        "delta of the first asset": result.sensitivities["model.spot.0"],
        "its sensitivity to v0": result.sensitivities["model.v0.0"],
        "its gamma": result.greeks.cross_gamma[0][0],
        "its cross-gamma with the second": result.greeks.cross_gamma[0][1],
    }
    rows = [
        (name, f"{each.value:.5g}", each.std_error, each.bias, getattr(each, "method", ""))
        for name, each in estimates.items()
    ]
    title = f"Some of the numbers, by {result.technique['type']} and {result.sampler}"
    show(title, ["number", "value", "standard error", "bias", "method"], rows)
    print(f"There are {len(result.sensitivities)} sensitivities.")


def race(method, patience):
    rows, before, result = [], 0.0, None
    for name, risk in REQUESTS.items():
        print(f"Running: {name}", file=sys.stderr)
        try:
            seconds, result = measure(METHODS[method] | risk, patience)
        except InvalidRequestError as error:  # a refusal, or no time left after training
            rows.append((name, "", "", "", str(error)))
            result = None
            break  # the next request asks for still more
        found_as = "a whole run" if result.paths >= PATHS else f"projected from {result.paths:,} paths"
        rows.append((name, seconds, seconds - before, result.seconds.train, found_as))
        before = seconds

    title = f"Shaped like STAC-A2, but not that benchmark: {ASSETS} assets, {STEPS} steps, {PATHS:,} paths"
    title += f", by {method}"
    show(
        title, ["one request for", "core-seconds", "more than the row above", "training, s", "found as"], rows
    )
    if result is None:
        print(f"The aim of {AIM_SECONDS} core-seconds is not met: there was no estimate in {patience:g} s.")
        return
    show_numbers(result)
    verdict = "met" if seconds <= AIM_SECONDS else "not met"
    print(f"All the risk takes {seconds:,.1f} core-seconds. The aim of {AIM_SECONDS} is {verdict}.")


def main():
    patience = float(sys.argv[1]) if sys.argv[1:] else PATIENCE
    start()
    for method in sys.argv[2:] or METHODS:
        race(method, patience)


if __name__ == "__main__":
    main()
