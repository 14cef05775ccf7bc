"""Tables 1, 3 and 4 of Vazquez-Abad and Dufresne (1998) beside ours, then conditional Monte Carlo.

As in the paper, prices are discounted and variances are not. It does not state its fixings; 100 fit.
"""

import math

import numpy as np

from benchmarks.common import compute_seconds, show, start
from quietpath import PriceRequest
from quietpath.numerics.philox import Stream
from quietpath.problem import resolve
from quietpath.techniques.importance.robbins_monro import variance_slopes
from tests.support import ASIAN_MODEL, ASIAN_PRICES, asian, path_variance, price

BEST_DRIFTS = {30: 0.25, 45: 0.4, 50: 0.5, 55: 0.6, 75: 0.8}
TABLE_1 = {
    "naive": [176.09, 121.70, 92.58, 66.28, 12.04],
    "D2": [49.04, 34.59, 23.76, 14.95, 1.07],
    "D1": [0.64, 0.42, 0.36, 0.33, 0.25],
    "D3": [0.48, 0.28, 0.25, 0.24, 0.23],
    "D4": [0.53, 0.207, 0.150, 0.095, 0.028],
}
TABLE_3 = {  # by drift: Var(D2), F2, Var(D4), F4
    0.2: (45.32, -175.5, 0.21, -2.08),
    0.3: (32.01, -93.4, 0.16, -1.13),
    0.4: (25.44, -38.7, 0.15, -0.28),
    0.5: (23.69, 3.89, 0.17, 0.25),
    0.6: (26.05, 45.44, 0.20, 0.34),
    0.7: (32.94, 94.88, 0.22, 0.36),
    0.8: (45.80, 168.82, 0.49, 6.29),
}
TABLE_4 = {"D1": [0.64, 0.36, 0.25], "D4": [0.53, 0.15, 0.03], "D5": [0.54, 0.18, 0.04]}


def run(name, strike, drift=None):
    drift = drift or BEST_DRIFTS[strike]
    technique = {
        "naive": "plain",
        "D1": {"type": "cv", "controls": ["geometric"]},
        "D2": {"type": "is", "drift": drift, "control": "none"},
        "D3": {"type": "is", "drift": 0.06, "control": "unweighted"},
        "D4": {"type": "is", "drift": drift, "control": "weighted"},
        "D5": {"type": "is", "drift": "adaptive"},
    }[name]
    return price(ASIAN_MODEL, asian(strike, 100), technique=technique, paths=400_000, cache="off")


def variance_table(title, table, strikes):
    def cell(name, strike, papers):
        result = run(name, strike)
        return f"{result.price.value:.3f}, {path_variance(result, 0.05):.3g} [{papers}]"

    rows = [
        [name, *(cell(name, *pair) for pair in zip(strikes, row, strict=True))] for name, row in table.items()
    ]
    show(
        f"{title}: price, variance [the paper's variance]", ["estimator", *(f"K={k}" for k in strikes)], rows
    )


def derivative_table():
    problem = resolve(PriceRequest.model_validate({"model": ASIAN_MODEL, "product": asian(50, 100)}))
    draws, money = problem.draws(Stream.PRICING, np.arange(100_000)), (problem.scale * math.exp(0.05)) ** 2
    rows = []
    for drift, papers in TABLE_3.items():
        below, here, above = (
            variance_slopes(problem, drift + step, draws, 1.07) for step in (-0.005, 0, 0.005)
        )
        variances = [path_variance(run(name, 50, drift), 0.05) for name in ("D2", "D4")]
        ours = variances[0], here.f2.mean() * money, variances[1], here.f4.mean() * money
        differences = [
            np.mean(vars(above)[n] - vars(below)[n]) / 0.01 * money for n in ("square_2", "square_4")
        ]
        rows.append([drift, *(f"{a:.3g} [{b}]" for a, b in zip(ours, papers, strict=True)), *differences])
    show(
        "Table 3 [the paper's]",
        ["u", "Var D2", "F2", "Var D4", "F4", "F2 by differences", "F4 by differences"],
        rows,
    )


def main():
    start()
    variance_table("Table 1", TABLE_1, BEST_DRIFTS)
    derivative_table()
    variance_table("Table 4", TABLE_4, (30, 50, 75))
    rows = []
    for strike, truth in ASIAN_PRICES[52].items():
        forms = [
            {"technique": {"type": "cmc", "controls": []}},
            {"technique": "cmc"},
            {"technique": "cmc", "sampler": "sobol"},
        ]
        results = [price(ASIAN_MODEL, asian(strike), paths=131_072, **form) for form in forms]
        ratios = [result.diagnostics["variance_reduction"] for result in results]
        rows.append(
            [strike, f"{truth:.5f}", f"{results[2].price.value:.5f}", *ratios, compute_seconds(results[2])]
        )
    show(
        "cmc, 52 fixings, 131,072 paths",
        ["K", "reference", "price", "ratio alone", "with controls", "and sobol", "seconds"],
        rows,
    )


if __name__ == "__main__":
    main()
