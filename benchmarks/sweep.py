"""How often the intervals of random requests hold their true values, and how long the slowest take."""

import argparse
import json
import multiprocessing
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

import quietpath
from benchmarks.common import show, start, timed
from quietpath.artifacts.session import OutOfTimeError
from tests.sweep.families import FAMILIES
from tests.sweep.trials import MODES, coverage, standard_error, trial, verdicts

NAMES = ("price", "delta", "gamma", "vega", "rho", "theta", "cross_gamma", "sensitivities")
_FEWEST_PATHS = 1024
_LONGEST_TAIL = 20  # times its family's median, for the slowest request in a hundred


def arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES), metavar="NAME")
    parser.add_argument("--modes", nargs="+", choices=MODES, default=MODES)
    parser.add_argument(
        "--times-only", action="store_true", help="time the default settings, and compute no true values"
    )
    parser.add_argument("--requests", type=int, default=200, help="in each family")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--processes", type=int, default=multiprocessing.cpu_count())
    parser.add_argument("--seconds", type=float, default=1, help="max_seconds in every mode but the default")
    parser.add_argument("--default-seconds", type=float, default=60, help="max_seconds at default settings")
    parser.add_argument(
        "--folder", type=Path, help="keeps the true values, and gets every outcome as JSON lines"
    )
    return parser.parse_args()


def run(options, job):
    """An interval must hold whenever a run ends, so the costly modes are cut short."""
    family, number = job
    attempt = partial(trial, family, options.seed, number, folder=options.folder)

    def cut_short(mode, seconds):
        """But not so short that the reply disowns its own error bars."""
        try:
            outcome = attempt(mode, max_seconds=seconds)
        except OutOfTimeError:  # in training, whose finished parts the cache has kept
            return cut_short(mode, 2 * seconds)
        result = outcome["result"]
        if result["paths"] >= _FEWEST_PATHS or not any("max_seconds" in each for each in result["warnings"]):
            return outcome
        return cut_short(
            mode, 1.2 * max(result["seconds"]["simulate"] * _FEWEST_PATHS / result["paths"], seconds)
        )

    return [
        cut_short(mode, options.default_seconds if mode == "default" else options.seconds)
        for mode in options.modes
    ]


def time_only(options, job):
    family, number = job
    request = FAMILIES[family].request(family, options.seed, number)

    def price():
        try:
            result = quietpath.price(request | {"max_seconds": options.default_seconds})
        except OutOfTimeError:
            return {"converged": False}
        return result.model_dump(exclude_none=True)

    seconds, result = timed(price)
    return [{"family": family, "number": number, "mode": "default", "result": result, "seconds": seconds}]


def row(label, outcomes):
    judged = [verdict for outcome in outcomes for verdict in verdicts(outcome)]
    cells = []
    for name in NAMES:
        own = [verdict for verdict in judged if verdict.kind == name]
        is_low = own and coverage(own) < 0.95 - 3 * standard_error(len(own))
        cells.append(f"{coverage(own):.1%}{' LOW' if is_low else ''}" if own else "")
    sharp = [verdict for verdict in judged if not (verdict.exact or verdict.blunt)]
    seconds = [outcome["seconds"] for outcome in outcomes]
    return [
        *label,
        *cells,
        f"{coverage(judged):.1%} of {len(judged)}",
        f"{coverage(sharp):.1%} of {len(sharp)}" if sharp else "",
        *(sum(verdict.miss > limit for verdict in judged) for limit in (2, 4)),
        f"{np.mean([outcome['result']['converged'] for outcome in outcomes]):.1%}",
        float(np.median(seconds)),
        max(seconds),
    ]


def report(outcomes):
    header = ["family", "mode", *NAMES, "all", "sampled, sharp oracle", "beyond 2", "beyond 4"]
    header += ["converged", "median, s", "worst, s"]
    rows = []
    for family, mode in product([*FAMILIES, "all"], [*MODES, "all"]):
        own = [
            each for each in outcomes if family in (each["family"], "all") and mode in (each["mode"], "all")
        ]
        if own and (mode != "all" or family == "all"):
            rows.append(row([family, mode], own))
    show("Coverage of 95% intervals, and misses by half-widths", header, rows)
    misses = [(verdict, each["mode"]) for each in outcomes for verdict in verdicts(each) if verdict.miss > 2]
    worst = sorted(misses, key=lambda miss: -miss[0].miss)[:30]
    rows = [[verdict.family, verdict.number, mode, verdict.name, verdict.miss] for verdict, mode in worst]
    show("The worst misses", ["family", "request", "mode", "number", "half-widths"], rows)


def tail_row(family, outcomes):
    seconds = [each["seconds"] for each in outcomes]
    median, tail = np.quantile(seconds, [0.5, 0.99])
    slowest = sorted(outcomes, key=lambda each: -each["seconds"])
    # The percentile lies between two runs. If either was cut short, its true time is longer.
    deciding = slowest[: len(slowest) // 100 + 2]
    bound = "" if all(each["result"]["converged"] for each in deciding) else "at least "
    return [
        family,
        len(outcomes),
        1000 * median,
        1000 * tail,
        f"{bound}{tail / median:.1f}{' LONG' if tail > _LONGEST_TAIL * median else ''}",
        sum(not each["result"]["converged"] for each in outcomes),
        ", ".join(str(each["number"]) for each in deciding),
    ]


def report_tails(outcomes):
    header = ["family", "requests", "median, ms", "99th percentile, ms", "ratio", "not converged", "slowest"]
    rows = []
    for family in FAMILIES:
        own = [each for each in outcomes if (each["family"], each["mode"]) == (family, "default")]
        if own:
            rows.append(tail_row(family, own))
    if rows:
        show("CPU time at default settings", header, rows)


def main():
    options = arguments()
    if options.folder:
        options.folder.mkdir(parents=True, exist_ok=True)
    start(one_core=False)
    work, name = (time_only, "times") if options.times_only else (run, "outcomes")
    outcomes = []
    with multiprocessing.Pool(options.processes) as pool:
        for found in pool.imap_unordered(
            partial(work, options), product(options.families, range(options.requests))
        ):
            outcomes += found
            if options.folder:
                with open(options.folder / f"{name}-{options.seed}.jsonl", "a") as file:
                    file.writelines(json.dumps(each) + "\n" for each in found)
    if not options.times_only:
        report(outcomes)
    report_tails(outcomes)


if __name__ == "__main__":
    main()
