"""What risk costs, as a multiple of the price alone on the same paths; and how quiet a note's delta is.

scripts/benchmark greeks            # some chosen cases
scripts/benchmark greeks every      # every model with every product
"""

import sys
from functools import partial

import numpy as np

import quietpath
from benchmarks.common import show, start, timed
from tests.notes import NOTE, NOTE_MODEL
from tests.pricing.test_capabilities import ENTRIES, on_one_grid, repeats_others
from tests.support import (
    ASIAN_MODEL,
    MAX_CALL,
    asian,
    black_scholes,
    heston,
    max_call_model,
    price,
    product,
    put_model,
)

MOST_PRICES = 4  # the target for all the sensitivities
LONG_ENOUGH = 0.1  # seconds for a price, beside which a call's fixed costs are small
FIVE_GREEKS = ["delta", "gamma", "vega", "rho", "theta"]
BASKET = black_scholes([100] * 20, correlation=0.3), product("basket", combine="sum")
CASES = {
    "Asian: delta, vega, rho": ((ASIAN_MODEL, asian()), ["delta", "vega", "rho"]),
    "20-asset basket: all deltas": (BASKET, ["delta"]),
}


def local_grid(level=0.2):
    times, spots = np.linspace(0.1, 3, 30), np.linspace(40, 220, 60)
    smile = level * (1 - 0.4 * np.log(spots / 100) + 0.5 * np.log(spots / 100) ** 2)
    volatilities = smile * (1 + 0.03 * times[:, None])
    return {
        "kind": "local",
        "times": times.tolist(),
        "strikes": spots.tolist(),
        "volatilities": volatilities.tolist(),
    }


def local(surface, spot=100, **more):
    return {"type": "local_volatility", "spot": spot, "rate": 0.03, "surface": surface, **more}


def up_and_out(monitoring):
    return product("barrier", "call", 100, 3, barrier=150, direction="up", knock="out", monitoring=monitoring)


THREE_SMILES = local([local_grid(level) for level in (0.2, 0.25, 0.3)], [100] * 3, correlation=0.5)
WEEKLY = {"paths": 1 << 18, "steps_per_year": 52}
RISKS = {
    "Up-and-out call, 156 dates, 30 x 60 grid": (local(local_grid()), up_and_out(156), WEEKLY),
    "The same, watched continuously": (local(local_grid()), up_and_out("continuous"), WEEKLY),
    "The note": (NOTE_MODEL, NOTE, {"paths": 1 << 18}),
    "The note on three such grids": (THREE_SMILES, NOTE, {"paths": 1 << 18}),
    "Heston Asian": (heston(), asian(100), {"paths": 1 << 17}),
    "Bermudan max-call, five assets": (max_call_model(5), MAX_CALL, {"paths": 1 << 17}),
}


def side_by_side(run, **risk):
    """Seconds without the risk and with it, and the result."""
    runs = [(timed(run)[0], *timed(partial(run, **risk))) for _ in range(3)]
    alone, together, results = zip(*runs, strict=True)
    return min(alone), min(together), results[0]


def all_the_risk():
    rows = []
    for name, (model, contract, options) in RISKS.items():
        run = partial(price, model, contract, cache="off", **options)
        alone, together, result = side_by_side(run, sensitivities=True)
        rows.append(
            (name, result.technique["type"], len(result.sensitivities), alone, together, together / alone)
        )
    american = product("vanilla", "put", 40, exercise="american")
    alone, together, _ = side_by_side(partial(price, put_model(), american, cache="off"), greeks=FIVE_GREEKS)
    rows.append(("American put, default settings", "cv", 5, alone, together, together / alone))
    show("All the risk", ["case", "technique", "numbers", "price, s", "with risk, s", "ratio"], rows)


def cost_of_sensitivities(request):
    """The paths, the seconds without them and with them, and the result."""

    def run(paths, **risk):
        return quietpath.price(on_one_grid(request) | {"cache": "off", "paths": paths} | risk)

    paths = 1 << 10
    run(paths), run(paths, sensitivities=True)  # which compiles
    while (alone := timed(partial(run, paths))[0]) < LONG_ENOUGH:
        paths *= 4
    return paths, alone, *timed(partial(run, paths, sensitivities=True))


def every_entry(part=""):
    """Each model with each product of the support table, where the name has this part."""
    rows = []
    for name, (_, request) in ENTRIES.items():
        if part in name and not repeats_others(name):
            paths, alone, together, result = cost_of_sensitivities(request)
            methods = ", ".join(sorted({each.method for each in result.sensitivities.values()}))
            rows.append((name, result.technique["type"], methods, paths, alone, together / alone))
    rows.sort(key=lambda row: row[-1])
    show("All the sensitivities", ["entry", "technique", "by", "paths", "price, s", "ratio"], rows)
    ratios = np.array([row[-1] for row in rows])
    print(
        f"Median {np.median(ratios):.1f}; {np.sum(ratios > MOST_PRICES)} of {len(rows)} over {MOST_PRICES}."
    )


def note_delta(paths=1 << 16):
    """Against the first spot moved 1% each way, on the same plain paths."""
    held = NOTE | {"initial": [100, 100, 100]}

    def bumped(seed):
        up, down = (
            price(
                NOTE_MODEL | {"spot": [spot, 100, 100]}, held, technique="plain", paths=paths // 16, seed=seed
            )
            for spot in (101, 99)
        )
        return (up.price.value - down.price.value) / 2

    plain, rows = np.var([bumped(seed) for seed in range(400)], ddof=1) / 16, []
    for sampler in ("pseudo", "sobol"):
        runs = [
            price(NOTE_MODEL, NOTE, greeks=["delta"], sampler=sampler, paths=paths, seed=seed)
            for seed in range(8)
        ]
        rows.append((sampler, plain / np.mean([run.greeks.delta[0].std_error ** 2 for run in runs])))
    show("The note's delta", ["sampler", "variance ratio"], rows)


def some_greeks():
    rows = []
    for name, (case, greeks) in CASES.items():
        for technique in ("plain", "cv", "cmc", "auto"):
            run = partial(price, *case, technique=technique, paths=1 << 18, cache="off")
            times = [(timed(run)[0], timed(partial(run, greeks=greeks))[0]) for _ in range(4)]
            alone, together = map(min, zip(*times, strict=True))
            rows.append((name, technique, alone, together, together / alone))
    show("262,144 paths", ["case", "technique", "price, s", "with Greeks, s", "ratio"], rows)


def main():
    start()
    if sys.argv[1:2] == ["every"]:
        every_entry(*sys.argv[2:])
        return
    all_the_risk()
    note_delta()
    some_greeks()


if __name__ == "__main__":
    main()
