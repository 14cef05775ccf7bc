"""A worst-of autocallable: what each technique gains on it, and what writing a contract as a script costs."""

import numpy as np

from benchmarks.common import compute_seconds, show, start
from benchmarks.throughput import step_times
from tests.notes import NOTE, NOTE_MODEL, SCRIPTED_NOTE, script
from tests.support import ASIAN_MODEL, asian, price

PATHS = 1 << 17
SEEDS = range(8)  # a Sobol error rests on 32 scrambles, so one run's ratio is good to a quarter
FIXINGS = 52
CHOICES = [
    ("plain", "pseudo"),
    ("plain", "sobol"),
    ("is", "pseudo"),
    ("cmc", "pseudo"),
    ("cv", "pseudo"),
    ("auto", None),
]


def ratios():
    rows, plain = [], None
    for name, contract in {"typed": NOTE, "script": SCRIPTED_NOTE}.items():
        for technique, sampler in CHOICES:
            options = {"technique": technique, "sampler": sampler, "paths": PATHS, "cache": "off"}
            runs = [price(NOTE_MODEL, contract, seed=seed, **options) for seed in SEEDS]
            variance = np.mean([run.price.std_error**2 for run in runs])
            plain = plain or variance
            rows.append(
                (
                    name,
                    f"{technique} ({runs[0].technique['type']}, {runs[0].sampler})",
                    f"{np.mean([run.price.value for run in runs]):.6f}",
                    plain / variance,
                    1e3 * min(run.seconds.train for run in runs),
                    1e9 * min(run.seconds.simulate for run in runs) / PATHS,
                )
            )
    show(
        "The note", ["contract", "technique", "price", "variance ratio", "ms of training", "ns a path"], rows
    )
    seconds = min(
        compute_seconds(price(NOTE_MODEL, NOTE, tolerance=1e-4, seed=seed, cache="off")) for seed in range(3)
    )
    print(f"auto reaches 0.0001 in {seconds:.2f} s.")


def costs():
    def plain(model, contract):
        return 1 << 20, lambda paths: price(model, contract, technique="plain", paths=paths)

    scripted_asian = script((FIXINGS, "total += S"), (1, f"pay(max(total / {FIXINGS} - 50, 0))"), total=0)
    pairs = {"note": (NOTE_MODEL, NOTE, SCRIPTED_NOTE), "Asian": (ASIAN_MODEL, asian(), scripted_asian)}
    rows = []
    for name, (model, typed, scripted) in pairs.items():
        times = step_times({"typed": plain(model, typed), "script": plain(model, scripted)}, 1)
        rows.append((name, times["typed"], times["script"], times["script"] / times["typed"]))
    show("Plain paths", ["contract", "typed, ns", "script, ns", "ratio"], rows)


def main():
    start()
    costs()
    ratios()


if __name__ == "__main__":
    main()
