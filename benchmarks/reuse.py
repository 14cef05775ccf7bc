"""What reuse saves: one tick, a day of ticks, and an anchored database; and whether its intervals cover.

The arguments choose among the parts: tick, day, database and coverage.
"""

import math
import sys
from multiprocessing import Pool

import numpy as np

import quietpath
from benchmarks.common import compute_seconds, show, start, timed
from tests.notes import NOTE
from tests.smiles import local_volatility, ssvi_smile
from tests.support import LOOKBACK, MAX_CALL, asian, cir, heston, max_call_model, price, product
from tests.sweep.families import FAMILIES
from tests.sweep.nearby import is_repriced, moved, repricing_trial, scenario_trial
from tests.sweep.trials import coverage, verdicts

TICK = {"spot": 0.005, "volatility": 0.003, "rate": 0.0}
SURFACES = [ssvi_smile(level, -0.6, 1.0, (0.5, 1, 2, 3))["surface"] for level in (0.2, 0.25, 0.3)]
UP_AND_OUT = product("barrier", barrier=130, direction="up", knock="out", monitoring=252)
DOWN_AND_IN = product("barrier", "put", barrier=80, direction="down", knock="in", monitoring=252)
TRADES = {  # the model, the product and the tolerance
    "Heston Asian": (heston(), asian(100), 0.0005),
    "Daily up-and-out call, implied surface": (local_volatility(), UP_AND_OUT, 0.005),
    "Daily down-and-in put, implied surface": (local_volatility(), DOWN_AND_IN, 0.003),
    "The note, three implied surfaces": (
        local_volatility(SURFACES, [100] * 3, correlation=0.5),
        NOTE | {"initial": 100},
        0.0004,
    ),
    "Max-call, five assets": (max_call_model(5), MAX_CALL, 0.007),
    "Heston American put": (heston(), product("vanilla", "put", exercise="american"), 0.006),
    "Lookback, stochastic rate": (cir(), LOOKBACK, 0.0015),
}
TICKS, DAYS, TIMED_TICKS, DATABASES = 1000, 40, 8, 100
DAILY_SPOT, DAILY_VOLATILITY = 0.0125, 0.008  # deviations of a day's moves


def request_of(model, contract, tolerance):
    return {"model": model, "product": contract, "tolerance": tolerance}


def seconds(request):
    return timed(lambda: quietpath.price(request))


def tick():
    rows = []
    for name, trade in TRADES.items():
        request = request_of(*trade)
        later = moved(request, TICK)
        (off, _), (first, _) = seconds(request | {"cache": "off"}), seconds(request)
        (cold, _), (repriced, result) = seconds(later | {"cache": "off"}), seconds(later)
        rows.append(
            (
                name,
                trade[2],
                cold,
                repriced,
                cold / repriced,
                first / off,
                result.cache.status,
                1e3 * seconds(later)[0],
            )
        )
    header = [
        "trade",
        "tolerance",
        "cold, s",
        "repriced, s",
        "ratio",
        "first run / off",
        "cache",
        "repeat, ms",
    ]
    show("The spot moved by 0.5% and the volatility by 0.003", header, rows)


def walk(request, seed, ticks=TICKS):
    steps = np.random.default_rng(seed).standard_normal((2, ticks)).cumsum(axis=1) / math.sqrt(ticks)
    moves = zip(np.expm1(DAILY_SPOT * steps[0]).tolist(), (DAILY_VOLATILITY * steps[1]).tolist(), strict=True)
    return [
        moved(request | {"seed": seed}, {"spot": spot, "volatility": rise, "rate": 0.0})
        for spot, rise in moves
    ]


def _judged_day(seed):
    """A geometric Asian has a Fourier integral for its truth. Each day has a seed of its own."""
    request = request_of(heston(), asian(100, 12, average="geometric"), 0.0003)
    judged = []
    for each in walk(request, seed, ticks=25):
        result = quietpath.price(each).model_dump(exclude_none=True)
        outcome = {
            "family": "day",
            "number": seed,
            "result": result,
            "truth": FAMILIES["heston, asian"].truth(each),
        }
        judged += [(verdict, is_repriced(outcome)) for verdict in verdicts(outcome)]
    return judged


def day():
    ticks = walk(request_of(*TRADES["Heston Asian"]), seed=1)
    total, results = timed(lambda: [quietpath.price(each) for each in ticks])
    off = TICKS * np.mean([seconds(each | {"cache": "off"})[0] for each in ticks[:: TICKS // TIMED_TICKS]])
    cold_runs = sum(each.cache.status == "miss" for each in results)
    assert all(each.converged for each in results)
    header = ["with the cache, s", f"without, projected from {TIMED_TICKS} ticks", "ratio", "cold runs"]
    show(f"A day of {TICKS} ticks of the Heston Asian", header, [(total, off, off / total, cold_runs)])

    judged = [each for seed in range(DAYS) for each in _judged_day(seed)]
    repriced = [verdict for verdict, was_repriced in judged if was_repriced]
    row = len(judged), len(repriced), 100 * coverage(repriced), max(each.miss for each in repriced)
    show(
        f"{DAYS} independent days",
        ["ticks", "repriced", "of those, held, %", "worst miss, half-widths"],
        [row],
    )


def database():
    rows = []
    for volatility, tolerance in ((0.3, None), (0.31, 0.0005), (0.295, 0.0005)):
        result = price(cir(volatility), LOOKBACK, technique="sdmc", tolerance=tolerance)
        errors = result.price.std_error, result.diagnostics["anchor_error"]
        rows.append(
            (volatility, result.cache.status, f"{result.price.value:.5f}", *errors, compute_seconds(result))
        )
    show("The lookback by sdmc", ["volatility", "cache", "price", "error", "of the anchor", "seconds"], rows)

    truth = price(cir(0.31), LOOKBACK, tolerance=0.0005, seed=10**6, cache="off").price
    held = []
    for seed in range(DATABASES):
        options = {"technique": {"type": "sdmc", "database_size": 1 << 15}, "seed": seed}
        price(cir(0.3), LOOKBACK, tolerance=0.1, **options)
        low, high = price(cir(0.31), LOOKBACK, tolerance=0.005, **options).price.interval
        held.append(low <= truth.value <= high)
    print(f"By auto it is {truth.value:.5f} ({truth.std_error:.5f}) at 0.31.")
    print(f"At a tolerance of 0.005, {np.mean(held):.0%} of {DATABASES} databases' intervals held that.")


def _judged(task):
    kind, family, number = task
    if kind in ("repriced", "repriced, with Greeks"):
        outcome = repricing_trial(family, 519, number, kind != "repriced", max_seconds=2)
        return list(verdicts(outcome)) if is_repriced(outcome) else []
    outcome = scenario_trial(family, 519, number, 0.1 if kind == "small scenario" else 2.0, paths=4096)
    return list(verdicts(outcome)) if outcome else []


def coverages():
    counts, rows = {"repriced": 6, "repriced, with Greeks": 2, "small scenario": 5, "large scenario": 5}, []
    with Pool(2) as pool:
        for kind, count in counts.items():
            tasks = [(kind, family, number) for family in FAMILIES for number in range(count)]
            found = list(filter(None, pool.imap_unordered(_judged, tasks)))
            judged = [verdict for each in found for verdict in each]
            rows.append(
                (kind, len(found), len(judged), 100 * coverage(judged), max(each.miss for each in judged))
            )
    show("Random requests", ["kind", "requests", "intervals", "held, %", "worst miss, half-widths"], rows)


def main(parts):
    start(one_core="coverage" not in parts)
    known = {"tick": tick, "day": day, "database": database, "coverage": coverages}
    for part in parts or ["tick", "day", "database"]:
        known[part]()


if __name__ == "__main__":
    main(sys.argv[1:])
