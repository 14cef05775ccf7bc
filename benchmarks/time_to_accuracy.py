"""CPU time to a standard error, beside QuantLib and FinancePy, on one core. Run it with scripts/benchmark.

The peers' times are projected from a shorter run by its variance. Ours are run in full.
"""

import json
import subprocess
import sys
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from benchmarks.common import show, start, timed
from benchmarks.peers import quantlib_runs
from benchmarks.peers.quantlib_runs import Peer, Run
from benchmarks.throughput import asian_step_times
from tests.support import (
    ASIAN_MODEL,
    ASIAN_PRICES,
    HESTON_CALL,
    MAX_CALL,
    PUTS,
    asian,
    bermudan,
    heston,
    max_call_model,
    price,
    product,
    put_model,
)

ROOT = Path(__file__).parents[1]


@dataclass(frozen=True)
class Case:
    name: str
    model: dict
    product: dict
    error: float
    truth: float
    quantlib: Peer
    financepy: str | None
    target: int  # QuantLib's time over ours, cold

    def ours(self, cache, error=None, repeats=3, **options):
        return timed(
            partial(price, self.model, self.product, tolerance=error or self.error, cache=cache, **options),
            repeats,
        )


def cases():
    return [
        Case(
            "Asian call",
            ASIAN_MODEL,
            asian(),
            1e-4,
            ASIAN_PRICES[52][50],
            quantlib_runs.asian(),
            "asian",
            20_000,
        ),
        Case(
            "Bermudan put",
            put_model(),
            bermudan(),
            1e-3,
            PUTS[36, 50],
            quantlib_runs.put(),
            "put",
            1_000,
        ),
        # The middle of Becker, Cheridito and Jentzen's interval, 26.138 to 26.174.
        Case(
            "max-call on five",
            max_call_model(5),
            MAX_CALL,
            1e-2,
            26.156,
            quantlib_runs.max_call(),
            None,
            100,
        ),
        Case(
            "Heston call",
            heston(),
            product("vanilla"),
            1e-3,
            HESTON_CALL,
            quantlib_runs.heston_call(),
            "heston",
            2_000,
        ),
    ]


def financepy():
    python = ROOT / ".venv-financepy" / "bin" / "python"
    if not python.exists():
        sys.exit("FinancePy's environment is missing; scripts/benchmark makes it.")
    run = subprocess.run(
        [python, ROOT / "benchmarks/peers/financepy_runs.py"], capture_output=True, text=True, check=True
    )
    return json.loads(run.stdout.splitlines()[-1])


def plot(curves, file):
    from matplotlib import pyplot

    figure, panels = pyplot.subplots(1, len(curves), figsize=(12, 3.3), layout="constrained")
    for panel, (case, peers) in zip(panels, curves, strict=True):
        runs = [case.ours("off", case.error * factor, repeats=1) for factor in (10, 3, 1, 0.3)]
        panel.loglog(
            *zip(*((seconds, run.price.std_error) for seconds, run in runs), strict=True),
            "o-",
            color="#0b6b68",
            label="Quietpath, cold",
        )
        for (name, run), colour in zip(peers.items(), ("#b3562a", "#6b6bb0"), strict=False):
            errors = [run.error * (0.3 * case.error / run.error) ** (step / 20) for step in range(21)]
            panel.loglog(
                [run.seconds_to(error) for error in errors],
                errors,
                "--",
                color=colour,
                label=f"{name}, projected",
            )
        panel.set(title=case.name, xlabel="CPU seconds")
        panel.tick_params(which="minor", labelleft=False)
        panel.grid(alpha=0.25)
    panels[0].set_ylabel("standard error")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(file, dpi=110)


def main():
    start()
    other, ratios, distances, curves = financepy(), [], [], []
    for case in cases():
        peers = {"QuantLib": case.quantlib.monte_carlo()}
        if case.financepy:
            peers["FinancePy"] = Run(**other[case.financepy])
        cold, result = case.ours("off")
        # By name, since a repeat of `auto` would not simulate at all.
        warm, _ = case.ours("exact", repeats=4, technique=result.technique, sampler=result.sampler)
        theirs = [run.seconds_to(case.error) for run in peers.values()]
        beside_financepy = [theirs[1], theirs[1] / cold] if case.financepy else ["", ""]
        ratios.append(
            [
                case.name,
                case.error,
                1000 * cold,
                1000 * warm,
                theirs[0],
                theirs[0] / cold,
                f"{case.target:,}",
                "yes" if theirs[0] / cold >= case.target else "no",
                theirs[0] / warm,
                *beside_financepy,
            ]
        )
        distances.append(
            [
                case.name,
                f"Quietpath: {result.technique['type']}, {result.sampler}",
                cold,
                result.price.value - case.truth,
                result.price.std_error,
            ]
        )
        distances += [
            ["", name, run.setup + run.seconds, run.value - case.truth, run.error]
            for name, run in peers.items()
        ]
        without_errors = {"Sobol points": case.quantlib.sobol()} | case.quantlib.deterministic()
        for name, (seconds, value) in without_errors.items():
            distances.append(["", f"QuantLib, {name}", seconds, value - case.truth, ""])
        curves.append((case, peers))
    header = [
        "case",
        "error",
        "cold, ms",
        "warm, ms",
        "QuantLib, s",
        "cold ratio",
        "target",
        "met",
        "warm ratio",
        "FinancePy, s",
        "cold ratio",
    ]
    show("Time to the standard error", header, ratios)
    show(
        "The runs behind it",
        ["case", "pricer", "seconds", "less the true value", "standard error"],
        distances,
    )
    steps = asian_step_times() | {"FinancePy": other["step"]}
    rows = [(name, each, each / steps["Quietpath"]) for name, each in steps.items()]
    show("Plain path-steps (targets: QuantLib 50, FinancePy 6)", ["pricer", "ns a step", "times ours"], rows)
    if len(sys.argv) > 1:
        plot(curves, sys.argv[1])


if __name__ == "__main__":
    main()
