"""FinancePy's Monte Carlo on the benchmark's cases, as JSON. Runs in FinancePy's own environment.

It reports no error bar, so the error of one run is the scatter over seeds.
"""

import json
import math
import statistics
import time

from financepy.models.equity_asian_option_mc import (
    equity_asian_value_mc_fast_cv_numba,
    equity_asian_value_mc_fast_numba,
)
from financepy.models.equity_lsmc import BoundaryFitTypes, equity_lsmc
from financepy.models.heston import HestonNumericalSchemeTypes, get_paths
from financepy.utils.global_types import OptionTypes

SEEDS, VOLATILITY = 24, math.sqrt(0.2)
ASIAN = (0.0, 1.0, 1.0, 50.0, 52, OptionTypes.EUROPEAN_CALL.value, 50.0, 0.05, 0.0, VOLATILITY)


def geometric_asian(fixings=52):
    mean = math.log(50) + (0.05 - VOLATILITY**2 / 2) * (fixings + 1) / (2 * fixings)
    deviation = VOLATILITY * math.sqrt((fixings + 1) * (2 * fixings + 1) / 6) / fixings
    d2, cdf = (mean - math.log(50)) / deviation, statistics.NormalDist().cdf
    return math.exp(-0.05) * (math.exp(mean + deviation**2 / 2) * cdf(d2 + deviation) - 50 * cdf(d2))


def asian(seed):
    return equity_asian_value_mc_fast_cv_numba(*ASIAN, 10_000, seed, 0.0, geometric_asian())


def put(seed):
    kind, fit = OptionTypes.AMERICAN_PUT.value, BoundaryFitTypes.HERMITE_E.value
    return equity_lsmc(36.0, 0.06, 0.0, 0.2, 20_000, 50, 1.0, kind, 40.0, 3, fit, False, seed)


def heston(seed):
    scheme = float(HestonNumericalSchemeTypes.QUADEXP.value)
    # Its first column is today, so a year of 16 steps takes 17 columns.
    paths = get_paths(100.0, 0.03, 0.0, 0.04, 1.5, 0.04, 0.5, -0.7, 17 / 16, 1 / 16, 50_000, seed, scheme)
    return math.exp(-0.03) * (paths[:, -1] - 100).clip(0).mean()


def timed(function, *arguments):
    began = time.process_time()
    value = function(*arguments)
    return time.process_time() - began, value


def measure(run):
    run(0)  # compiles
    seconds, values = zip(*(timed(run, seed) for seed in range(1, SEEDS + 1)), strict=True)
    error = statistics.stdev(values) / SEEDS**0.5
    return {"value": statistics.mean(values), "error": error, "seconds": SEEDS * statistics.median(seconds)}


def step_nanoseconds(pairs=20_000):
    """A path and its antithetic twin count as two paths."""
    times = [timed(equity_asian_value_mc_fast_numba, *ASIAN, pairs, 1, 0.0)[0] for _ in range(8)]
    return min(times) / (2 * pairs * 52) * 1e9


if __name__ == "__main__":
    runs = {run.__name__: measure(run) for run in (asian, put, heston)}
    print(json.dumps(runs | {"step": step_nanoseconds()}))
