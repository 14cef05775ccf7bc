"""Tables 1-6 of Juneja and Kalra (2009) beside ours, with their bases; then with the default bases."""

from benchmarks.common import compute_seconds, show, start
from benchmarks.memory import peak_megabytes
from tests.support import MAX_CALL, MAX_CALLS, PUTS, bermudan, max_call_model, price, put_model

MAX_CALL_CASES = [(assets, spot) for assets in (3, 5) for spot in (90, 100, 110)]
TABLES = {  # technique, basis, correlation; then the paper's variance ratios and upper bounds
    1: ("cv", "gaussian", None, [174.4, 166.5, 179.7, 94.9, 97.8, 92.9, 49.9, 43.8, 30.2],
        [4.502, 4.552, 4.561, 2.385, 2.432, 2.437, 0.386, 0.389, 0.401]),
    2: ("is", "gaussian", None, [5.4, 5.5, 5.4, 6.5, 7.0, 6.8, 16.5, 16.9, 17.5],
        [4.945, 5.027, 5.067, 2.662, 2.726, 2.777, 0.373, 0.386, 0.399]),
    3: ("cv", "hermite", 0.0, [24.8, 25.6, 27.3, 16.1, 15.9, 16.2],
        [12.102, 19.754, 28.831, 17.910, 27.853, 38.824]),
    4: ("is", "monomial", 0.0, [5.9, 5.9, 6.5, 4.8, 5.1, 5.7],
        [13.163, 21.430, 31.034, 19.427, 29.735, 40.984]),
    5: ("cv", "hermite", 0.5, [27.3, 30.8, 33.1, 18.8, 20.5, 21.9],
        [9.985, 16.242, 23.927, 13.520, 21.133, 29.924]),
    6: ("is", "monomial", 0.5, [7.4, 7.2, 7.5, 6.6, 6.7, 6.4],
        [10.771, 17.727, 26.229, 14.436, 22.788, 32.620]),
}  # fmt: skip


def estimate(value):
    return f"{value.value:.5f} ({value.std_error:.5f})"


def papers_table(number):
    """Rows of: case, result, the paper's ratio, the paper's upper bound."""
    technique, basis, correlation, ratios, bounds = TABLES[number]
    if correlation is None:
        cases = {f"S={spot}, N={dates}": (put_model(spot), bermudan(dates=dates)) for spot, dates in PUTS}
    else:
        cases = {
            f"d={d}, S={s}": (max_call_model(d, s, correlation=correlation), MAX_CALL)
            for d, s in MAX_CALL_CASES
        }
    options = {"technique": {"type": technique, "basis": basis}, "paths": 100_000, "cache": "off"}
    for (name, case), ratio, bound in zip(cases.items(), ratios, bounds, strict=True):
        yield name, price(*case, **options), ratio, bound


def main():
    start()
    for number, (technique, basis, correlation, *_) in TABLES.items():
        rows = []
        for name, result, ratio, bound in papers_table(number):
            ours, upper = result.diagnostics["variance_reduction"], result.upper_bound.value
            rows.append(
                (
                    name,
                    estimate(result.price),
                    ours,
                    ratio,
                    f"{ours / ratio:.0%}",
                    f"{upper:.3f}",
                    f"{bound:.3f}",
                    f"{upper / bound - 1:+.1%}",
                )
            )
        title = f"Table {number}: {technique}, {basis} basis"
        if correlation:
            title += f", correlation {correlation}"
        show(title, ["case", "price", "ratio", "paper", "of paper", "upper", "paper", "above paper"], rows)

    rows = []
    for ((spot, dates), truth), papers in zip(PUTS.items(), TABLES[2][3], strict=True):
        cv, tilted = (
            price(put_model(spot), bermudan(dates=dates), technique=t, paths=30_000, cache="off")
            for t in ("cv", "is")
        )
        ratios = cv.diagnostics["variance_reduction"], tilted.diagnostics["variance_reduction"]
        rows.append(
            (
                spot,
                dates,
                f"{truth:.5f}",
                estimate(cv.price),
                cv.diagnostics["duality_gap"],
                *ratios,
                ratios[1] / papers,
            )
        )
    show(
        "Puts, default bases",
        ["S", "N", "true", "price", "gap", "cv ratio", "is ratio", "times paper's"],
        rows,
    )

    rows = []
    for (assets, spot), published in MAX_CALLS.items():
        case = max_call_model(assets, spot), MAX_CALL
        cv = price(*case, technique="cv", paths=100_000, cache="exact")
        nested = price(*case, technique="cv", paths=20_000, cache="exact", upper_bound="nested")
        gaps = (f"{run.diagnostics['duality_gap'] / run.price.value:.3%}" for run in (cv, nested))
        rows.append(
            (
                assets,
                spot,
                published,
                estimate(cv.price),
                cv.diagnostics["variance_reduction"],
                *gaps,
                compute_seconds(cv),
                peak_megabytes(),
            )
        )
    show(
        "Max-calls, default basis",
        ["d", "S", "published", "price", "ratio", "gap", "nested gap", "seconds", "peak MB"],
        rows,
    )


if __name__ == "__main__":
    main()
