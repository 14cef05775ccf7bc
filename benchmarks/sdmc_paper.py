"""Tables 1-4 of Zhao, Borogovac and Vakili (2007) beside ours; and a warm database against plain paths."""

import numpy as np

from benchmarks.common import compute_seconds, show, start
from quietpath.techniques.sdmc.database import halvings
from tests.support import LOOKBACK, cir, price

ESTIMATORS = ("ucv", "dbc", "strat", "strat_cv", "auto")
TABLE_1 = {0.1: (5, 33, 247), 1: (np.inf, 640, np.inf), 2: (160, 1176, 101_950), 5: (3, 300, 1558)}
TABLES = {  # volatility and output; the paper's ratios; those of an independent NumPy program
    "Table 2: price at 0.3": (
        0.3,
        "price",
        (6.98, np.inf, 55.33, 3450, None),
        (6.7, np.inf, 61, 4400, np.inf),
    ),
    "Table 3: price at 0.4": (0.4, "price", (5.55, 560.46, 57.95, 1180, None), (5.6, 500, 62, 1100, 2100)),
    "Table 4: vega at 0.3": (0.3, "vega", (4.70, 74.98, 46.48, 152.24, None), (4.1, 51, 48, 150, 175)),
}
SIZE, SAMPLES, SEEDS = 100_000, 100, 40


def power_ratios(power, strata=10):
    """For f(x) = x^power, with Neyman allocation. The paper does not say how many strata it used."""
    x = (np.arange(SIZE) + 0.5) / SIZE

    def deviation(part, controlled):
        y = part**power
        return np.std(y - np.polyval(np.polyfit(part, y, 1), part) if controlled else y)

    def ratio(parts, controlled):
        scatter = sum(part.size / SIZE * deviation(part, controlled) for part in parts)
        return np.var(x**power) / scatter**2 if scatter > 1e-12 else np.inf

    parts = np.split(x, np.sort(halvings(x**power, strata - 1)))
    return ratio([x], True), ratio(parts, False), ratio(parts, True)


def sampling_variance(estimator, volatility, output, seed):
    """Of 100 samples, within the database, and without its own error."""
    technique = {"type": "sdmc", "estimator": estimator, "database_size": SIZE}
    technique |= {"strata": 10} if estimator in ("strat", "strat_cv", "auto") else {}
    options = {"technique": technique, "paths": SAMPLES, "seed": seed}
    if output == "price":
        return price(cir(volatility), LOOKBACK, **options).diagnostics["sampling_error"] ** 2
    return price(cir(volatility), LOOKBACK, greeks=[output], **options).greeks.vega.std_error ** 2


def main():
    start()
    rows = [
        [a, *(f"{ours:,.0f} [{paper}]" for ours, paper in zip(power_ratios(a), papers, strict=True))]
        for a, papers in TABLE_1.items()
    ]
    show("Table 1: variance ratios for x^a [the paper's]", ["a", "control", "strata", "both"], rows)

    variances = {(title, estimator): [] for title in TABLES for estimator in ESTIMATORS}
    for seed in range(SEEDS):
        for title, estimator in variances:  # the first builds the seed's database, at 0.3
            variances[title, estimator].append(sampling_variance(estimator, *TABLES[title][:2], seed))
    for title, (volatility, output, papers, reproduced) in TABLES.items():
        plain = price(cir(volatility), LOOKBACK, technique="plain", paths=400_000, greeks=["vega"])
        one_path = (plain.price if output == "price" else plain.greeks.vega).std_error ** 2 * plain.paths
        rows = []
        for estimator, paper, target in zip(ESTIMATORS, papers, reproduced, strict=True):
            variance = np.mean(variances[title, estimator]) - (output == "vega") * one_path / SIZE
            ratio = one_path / SAMPLES / variance if variance > 1e-15 else np.inf
            rows.append(
                (estimator, ratio, paper or "", target, f"{ratio / target:.0%}" if target < np.inf else "")
            )
        show(
            f"{title}, {SAMPLES} samples, mean of {SEEDS} databases",
            ["estimator", "ratio", "paper", "reproduced", "of that"],
            rows,
        )

    technique = {"type": "sdmc", "database_size": 4_000_000}
    cold = price(cir(), LOOKBACK, technique=technique, tolerance=0.01)
    runs = {"sdmc, building at 0.3": cold} | {
        name: min(
            (price(cir(0.31), LOOKBACK, technique=each, tolerance=0.01) for _ in range(3)),
            key=compute_seconds,
        )
        for name, each in (("sdmc, warm", technique), ("plain", "plain"))
    }
    rows = [
        (
            name,
            run.price.std_error,
            compute_seconds(run),
            compute_seconds(runs["plain"]) / compute_seconds(run),
        )
        for name, run in runs.items()
    ]
    show(
        "The lookback at 0.31, to an error of 0.01",
        ["run", "error", "seconds", "times faster than plain"],
        rows,
    )


if __name__ == "__main__":
    main()
