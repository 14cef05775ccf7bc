"""Quietpath against the quickest peers: JAX, Dr.Jit, dal-python and the Open Source Risk Engine (ORE).

    scripts/benchmark race [CASE ...] [--peers PEER ...]

The cases are note, script, risk, phoenix, phoenix_risk, barrier, black_scholes, local_volatility and heston.
The peers are jax, drjit, dal and ore. Dr.Jit needs the path of a recent LLVM's shared library in
DRJIT_LIBLLVM_PATH.

Times are CPU time on one core, with each path's state in double precision. Ours are whole calls with the
cache off, so they include training, the error bar and the check on bias. Compiling is left out for all.
`peers/measuring.py` says how a peer is timed.
"""

import argparse
import json
import math
import os
import statistics
import subprocess
import sys
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path

from benchmarks.common import show, start, timed
from benchmarks.corners import PHOENIX
from benchmarks.greeks import local, local_grid, up_and_out
from benchmarks.peers.measuring import Entry, Runs, tolerance_of, vega_sums
from benchmarks.phoenix import PHOENIX_PRICE, PHOENIX_RISK, three_local_grids
from tests.notes import NOTE, NOTE_MODEL, NOTE_PRICE, SCRIPTED_NOTE
from tests.support import ASIAN_MODEL, ASIAN_PRICES, HESTON_CALL, asian, heston, price, product

ROOT = Path(__file__).parents[1]
# The names of their modules and environments.
PEERS = {"JAX": "jax", "Dr.Jit": "drjit", "dal-python": "dal", "ORE": "ore"}
NO_LLVM = """\
Dr.Jit needs LLVM's shared library, and crashes with Debian's versions 14 and 15. Version 20 works.
Set DRJIT_LIBLLVM_PATH to that file. For example, conda-forge's package libllvm20 has lib/libLLVM.so.20.1.
Or leave Dr.Jit out, with --peers jax dal ore."""
ONE_THREAD = {
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false",
    "DAL_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
}
MOST_SEEDS = 9  # where a run stops depends on its seed, so we take the median time
FEWEST_BARRIER_SEEDS = 4  # its sums of vegas have no error bar but their scatter
PATIENCE = 5  # seconds, after which no further seed is begun
ALLOWED_ERRORS = 4  # standard errors: the race compares some fifty numbers, and few runs estimate each error
NO_TIME_LIMIT = 3600  # so that a run on a busy machine is not cut short
WEEKS = 52
THREE_GRIDS = three_local_grids()

# For spots of 1. Computed independently, by convolution on a grid, which also gives the price as 0.952067.
NOTE_RISK = {
    "delta 0": 0.08789, "delta 1": 0.15842, "delta 2": 0.22443,
    "vega 0": -0.21323, "vega 1": -0.34737, "vega 2": -0.45164,
}  # fmt: skip


@dataclass(frozen=True)
class Case:
    """It runs either to a `tolerance`, or on given `paths` of so many `steps`."""

    name: str
    title: str
    target: float  # the quickest peer's time over ours
    model: dict
    product: dict
    options: dict  # the rest of our request
    truth: dict = field(default_factory=dict)  # without it, a peer is compared with us
    tolerance: float = 0.0  # on the standard error and on the bias, each
    paths: int = 0
    steps: int = 0
    own_targets: dict = field(default_factory=dict)  # by peer, for any to which `target` does not apply
    own_tolerances: dict = field(default_factory=dict)  # likewise by kind of number, such as "vega"

    @property
    def plain(self):
        return self.options.get("technique") == "plain"

    def for_peers(self):
        """As JSON. A peer has one way to price the note, which races both our typed note and our script."""
        return json.dumps(vars(CASES["note"] if self.name == "script" else self))


def note_case(name, title, target, contract):
    tolerance = 1e-4
    return Case(
        name, title, target, NOTE_MODEL, contract, {"tolerance": tolerance}, {"price": NOTE_PRICE}, tolerance
    )


def risk_case():
    tolerance = 1e-3
    options = {"greek_tolerance": {"delta": tolerance, "vega": tolerance}}
    title = "The same, with all deltas and vegas to 0.001"
    return Case("risk", title, 8, NOTE_MODEL | {"spot": [1, 1, 1]}, NOTE, options, NOTE_RISK, tolerance)


def phoenix_case():
    tolerance = 0.02  # two basis points of the notional
    title = "The Phoenix on three smiles, to 0.02"
    options, truth = {"tolerance": tolerance}, {"price": PHOENIX_PRICE}
    return Case("phoenix", title, 10, THREE_GRIDS, PHOENIX, options, truth, tolerance)


def phoenix_risk_case():
    tolerances = {"delta": 0.005, "vega": 0.45}  # about 2% of the largest of each kind
    title = "The Phoenix's deltas and vegas, to 2%"
    options = {"greek_tolerance": tolerances}
    case = Case("phoenix_risk", title, 10, THREE_GRIDS, PHOENIX, options, PHOENIX_RISK, tolerances["delta"])
    return replace(case, own_tolerances=tolerances)


def barrier_case():
    paths, steps = 1 << 18, 3 * WEEKS
    options = {"paths": paths, "steps_per_year": WEEKS, "sensitivities": True}
    title = f"Local-volatility barrier with 1,800 vegas, {paths:,} paths"
    return Case(
        "barrier", title, 3, local(local_grid()), up_and_out(steps), options, paths=paths, steps=steps
    )


def steps_case(name, title, target, model, contract, true_price=None):
    paths = 1 << 20  # enough that a call's fixed costs do not show
    options = {"technique": "plain", "sampler": "pseudo", "paths": paths}
    if model["type"] != "black_scholes":  # which steps from fixing to fixing
        options["steps_per_year"] = WEEKS
    truth = {"price": true_price} if true_price else {}
    return Case(name, f"A plain step: {title}", target, model, contract, options, truth, 0.0, paths, WEEKS)


_CASES = [
    note_case("note", "The note, to 0.0001", 3, NOTE),
    note_case("script", "The same as a script", 3, SCRIPTED_NOTE),
    risk_case(),
    phoenix_case(),
    phoenix_risk_case(),
    barrier_case(),
    steps_case("black_scholes", "Black-Scholes Asian", 3, ASIAN_MODEL, asian(), ASIAN_PRICES[WEEKS][50]),
    steps_case("local_volatility", "local-volatility call", 2.5, local(local_grid()), product("vanilla")),
    replace(
        steps_case("heston", "Heston call", 2, heston(), product("vanilla"), HESTON_CALL),
        own_targets={"Dr.Jit": 1},
    ),
]
CASES = {case.name: case for case in _CASES}


def our_estimates(result, case):
    if "greek_tolerance" not in case.options:
        return {"price": result.price}
    return {
        f"{greek} {asset}": estimate
        for greek in ("delta", "vega")
        for asset, estimate in enumerate(getattr(result.greeks, greek))
    }


def our_numbers(result, case):
    """The values that the race compares, by name."""
    numbers = {name: estimate.value for name, estimate in our_estimates(result, case).items()}
    if case.name == "barrier":
        surface = case.model["surface"]
        vegas = [
            [
                result.sensitivities[f"model.surface.volatilities.{row}.{node}"].value
                for node in range(len(surface["strikes"]))
            ]
            for row in range(len(surface["times"]))
        ]
        numbers |= vega_sums(vegas, vars(case))
    return numbers


def our_entry(case):
    request = partial(price, case.model, case.product, cache="off", max_seconds=NO_TIME_LIMIT, **case.options)
    seconds, results = [], []
    fewest = FEWEST_BARRIER_SEEDS if case.name == "barrier" else 1
    while len(results) < fewest or (len(results) < MOST_SEEDS and sum(seconds) < PATIENCE):
        elapsed, result = timed(partial(request, seed=len(results)))
        seconds.append(elapsed)
        results.append(result)
    if case.tolerance and not all(result.converged for result in results):
        sys.exit(f"Quietpath did not reach the tolerance of the case {case.name}.")
    runs = Runs(results[0].paths, min(seconds), [our_numbers(result, case) for result in results])
    errors = runs.errors() if case.name == "barrier" else {}
    for name in our_estimates(results[0], case):  # error bars are steadier than the scatter of a few seeds
        each = [our_estimates(result, case)[name].std_error for result in results]
        errors[name] = math.hypot(*each) / len(results)
    settings = f"{results[0].technique['type']}, {results[0].sampler}"
    if case.tolerance:
        paths = statistics.median(result.paths for result in results)
        method = f"whole runs of {paths:,.0f} paths: the median of {len(results)}"
        return Entry(settings, method, statistics.median(seconds), runs.means(), errors)
    return Entry(settings, f"the quickest of {len(results)} whole runs", runs.seconds, runs.means(), errors)


@cache
def ask_peer(peer, question):
    """The peer's entries, or the reason why it has none."""
    python = ROOT / f".venv-{PEERS[peer]}" / "bin" / "python"
    if not python.exists():
        sys.exit(f"The environment of {peer} is missing; scripts/benchmark makes it.")
    command = [python, "-m", f"benchmarks.peers.{PEERS[peer]}_runs"]
    run = subprocess.run(
        command,
        input=question,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
        cwd=ROOT,
        env=os.environ | ONE_THREAD,
    )
    reply = json.loads(next(line for line in run.stdout.splitlines() if line.startswith("{")))
    return reply.get("cannot") or [Entry(**entry) for entry in reply["entries"]]


def run_case(case, peers):
    """Each pricer's entries, or the reason why it has none."""
    print(f"Running: {case.title}", file=sys.stderr)
    return {"Quietpath": [our_entry(case)]} | {peer: ask_peer(peer, case.for_peers()) for peer in peers}


def entries_of(results):
    for pricer, entries in results.items():
        if not isinstance(entries, str):
            yield from ((pricer, entry) for entry in entries)


def comparisons(case, entry, ours):
    """For each number: its name, what it should be, and whether it is that within the errors."""
    for name, value in entry.values.items():
        expected = case.truth.get(name, ours.values[name])
        error = math.hypot(entry.errors[name], 0 if case.truth else ours.errors[name])
        yield name, expected, abs(value - expected) <= ALLOWED_ERRORS * error + tolerance_of(name, vars(case))


def time_of(case, seconds):
    if case.plain:
        return f"{1e9 * seconds / (case.paths * case.steps):,.1f} ns"
    return f"{seconds:.3g} s"


def verdict(case, ratios):
    """Return the cells for the ratio, the target and whether that is met, from each peer's time over ours."""
    common = [ratio for peer, ratio in ratios.items() if peer not in case.own_targets]
    contests = [("", min(common), case.target)] if common else []
    contests += [(f"{peer} ", ratios[peer], own) for peer, own in case.own_targets.items() if peer in ratios]
    if not contests:
        return ["", f"{case.target:g}", "no peer"]
    return [
        "; ".join(f"{label}{ratio:.3g}" for label, ratio, _ in contests),
        "; ".join(f"{label}{target:g}" for label, _, target in contests),
        "yes" if all(ratio >= target for _, ratio, target in contests) else "no",
    ]


def race_row(case, results):
    [ours] = results["Quietpath"]
    quickest, differing = {}, set()
    for pricer, entry in entries_of(results):
        if entry.counts:
            quickest[pricer] = min(entry.seconds, quickest.get(pricer, math.inf))
            if not all(agrees for *_, agrees in comparisons(case, entry, ours)):
                differing.add(pricer)
    times = [time_of(case, quickest[name]) if name in quickest else results[name] for name in results]
    ratios = {peer: quickest[peer] / ours.seconds for peer in PEERS if peer in quickest}
    values = f"WRONG: {', '.join(sorted(differing))}" if differing else "agree"
    return [case.title, *times, *verdict(case, ratios), values]


def method_rows(case, results):
    for pricer, entry in entries_of(results):
        settings = entry.settings + ("" if entry.counts else " (not counted)")
        yield case.name, pricer, settings, time_of(case, entry.seconds), entry.method


def value_rows(case, results):
    [ours] = results["Quietpath"]
    for pricer, entry in entries_of(results):
        for name, expected, agrees in comparisons(case, entry, ours):
            value, error = f"{entry.values[name]:.6g}", f"{entry.errors[name]:.2g}"
            against = f"{expected:.6g}, {'true' if case.truth else 'ours'}"
            yield case.name, pricer, name, value, error, against, "yes" if agrees else "NO"


def chosen():
    """Return the cases and the peers that the command line asks for."""
    parser = argparse.ArgumentParser(
        usage="scripts/benchmark race [CASE ...] [--peers PEER ...]", allow_abbrev=False
    )
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--peers", nargs="+", default=list(PEERS.values()), choices=list(PEERS.values()))
    options = parser.parse_args()
    if unknown := [name for name in options.cases if name not in CASES]:
        sys.exit(f"There is no case {', '.join(unknown)}. The cases are {', '.join(CASES)}.")
    if "drjit" in options.peers and not Path(os.environ.get("DRJIT_LIBLLVM_PATH", "")).is_file():
        sys.exit(NO_LLVM)
    return [CASES[name] for name in options.cases], [peer for peer in PEERS if PEERS[peer] in options.peers]


def main():
    cases, peers = chosen()
    start()  # the peers inherit its one core
    races = [(case, run_case(case, peers)) for case in cases]
    show(
        "The values, each the mean of several runs",
        ["case", "pricer", "number", "value", "standard error", "against", "agrees"],
        [row for race in races for row in value_rows(*race)],
    )
    show(
        "The times",
        ["case", "pricer", "settings", "time", "found as"],
        [row for race in races for row in method_rows(*race)],
    )
    rows = [race_row(*race) for race in races]
    show(
        "The race", ["case", "Quietpath", *peers, "quickest peer over ours", "target", "met", "values"], rows
    )
    if any(row[-1] != "agree" for row in rows):
        sys.exit("Some values are wrong, so their times mean nothing.")


if __name__ == "__main__":
    main()
