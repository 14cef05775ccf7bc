"""Plain path-steps a second beside QuantLib and NumPy, and proof that numba's hot loops are vector code."""

import re
from functools import partial

import numpy as np

from benchmarks.common import show, start, timed
from benchmarks.peers import quantlib_runs
from quietpath.numerics.jit import KERNELS
from tests import quantlib
from tests.support import ASIAN_MODEL, asian, heston, price, product

VOLATILITY = ASIAN_MODEL["volatility"]
PACKED = re.compile(
    r"^\s+(v(?:fn?m\w+|add|sub|mul|div|max|min|sqrt)pd\s.*[yz]mm|f(?:mla|add|sub|mul)\S*\s.*\.2d)", re.M
)


def numpy_asian(paths, block=2048):
    generator, total, step = np.random.Generator(np.random.SFC64(0)), 0.0, 1 / 52
    walk = np.empty((52, block))
    for _ in range(paths // block):
        generator.standard_normal(out=walk)
        walk *= VOLATILITY * step**0.5
        walk += (0.05 - VOLATILITY**2 / 2) * step
        for date in range(1, 52):
            walk[date] += walk[date - 1]
        total += np.maximum(50 * np.exp(walk, out=walk).mean(axis=0) - 50, 0).sum()
    return np.exp(-0.05) * total / paths


def step_times(runs, steps):
    """Nanoseconds a path-step, by pricer. The rounds interleave, so a noisy neighbour hits all alike."""
    times = {name: [] for name in runs}
    for _ in range(5):
        for name, (paths, run) in runs.items():
            times[name].append(timed(partial(run, paths))[0] / paths / steps * 1e9)
    return {name: min(each) for name, each in times.items()}


def plain_run(peer, **settings):
    return lambda paths: quantlib.value(
        peer.instrument, peer.engine("pseudorandom", requiredSamples=paths, seed=1, **settings)
    )


def heston_step_times():
    peer = plain_run(quantlib_runs.heston_call(), timeSteps=50)

    def ours(paths):
        return price(heston(), product("vanilla"), technique="plain", steps_per_year=50, paths=paths)

    return step_times({"Quietpath": (1 << 18, ours), "QuantLib": (1 << 14, peer)}, 50)


def asian_step_times():
    peer = plain_run(quantlib_runs.asian(), brownianBridge=False)
    runs = {
        "Quietpath": (1 << 20, lambda paths: price(ASIAN_MODEL, asian(), technique="plain", paths=paths)),
        "blocked NumPy": (1 << 18, numpy_asian),
        "QuantLib": (1 << 15, peer),
    }
    return step_times(runs, 52)


def main():
    start()
    for title, times in (
        ("Asian call, 52 fixings", asian_step_times()),
        ("Heston call, 50 steps", heston_step_times()),
    ):
        rows = [(name, each, each / times["Quietpath"]) for name, each in times.items()]
        show(f"Plain {title}", ["pricer", "ns a path-step", "times ours"], rows)
    rows = []
    for kernel in KERNELS:
        fresh = kernel.compile(cache=False)
        rows.append((kernel.name, len(PACKED.findall(fresh.inspect_asm(fresh.signatures[0])))))
    show("Packed floating-point instructions", ["kernel", "count"], rows)


if __name__ == "__main__":
    main()
