"""How time grows with paths, dates and assets; and how long a first start compiles."""

import tempfile
import time
from functools import partial

from benchmarks.common import show, start, timed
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


GROWTH = {
    "Asian, plain: paths": {n: run(ASIAN_MODEL, asian(), "plain", n) for n in (200_000, 2_000_000)},
    "Asian, plain: fixings": {n: run(ASIAN_MODEL, asian(fixings=n), "plain", 200_000) for n in (52, 520)},
    "Bermudan put, cv: dates": {n: run(put_model(), bermudan(dates=n), "cv", 2048) for n in (50, 500)},
    "European max-call, plain: assets": {n: basket(n) for n in (2, 10, 100)},
    "Bermudan max-call, cv: assets": {n: run(max_call_model(n), MAX_CALL, "cv", 8192) for n in (2, 10, 50)},
}


def main():
    with tempfile.TemporaryDirectory() as empty:
        began = time.perf_counter()
        with Service(workers=2, QUIETPATH_KERNEL_CACHE=empty):
            print(f"A first start with two workers is ready in {time.perf_counter() - began:.0f} s.")
    start()
    rows = []
    for name, runs in GROWTH.items():
        seconds = [timed(each, 2)[0] for each in runs.values()]
        rows.append(
            [name, ", ".join(map(str, runs)), ", ".join(f"{each / seconds[0]:.1f}" for each in seconds)]
        )
    show("Time, training included, as a multiple of the first", ["what grows", "sizes", "time"], rows)


if __name__ == "__main__":
    main()
