"""Tables 1-5 of Dickmann and Schweizer (2014) beside ours. Gains are measured, as variance x time."""

import quietpath
from benchmarks.common import show, start
from benchmarks.memory import peak_megabytes
from tests.support import MAX_CALL, MAX_CALLS, max_call_model, misjudged_volatility, price

COLUMNS = ("difference", "disagreement", "v1", "v2", "rho2 / rho1", "replications", "gain")
TABLE_1 = {
    0.005: (0.011, 0.022, 0.008, 4.023, 0.0066, 272, 62.5),
    0.01: (0.026, 0.043, 0.020, 8.016, 0.013, 176, 38.5),
    0.015: (0.043, 0.062, 0.037, 12.053, 0.019, 129, 27.0),
    0.02: (0.066, 0.081, 0.061, 16.066, 0.025, 103, 21.3),
}
TABLE_2 = [(0.052, "", 0.044, 19.536, 0.048, 97, 14.9)]
TABLE_4 = [(0.886, "", 2.292, 55.429, 0.14, 13, 3.6), (0.026, "", 0.037, 14.485, 0.016, 159, 32.3)]


def effort(result):
    """Variance x the time spent simulating."""
    return (result.price or result.difference).std_error ** 2 * result.seconds.simulate


def beside(found, papers):
    found = found | {"rho2 / rho1": found["rho2"] / found["rho1"]}
    return [f"{found[name]:.3g} [{paper}]" for name, paper in zip(COLUMNS, papers, strict=True)]


def misjudged_volatilities():
    rows = []
    for error, papers in TABLE_1.items():
        request = misjudged_volatility(error)
        nested, single = (
            quietpath.compare(request | {"paths": 300_000}),
            quietpath.compare(request | {"paths": 1_000_000, "replications": 1}),
        )
        found = nested.diagnostics | {"difference": nested.difference.value}
        rows.append([error, *beside(found, papers), effort(single) / effort(nested)])
    show("Table 1 [the paper's]", ["volatility error", *COLUMNS, "measured gain"], rows)


def mesh_tables(numbers, assets, sizes, papers_levels, papers_gains):
    case, largest = (max_call_model(assets, 90), MAX_CALL), sizes if isinstance(sizes, int) else sizes[-1]
    technique = {"type": "nested_cmc", "mesh_paths": sizes}
    options = {"max_seconds": 600, "upper_bound": "none"}
    nested = price(*case, technique=technique, paths=200_000, **options)
    runs = {
        "plain, on the mesh's policy": price(
            *case,
            technique="plain",
            policy={"type": "mesh", "training_paths": largest},
            paths=20_000,
            **options,
        ),
        "R = 1": price(*case, technique=technique | {"replications": 1}, paths=100_000, **options),
        "nested": nested,
    }
    levels = zip(nested.diagnostics["levels"], papers_levels, strict=True)
    rows = [[level["paths"], *beside(level, papers)] for level, papers in levels]
    show(
        f"Table {numbers[0]}: d={assets}, mesh {sizes} [the paper's, which has no martingale]",
        ["paths", *COLUMNS],
        rows,
    )
    plain = effort(next(iter(runs.values())))
    rows = [
        (
            name,
            f"{run.price.value:.4f} ({run.price.std_error:.4f})",
            run.seconds.simulate,
            plain / effort(run),
            gain,
        )
        for (name, run), gain in zip(runs.items(), papers_gains, strict=True)
    ]
    title = f"Table {numbers[1]}: published {MAX_CALLS[assets, 90]}; training {nested.seconds.train:.1f} s"
    title += f"; peak {peak_megabytes():.0f} MB"
    show(title, ["method", "price", "seconds", "gain at equal time", "paper"], rows)


def main():
    start()
    misjudged_volatilities()
    mesh_tables((2, 3), 3, 2500, TABLE_2, (1, 8.9, 117))
    mesh_tables((4, 5), 5, [100, 1000, 10_000], TABLE_4, (1, 3.9, 19.6))


if __name__ == "__main__":
    main()
