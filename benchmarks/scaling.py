"""How time grows with paths, dates, assets, positions and script length; and how long a first start takes."""

import argparse
import tempfile
import time
from functools import partial

import quietpath
from benchmarks.common import show, start, timed
from quietpath.api.script.programs import translate
from tests.books import FIVE_ASSETS, mixed_book, position
from tests.processes import Service
from tests.support import (
    ASIAN_MODEL,
    MAX_CALL,
    asian,
    bermudan,
    black_scholes,
    max_call_model,
    price,
    product,
    put_model,
)


def run(model, contract, technique, paths):
    return partial(price, model, contract, technique=technique, paths=paths, cache="off")


def basket(assets):
    return run(
        black_scholes([100] * assets, correlation=0.3), product("basket", combine="max"), "plain", 200_000
    )


def portfolio(model, positions):
    request = {"model": model, "positions": positions, "paths": 8192, "cache": "off"}
    return partial(quietpath.portfolio, request)


def strip(strikes):
    """Its positions all share their paths."""
    return portfolio(ASIAN_MODEL, [position(asian(40 + 20 * each / strikes)) for each in range(strikes)])


def levels(count):
    """No two are alike, so that no line's work can be shared with another's."""
    return [80 + 40 * each / count for each in range(count)]


def script(events, technique):
    contract = {"type": "script", "maturity": 1, "variables": {"owed": 0}, "events": events}
    priced = run(black_scholes(), contract, technique, 8192)

    def translated_afresh():
        translate.cache_clear()
        return priced()

    return translated_afresh


def smooth_script(lines):
    code = [f"owed = 0.9 * owed + max(S - {level}, 0)" for level in levels(lines)]
    return script([{"times": 12, "code": [*code, "pay(owed)"]}], "auto")


def branching_script(conditions, technique):
    code = [f"if S > {level}: owed += 1" for level in levels(conditions)]
    return script([{"times": 12, "code": [*code, "pay(owed)"]}], technique)


def script_of_events(count):
    events = [
        {"times": [number / count], "code": [f"if S > {level}: owed += 1", "pay(owed)"]}
        for number, level in enumerate(levels(count), 1)
    ]
    return script(events, "auto")


GROWTH = {
    "Asian, plain: paths": {n: run(ASIAN_MODEL, asian(), "plain", n) for n in (200_000, 2_000_000)},
    "Asian, plain: fixings": {n: run(ASIAN_MODEL, asian(fixings=n), "plain", 200_000) for n in (52, 520)},
    "Bermudan put, cv: dates": {n: run(put_model(), bermudan(dates=n), "cv", 2048) for n in (50, 500)},
    "European max-call, plain: assets": {n: basket(n) for n in (2, 10, 100)},
    "Bermudan max-call, cv: assets": {n: run(max_call_model(n), MAX_CALL, "cv", 8192) for n in (2, 10, 50)},
    "Mixed portfolio: positions": {n: portfolio(FIVE_ASSETS, mixed_book(n)) for n in (20, 200)},
    "Portfolio of Asians: positions": {n: strip(n) for n in (50, 500)},
    "Script, auto: lines": {n: smooth_script(n) for n in (100, 1000)},
    "Script, plain: conditions": {n: branching_script(n, "plain") for n in (100, 1000)},
    "Script, auto: conditions": {n: branching_script(n, "auto") for n in (100, 1000)},
    "Script, auto: events": {n: script_of_events(n) for n in (50, 500)},
}


def first_start():
    with tempfile.TemporaryDirectory() as empty:
        began = time.perf_counter()
        with Service(workers=2, QUIETPATH_KERNEL_CACHE=empty):
            print(f"A first start with two workers is ready in {time.perf_counter() - began:.0f} s.")


def least_seconds(call):
    """Only a short call is timed twice, since one interruption would count for much."""
    seconds, _ = timed(call)
    return seconds if seconds > 1 else min(seconds, timed(call)[0])


def growth():
    start()
    rows = []
    for name, runs in GROWTH.items():
        seconds = [least_seconds(each) for each in runs.values()]
        multiples = ", ".join(f"{each / seconds[0]:.1f}" for each in seconds)
        rows.append([name, ", ".join(map(str, runs)), 1000 * seconds[0], multiples])
    header = ["what grows", "sizes", "the first, ms", "time"]
    show("CPU time, training included, as a multiple of the first", header, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["first-start", "growth"])
    only = parser.parse_args().only
    if only != "growth":  # before this process is held to one core
        first_start()
    if only != "first-start":
        growth()


if __name__ == "__main__":
    main()
