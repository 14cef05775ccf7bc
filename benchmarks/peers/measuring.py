"""How the race measures a pricer. The peers' environments import this, so it needs the standard library only.

A pricer's numbers are a dictionary, such as {"price": 0.95, "delta 0": 0.087}.
"""

import json
import math
import statistics
import sys
import time
from dataclasses import asdict, dataclass
from functools import cache

FIRST_PATHS = 1 << 12  # fewer paths say more about a run's fixed costs than about its convergence
FITTED_RUNGS = 4  # enough to average the noise of a scatter; few enough that the rate is steady over them
SLOWEST_RATE, FASTEST_RATE = 0.5, 1  # the error falls as paths^-rate: plain sampling, and Sobol's ideal


@dataclass(frozen=True)
class Entry:
    """One pricer's result on one case."""

    settings: str
    method: str  # how `seconds` was found
    seconds: float
    values: dict
    errors: dict  # the standard errors of `values`
    counts: bool = True  # or else it is shown for interest, and is left out of the ratio


@dataclass(frozen=True)
class Runs:
    """Several runs on the same number of paths."""

    paths: int
    seconds: float  # of the quickest, since noise only adds time
    numbers: list
    independent: bool = True  # or else they may share a part of their error, which no scatter shows

    def _each(self, statistic):
        return {name: statistic([run[name] for run in self.numbers]) for name in self.numbers[0]}

    def means(self):
        return self._each(statistics.fmean)

    def errors(self):
        """Of the means. Runs that may share an error are counted as one."""
        count = len(self.numbers) if self.independent else 1
        return self._each(lambda values: statistics.stdev(values) / math.sqrt(count))

    def largest_error(self, case):
        """Return the error of one run in tolerances, for the worst of the numbers that have true values.

        For independent runs it is their scatter. That leaves out a smoothing's bias, which the race checks
        apart, as Quietpath's tolerance does. For others it is the root-mean-square miss of the true value.
        """
        errors = []
        for name, true_value in case["truth"].items():
            misses = [run[name] - true_value for run in self.numbers]
            root_mean_square = math.hypot(*misses) / math.sqrt(len(misses))
            error = statistics.stdev(misses) if self.independent else root_mean_square
            errors.append(error / tolerance_of(name, case))
        return max(errors)


def tolerance_of(name, case):
    """Return the tolerance of a number such as "vega 0", whose first word is its kind."""
    kind = name.split()[0]
    return case["own_tolerances"].get(kind, case["tolerance"])


def timed(function, *arguments):
    began = time.process_time()
    value = function(*arguments)
    return time.process_time() - began, value


def repeat(run, paths, repeats):
    """`run(paths, seed)` gives its own seconds and its numbers."""
    seconds, numbers = zip(*(run(paths, seed) for seed in range(repeats)), strict=True)
    return Runs(paths, min(seconds), list(numbers))


def unscrambled(run, orders):
    """Runs by their number of paths, for a peer whose Sobol points are always the same.

    `run(paths, order)` takes the assets in the given order, and so gives each asset other coordinates of the
    points. Each order is run on the first points, and on as many again after them, which is the difference
    between that run and one twice as long.
    """
    run = cache(run)

    def runs_of(paths):
        seconds, numbers = [], []
        for order in orders:
            first_seconds, first = run(paths, order)
            both_seconds, both = run(2 * paths, order)
            seconds += [first_seconds, both_seconds / 2]
            numbers += [first, {name: 2 * both[name] - first[name] for name in first}]
        return Runs(paths, min(seconds), numbers, independent=False)

    return runs_of


def at_equal_paths(settings, runs, case, counts=True):
    """The time of the case's paths, in proportion to that of a shorter run."""
    seconds = runs.seconds * case["paths"] / runs.paths
    method = f"in proportion to the quickest run of {runs.paths:,} paths"
    return Entry(settings, method, seconds, runs.means(), runs.errors(), counts)


def to_tolerance(settings, runs_of, case, patience):
    """The time of one quasi-random run that is just long enough, from its measured errors.

    Quasi-random errors do not follow from a variance. So the paths are doubled until repeated runs are within
    the tolerance, and a power law through the last errors says where they crossed it. The peer is not charged
    for this search, nor for an error bar. No doubling is begun that would take over `patience` seconds, and
    the power law is then extrapolated.
    """
    rungs, errors, paths = [], [], FIRST_PATHS
    while True:
        rungs.append(runs_of(paths))
        repeats = len(rungs[-1].numbers)
        errors.append(rungs[-1].largest_error(case))
        reached = errors[-1] <= 1
        next_seconds = 2 * repeats * rungs[-1].seconds
        if len(rungs) >= FITTED_RUNGS and (reached or next_seconds > patience):
            break
        paths *= 2

    log_paths = [math.log(rung.paths) for rung in rungs[-FITTED_RUNGS:]]
    log_errors = [math.log(error) for error in errors[-FITTED_RUNGS:]]
    slope = statistics.linear_regression(log_paths, log_errors).slope
    rate = min(max(-slope, SLOWEST_RATE), FASTEST_RATE)
    log_excess = statistics.fmean(log_errors)
    needed = math.exp(statistics.fmean(log_paths) + log_excess / rate)

    last = rungs[-1]
    seconds_a_path = min(rung.seconds / rung.paths for rung in rungs[-FITTED_RUNGS:])
    kind = "scrambles" if last.independent else "orders and offsets"
    method = (
        f"{needed:,.0f} paths, {'interpolated' if needed <= last.paths else 'extrapolated'} from measured "
        f"errors: {errors[-1]:.2g} tolerances over {repeats} {kind} of {last.paths:,}, "
        f"falling as paths^-{rate:.2f}"
    )
    return Entry(settings, method, needed * seconds_a_path, last.means(), last.errors())


def vega_sums(vegas, case):
    """Sums over parts of a local grid's vegas, a row a time. One vega alone is too noisy to compare."""
    surface, terms = case["model"]["surface"], case["product"]
    sums = {
        "early vegas, low": 0.0,
        "early vegas, high": 0.0,
        "late vegas, low": 0.0,
        "late vegas, high": 0.0,
    }
    for when, row in zip(surface["times"], vegas, strict=True):
        period = "early" if when <= terms["maturity"] / 2 else "late"
        for spot, vega in zip(surface["strikes"], row, strict=True):
            side = "low" if spot <= (terms["strike"] + terms["barrier"]) / 2 else "high"
            sums[f"{period} vegas, {side}"] += vega
    return sums


def answer(runners):
    """Run the case that comes as JSON on the standard input, and print its entries as JSON.

    A runner is a function of the case that gives entries, or is the reason why the peer cannot do it.
    """
    case = json.load(sys.stdin)
    runner = runners[case["name"]]
    if isinstance(runner, str):
        print(json.dumps({"cannot": runner}))
    else:
        print(json.dumps({"entries": [asdict(entry) for entry in runner(case)]}))
