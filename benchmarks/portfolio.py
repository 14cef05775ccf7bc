"""What a portfolio saves over separate requests: a strip of strikes, and a mixed book under scenarios."""

import itertools
import math
import resource
import time
from functools import partial

import quietpath
from benchmarks.common import show, start, timed
from tests.books import FIVE_ASSETS, GRID, mixed_book, position
from tests.processes import Service
from tests.support import asian, heston, numbers, price, product
from tests.sweep.nearby import moved

STRIKES, POSITIONS = 50, 200
BOOK = {"model": FIVE_ASSETS, "positions": mixed_book(POSITIONS), "scenarios": GRID, "cache": "off"}
STRIP = [position(asian(75 + each)) for each in range(STRIKES)]


def strip():
    rows = []
    for technique, paths in itertools.product(("auto", "plain"), (1 << 14, 1 << 17, 1 << 19)):
        options = {"technique": technique, "paths": paths, "cache": "off"}
        one, alone = timed(partial(price, heston(), asian(100), **options), 2)
        many, result = timed(
            partial(quietpath.portfolio, {"model": heston(), "positions": STRIP} | options), 2
        )
        errors = result.positions[25].price.std_error / alone.price.std_error
        rows.append((technique, paths, one, many, many / one, errors))
    header = [
        "technique",
        "paths",
        "one, s",
        f"{STRIKES}, s",
        "ratio",
        "the same strike's error, over that alone",
    ]
    show("Strikes of a Heston Asian", header, rows)


def tick():
    """The first tolerance's runs only compile what the others need."""
    kinds = [
        asian(95, 12),
        asian(105, 52),
        product("lookback", monitoring=50),
        product("vanilla", maturity=2),
    ]
    held = [position(contract, quantity) for contract, quantity in zip(kinds, (3, -2, 1, 2), strict=True)]
    rows = []
    for tolerance in (0.03, 0.02, 0.01, 0.005):
        book = {"positions": held, "tolerance": tolerance}
        quietpath.portfolio(book | {"model": heston()})
        after = book | {"model": heston(100.5, v0=0.203**2)}
        repriced, result = timed(partial(quietpath.portfolio, after))
        cold, _ = timed(partial(quietpath.portfolio, after | {"cache": "off"}))
        rows.append((tolerance, cold, repriced, cold / repriced, result.cache.status))
    show(
        "Four Heston positions after a tick",
        ["tolerance", "cache off, s", "repriced, s", "ratio", "cache"],
        rows[1:],
    )


def request_of(each, scenario):
    own = {name: [FIVE_ASSETS[name][asset] for asset in each["assets"]] for name in ("spot", "volatility")}
    contract = each["product"] | (
        {"initial": own["spot"]} if each["product"]["type"] == "autocallable" else {}
    )
    request = {"model": FIVE_ASSETS | own, "product": contract, "cache": "off"}
    return moved(request, {"spot": scenario["spot"], "volatility": scenario["volatility"], "rate": 0.0})


def separate_requests(result):
    """Each position, as sharp as in the portfolio. One of the scenarios stands for all its markets."""
    pairs = enumerate(zip(BOOK["positions"], result.positions, strict=True))
    return [
        request_of(each, GRID[place % len(GRID)]) | {"tolerance": max(own.price.std_error, 1e-6)}
        for place, (each, own) in pairs
    ]


def for_small_moves(result, requests):
    """Projected seconds of independent runs that give those as sharply, with paths shared out at best."""
    runs = [timed(lambda each=each: quietpath.price(each)) for each in requests]
    errors = [
        abs(each["quantity"]) * run.price.std_error
        for each, (_, run) in zip(BOOK["positions"], runs, strict=True)
    ]
    times = [run.seconds.simulate for _, run in runs]
    to_a_variance_of_1 = (
        sum(error * math.sqrt(spent) for error, spent in zip(errors, times, strict=True)) ** 2
    )
    small = [
        own.change.std_error
        for each, own in zip(GRID, result.scenarios, strict=True)
        if (abs(each["spot"]), each["volatility"]) == (0.01, 0)
    ]
    runs_needed = len(small) + 1  # today's too. Each has half of a change's variance
    other_markets = (len(GRID) + 1 - runs_needed) * sum(spent for spent, _ in runs)
    return other_markets + runs_needed * 2 * to_a_variance_of_1 / max(small) ** 2


def book():
    seconds, result = timed(lambda: quietpath.portfolio(BOOK), 2)
    requests, markets = separate_requests(result), len(GRID) + 1
    separate = markets * timed(lambda: [quietpath.price(each) for each in requests], 2)[0]
    ratio = for_small_moves(result, requests) / seconds
    print(f"As sharp in the 1% moves too, separate requests would take {ratio:.0f} times as long.")
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    rows = [("in process", seconds, separate, separate / seconds, megabytes, True)]
    for workers in (1, 2):
        with Service(workers=workers) as service:
            began = time.perf_counter()
            on_workers = service.price(BOOK, "/portfolio")
            seconds, began = time.perf_counter() - began, time.perf_counter()
            service.ended_batch(service.batch(requests))
            separate = markets * (time.perf_counter() - began)
            megabytes = max(each.memory_info().rss for each in service.worker_processes()) / 2**20
        is_the_same = numbers(on_workers) == numbers(result)
        rows.append((f"{workers} workers", seconds, separate, separate / seconds, megabytes, is_the_same))
    header = ["", "one portfolio, s", "separate requests, s", "ratio", "MB", "the same bits"]
    show(f"{POSITIONS} positions and {len(GRID)} scenarios", header, rows)


def small_move():
    """Independent runs of today and of the scenario each have the total's own error."""
    books = {"the mixed book": BOOK, "the Heston Asians": {"model": heston(), "positions": STRIP}}
    rows = []
    for name, each in books.items():
        for stopping, options in {"by default": {}, "at 16,384 paths": {"paths": 1 << 14}}.items():
            result = quietpath.portfolio(each | options | {"scenarios": [{"spot": 0.01}]})
            gain = math.sqrt(2) * result.price.std_error / result.scenarios[0].change.std_error
            rows.append((name, stopping, gain))
    show(
        "A 1% move of the spots",
        ["book", "stopping", "the error of independent runs, over the change's"],
        rows,
    )


def main():
    start(one_core=False)
    book()
    small_move()
    strip()
    tick()


if __name__ == "__main__":
    main()
