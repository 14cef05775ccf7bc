"""Races `auto` against every named technique and sampler, in CPU time to a tolerance, training included.

The chosen requests have one of each kind. The random ones are the sweep's, and judge it fairly on any seed
that its counted costs were not fitted to.
"""

import argparse
import math
import time
from dataclasses import dataclass

import quietpath
from benchmarks.common import show, start, timed
from quietpath.pauses import at_pause_points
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
from tests.sweep.families import FAMILIES

_ALLOWED = 2  # times the best named choice's time
_SCATTER = 1.3  # of a time from run to run; a rival gets that much longer, lest it lose by chance
_BRIEF = 0.3  # seconds; a shorter run is timed twice, since one interruption would count for much
_CHOSEN_SECONDS = 60  # all of the chosen requests converge well within it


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


class TooSlowError(Exception):
    pass


@dataclass(frozen=True)
class Run:
    choice: str = ""
    seconds: float = math.inf  # unless it converged


@dataclass(frozen=True)
class Race:
    name: str
    auto: Run
    best: Run
    limit: float

    @property
    def ratio(self):
        """If `auto` was cut off, the least that it can be. Not a number if nothing converged."""
        if math.isinf(self.best.seconds):
            return math.nan
        return min(self.auto.seconds, self.limit) / self.best.seconds

    @property
    def row(self):
        bound = "over " if math.isinf(self.auto.seconds) else ""
        times = 1000 * self.auto.seconds, 1000 * self.best.seconds
        return self.name, self.auto.choice, times[0], self.best.choice, times[1], f"{bound}{self.ratio:.1f}"


def run_once(request, limit):
    """Cold, and cut off by CPU time, where `max_seconds` would go by the wall clock."""
    deadline = time.process_time() + limit

    def check():
        if time.process_time() > deadline:
            raise TooSlowError

    try:
        with at_pause_points(check):
            seconds, result = timed(lambda: quietpath.price(request | {"cache": "off"}))
    except (TooSlowError, quietpath.InvalidRequestError):
        return Run()
    # A reply that disowns its error bar, since hardly a path paid, has not really met the tolerance.
    is_done = result.converged and not any("error bar is rough" in each for each in result.warnings)
    return Run(f"{result.technique['type']}, {result.sampler}", seconds if is_done else math.inf)


def run(request, limit):
    first = run_once(request, limit)
    if first.seconds > _BRIEF:
        return first
    return min(first, run_once(request, limit), key=lambda each: each.seconds)


def race(name, request, limit, head_start=1.0):
    """A rival is cut off once it is slower than the best so far, or than `auto` over the head start."""
    best = auto = run(request, limit)
    to_beat = min(auto.seconds, limit) / head_start
    for technique, samplers in SAMPLERS.items():
        for sampler in samplers:
            named = request | {"technique": technique, "sampler": sampler}
            rival = run(named, _SCATTER * min(to_beat, best.seconds))
            best = min(best, rival, key=lambda each: each.seconds)
    return Race(name, auto, best, limit)


HEADER = ["request", "auto", "ms", "best named choice", "ms", "auto / best"]


def race_chosen():
    rows = []
    for name, (model, contract, tolerance) in CASES.items():
        request = {"model": model, "product": contract, "tolerance": tolerance}
        rows.append(race(name, request, _CHOSEN_SECONDS).row)
    show("Chosen requests: time to tolerance, cold", HEADER, rows)


def race_random(options):
    """Only a miss matters here, so the rivals are cut off at half of the time of `auto`."""
    races = []
    for family in options.families:
        for number in range(options.requests):
            request = FAMILIES[family].request(family, options.seed, number)
            races.append(race(f"{family} {number}", request, options.seconds, head_start=_ALLOWED))
    judged = [each for each in races if not math.isnan(each.ratio)]
    misses = [each for each in judged if each.ratio > _ALLOWED or math.isinf(each.auto.seconds)]
    show(f"Random requests of seed {options.seed}: the misses", HEADER, [each.row for each in misses])
    share = 1 - len(misses) / len(judged)
    print(f"auto is within {_ALLOWED} times the best named choice on {share:.1%} of {len(judged)} requests.")
    unjudged = [each.name for each in races if math.isnan(each.ratio)]
    print(f"Left out, since no choice converged in time: {'; '.join(unjudged) or 'none'}.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["chosen", "random"])
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES), metavar="NAME")
    parser.add_argument("--requests", type=int, default=10, help="in each family")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--seconds", type=float, default=10, help="of CPU time, for a random request")
    options = parser.parse_args()
    start(one_core=False)
    if options.only != "random":
        race_chosen()
    if options.only != "chosen":
        race_random(options)


if __name__ == "__main__":
    main()
