"""The race's cases as dal-python's scripts. Runs in its own environment.

Its generators take no seed, and it reports no error. So its errors come from differences between runs.
"""

import math
from itertools import permutations

import dal

from benchmarks.peers.measuring import (
    Runs,
    answer,
    at_equal_paths,
    timed,
    to_tolerance,
    unscrambled,
    vega_sums,
)

TODAY = dal.Date_(2026, 1, 1)
# Its dates are whole days of a 365-day year. So 364 days stand for the case's year, which makes weeks and
# quarters whole, and rates and variances are scaled to match.
DAYS_A_YEAR = 364
SCALE = 365 / DAYS_A_YEAR
NOTE_RAMP = 0.03  # in the performance: the widest whose bias is within the tolerance
BARRIER_RAMP = 1.0  # in the spot: about as wide as JAX's
BLOCKS = 8  # the runs cost 36 blocks in all
GENERATOR = "irn"  # the quicker of its two pseudo-random ones
PATIENCE = {"note": 25, "risk": 6}  # seconds; its risk is far from the quickest, so a rough time will do


def dates(maturity, count):
    return [TODAY.AddDays(round(DAYS_A_YEAR * maturity * date / count)) for date in range(1, count + 1)]


def value(product, model, paths, **settings):
    """Seconds and results, by its compiled evaluator and its quickest normals."""
    simulation = dal.MonteCarloSettings_(compiled=True, normal_precision="Fast", **settings)
    return timed(lambda: dal.MonteCarlo_ValueWithSettings(product, model, paths, simulation=simulation))


def note_script(case, order):
    terms, spots = case["product"], case["model"]["spot"]
    performances = ", ".join(f"FIX(EQ[A{asset}]) / {spots[asset]}" for asset in order)
    observation = f"""
        worst = MIN({performances})
        owed = owed + {terms["coupon"]}
        IF worst >= {terms["coupon_barrier"]} THEN note PAYS alive * owed owed = 0 END
        IF worst >= {terms["autocall"]} THEN note PAYS alive alive = 0 END
    """
    repayment = f"IF worst >= {terms['protection']} THEN note PAYS alive ELSE note PAYS alive * worst END"
    events = [observation] * terms["observations"]
    events[0] = "alive = 1 owed = 0" + events[0]
    events[-1] += repayment
    return dal.Product_New(dates(terms["maturity"], terms["observations"]), events)


def note_model(case, order):
    model = case["model"]
    correlation = [[1.0 if row == column else model["correlation"] for column in order] for row in order]
    return dal.CorrelatedBSModelData_New(
        [f"EQ[A{asset}]" for asset in order],
        [model["spot"][asset] for asset in order],
        [model["volatility"][asset] * math.sqrt(SCALE) for asset in order],
        [0.0 for _ in order],
        model["rate"] * SCALE,
        dal.DoubleMatrix_(correlation),
    )


def note_entry(case, description, name_numbers, **settings):
    orders = list(permutations(range(len(case["model"]["spot"]))))

    def run(paths, order):
        product, model = note_script(case, order), note_model(case, order)
        seconds, results = value(product, model, paths, method="sobol", use_bb=True, **settings)
        return seconds, name_numbers(results)

    return to_tolerance(description, unscrambled(run, orders), case, PATIENCE[case["name"]])


def note(case):
    yield note_entry(case, "Sobol points, Brownian bridge", lambda results: {"price": results["PV"]})


def note_risk(case):
    def name_numbers(results):
        assets = range(len(case["model"]["spot"]))
        deltas = {f"delta {asset}": results[f"d_spot:EQ[A{asset}]"] for asset in assets}
        vegas = {f"vega {asset}": results[f"d_vol:EQ[A{asset}]"] * math.sqrt(SCALE) for asset in assets}
        return deltas | vegas

    description = f"Sobol points, Brownian bridge, adjoint, ramps {NOTE_RAMP} wide"
    yield note_entry(case, description, name_numbers, enable_aad=True, smooth=NOTE_RAMP)


def in_blocks(product, model, block, name_numbers=lambda results: {"price": results["PV"]}, **settings):
    """Block k is k times the mean of the first k, less k - 1 times the mean of those before it."""
    blocks, seconds, before = [], [], {}
    for count in range(1, BLOCKS + 1):
        elapsed, results = value(product, model, count * block, method=GENERATOR, **settings)
        totals = {name: count * mean for name, mean in name_numbers(results).items()}
        blocks.append({name: total - before.get(name, 0) for name, total in totals.items()})
        seconds.append(elapsed / count)
        before = totals
    return Runs(block, min(seconds), blocks)


def local_model(case):
    model, surface = case["model"], case["model"]["surface"]
    by_spot = [
        [volatility * math.sqrt(SCALE) for volatility in column]
        for column in zip(*surface["volatilities"], strict=True)
    ]
    times = [time / SCALE for time in surface["times"]]
    grid = dal.LocalVolSurfaceData_New("grid", surface["strikes"], times, dal.DoubleMatrix_(by_spot))
    market = dal.BSModelData_New(model["spot"], by_spot[0][0], model["rate"] * SCALE, 0.0)
    step = case["product"]["maturity"] / case["steps"]  # a shade over its own, so that none is split
    return dal.BSLocalVolModelData_New("local", "EQ[A]", "USD", "W", market, grid, step)


def barrier_risk(case):
    terms, surface = case["product"], case["model"]["surface"]
    events = [f"IF spot() >= {terms['barrier']} THEN alive = 0 END "] * case["steps"]
    events[0] = "alive = 1 " + events[0]
    events[-1] += f"call PAYS alive * MAX(spot() - {terms['strike']}, 0)"
    product = dal.Product_New(dates(terms["maturity"], case["steps"]), events)

    def name_numbers(results):
        vegas = [
            [
                results[f"d_lvol:EQ[A]:{node}:{row}"] * math.sqrt(SCALE)
                for node in range(len(surface["strikes"]))
            ]
            for row in range(len(surface["times"]))
        ]
        return {"price": results["PV"], **vega_sums(vegas, case)}

    runs = in_blocks(product, local_model(case), 1 << 11, name_numbers, enable_aad=True, smooth=BARRIER_RAMP)
    yield at_equal_paths(f"{GENERATOR} draws, adjoint, a ramp {BARRIER_RAMP} wide", runs, case)


def black_scholes_steps(case):
    model, terms = case["model"], case["product"]
    events = ["total = total + spot() "] * case["steps"]
    events[-1] += f"call PAYS MAX(total / {case['steps']} - {terms['strike']}, 0)"
    product = dal.Product_New(dates(terms["maturity"], case["steps"]), events)
    volatility = model["volatility"] * math.sqrt(SCALE)
    market = dal.BSModelData_New(model["spot"], volatility, model["rate"] * SCALE, 0.0)
    yield at_equal_paths(f"{GENERATOR} draws", in_blocks(product, market, 1 << 14), case)


def local_volatility_steps(case):
    terms = case["product"]
    product = dal.Product_New(dates(terms["maturity"], 1), [f"call PAYS MAX(spot() - {terms['strike']}, 0)"])
    yield at_equal_paths(f"{GENERATOR} draws", in_blocks(product, local_model(case), 1 << 13), case)


if __name__ == "__main__":
    dal.EvaluationDate_Set(TODAY)
    answer(
        {
            "note": note,
            "risk": note_risk,
            "phoenix": "no run written",
            "phoenix_risk": "no run written",
            "barrier": barrier_risk,
            "black_scholes": black_scholes_steps,
            "local_volatility": local_volatility_steps,
            "heston": "has no Heston model",
        }
    )
