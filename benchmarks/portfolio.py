"""What a portfolio saves over separate requests: a strip of strikes, and a mixed book under scenarios."""

import math
import resource

import numpy as np

import quietpath
from benchmarks.common import show, start, timed
from tests.books import FIVE_ASSETS, GRID, mixed_book, position
from tests.processes import Service
from tests.support import asian, heston, numbers, price
from tests.sweep.nearby import moved

STRIKES, POSITIONS = 50, 200
BOOK = {"model": FIVE_ASSETS, "positions": mixed_book(POSITIONS), "scenarios": GRID, "cache": "off"}
OF_ONE_PERCENT = next(
    place for place, each in enumerate(GRID) if (each["spot"], each["volatility"]) == (0.01, 0)
)
PILOT_PATHS = 4096  # the fewest with which a request stops, unless it has a closed form or a spline


def strip():
    rows = []
    for paths in (1 << 14, 1 << 17, 1 << 19):
        book = {
            "model": heston(),
            "positions": [position(asian(75 + each)) for each in range(STRIKES)],
            "paths": paths,
        }
        one, alone = timed(lambda paths=paths: price(heston(), asian(100), paths=paths, cache="off"), 2)
        many, result = timed(lambda book=book: quietpath.portfolio(book), 2)
        rows.append(
            (paths, one, many, many / one, result.positions[25].price.std_error / alone.price.std_error)
        )
    header = ["paths", "one, s", f"{STRIKES}, s", "ratio", "the same strike's error, over that alone"]
    show("Strikes of a Heston Asian", header, rows)


def request_of(each, scenario):
    own = {name: [FIVE_ASSETS[name][asset] for asset in each["assets"]] for name in ("spot", "volatility")}
    contract = each["product"] | (
        {"initial": own["spot"]} if each["product"]["type"] == "autocallable" else {}
    )
    request = {"model": FIVE_ASSETS | own, "product": contract, "cache": "off"}
    return moved(request, {"spot": scenario["spot"], "volatility": scenario["volatility"], "rate": 0.0})


def book():
    """Every position is run by itself in one scenario, and its time is counted for each market.

    Separate requests are judged twice: with each position as sharp as in the portfolio; and with as many more
    paths, shared out at best, as make the total in each scenario as sharp as the portfolio's change.
    """
    seconds, result = timed(lambda: quietpath.portfolio(BOOK))
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    times, errors = [], []
    for place, (each, own) in enumerate(zip(BOOK["positions"], result.positions, strict=True)):
        request = request_of(each, GRID[place % len(GRID)])
        request |= {"tolerance": max(own.price.std_error, 1e-6)}
        spent, alone = timed(lambda request=request: quietpath.price(request))
        times.append(spent)
        errors.append(abs(each["quantity"]) * alone.price.std_error)
    by_position, markets = sum(times), len(GRID) + 1
    work = (np.sqrt(times) @ errors) ** 2  # Neyman's: the time to a variance of 1
    changes = [each.change.std_error for each in result.scenarios if each.change.value]
    by_change = sum(max(work / error**2, by_position) for error in [min(changes), *changes])
    rows = [
        ("one portfolio", seconds, 1.0),
        ("separate requests, each position as sharp", markets * by_position, markets * by_position / seconds),
        ("separate requests, each change as sharp, projected", by_change, by_change / seconds),
    ]
    show(f"{POSITIONS} positions and {len(GRID)} scenarios", ["", "seconds", "ratio"], rows)

    alike = quietpath.portfolio(BOOK | {"scenarios": [GRID[OF_ONE_PERCENT]], "paths": PILOT_PATHS})
    gain = math.sqrt(2) * alike.price.std_error / alike.scenarios[0].change.std_error
    print(
        f"Peak memory: {megabytes:.0f} MB. A 1% move has {gain:.1f} times less error than independent runs."
    )
    return result


def on_workers(expected):
    rows = []
    for workers in (1, 2):
        with Service(workers=workers) as service:
            job = service.job(service.submit(BOOK, "/portfolio"), wait=60)
            megabytes = max(each.memory_info().rss for each in service.worker_processes()) / 2**20
        seconds = (job.ended_at - job.created_at).total_seconds()
        rows.append((workers, seconds, megabytes, numbers(job.result) == numbers(expected)))
    show("The same book in the service", ["workers", "seconds", "a worker's MB", "the library's bits"], rows)


def main():
    start(one_core=False)
    on_workers(book())
    strip()


if __name__ == "__main__":
    main()
