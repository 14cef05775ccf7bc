"""The race's plain steps as Dr.Jit kernels on its LLVM backend. They run in Dr.Jit's own environment.

Each case is one symbolic loop over the steps, which Dr.Jit compiles to vector code with the state in
registers. The state is in double precision. The draws are quickest in single precision, so both are timed.
"""

import bisect
import math
from functools import partial

import drjit as dr
from drjit.llvm import Float32, Float64, UInt32

from benchmarks.peers.drjit_draws import generator, normals
from benchmarks.peers.drjit_phoenix import phoenix_run
from benchmarks.peers.measuring import answer, at_equal_paths, repeat, timed
from benchmarks.peers.phoenix_scheme import phoenix_entries

SEEDS, PATHS_A_SEED = 8, 1 << 18  # long runs, since each traces its loop again, for about a millisecond
PRECISIONS = {"single": Float32, "double": Float64}  # of the draws
TABLE_NODES = 256  # as JAX has
INTERLEAVED = 4  # paths to a vector lane: with one the pipelines wait, and eight are no quicker


def plain_steps(scheme, case, start, advance, underlying):
    """Yield an entry for each precision of the draws, for a call on `underlying(*state)`.

    A state is a tuple of numbers. `advance(step, random, precision, *state)` returns the next one.
    """
    terms = case["product"]
    discount = math.exp(-case["model"]["rate"] * terms["maturity"])

    def price(paths, seed, precision):
        def advance_all(step, randoms, states):
            pairs = zip(randoms, states, strict=True)
            return step + 1, randoms, [advance(step, random, precision, *state) for random, state in pairs]

        lanes = paths // INTERLEAVED
        randoms = [generator(lanes, seed * paths + part * lanes) for part in range(INTERLEAVED)]
        states = [tuple(dr.full(Float64, value, lanes) for value in start) for _ in randoms]
        *_, states = dr.while_loop(
            (UInt32(0), randoms, states), lambda step, *_: step < case["steps"], advance_all, mode="symbolic"
        )
        payoffs = sum(dr.maximum(underlying(*state) - terms["strike"], 0) for state in states)
        return {"price": discount * dr.sum(payoffs)[0] / paths}  # reading the sum waits for the kernel

    for name, precision in PRECISIONS.items():

        def run(paths, seed, precision=precision):
            return timed(price, paths, seed, precision)

        run(PATHS_A_SEED, 0)  # which compiles it
        settings = f"{scheme}, PCG32 draws in {name} precision, {INTERLEAVED} paths to a lane"
        yield at_equal_paths(settings, repeat(run, PATHS_A_SEED, SEEDS), case)


def black_scholes_steps(case):
    model, years = case["model"], case["product"]["maturity"] / case["steps"]
    drift = (model["rate"] - model["volatility"] ** 2 / 2) * years
    deviation = model["volatility"] * math.sqrt(years)

    def advance(step, random, precision, spot, total):
        spot = spot * dr.exp(dr.fma(deviation, normals(random, precision), drift))
        return spot, total + spot

    return plain_steps(
        "exact steps", case, (model["spot"], 0), advance, lambda _, total: total / case["steps"]
    )


def interpolated(point, nodes, values):
    """Return the linear interpolation, which is flat outside the nodes."""
    left = min(max(bisect.bisect(nodes, point) - 1, 0), len(nodes) - 2)
    share = min(max((point - nodes[left]) / (nodes[left + 1] - nodes[left]), 0), 1)
    return values[left] + share * (values[left + 1] - values[left])


def local_volatility_steps(case):
    """Take log-Euler steps that read a table for each step, on an even grid in the log of the spot."""
    model, years = case["model"], case["product"]["maturity"] / case["steps"]
    times, strikes, grid = (model["surface"][name] for name in ("times", "strikes", "volatilities"))
    lowest, spacing = math.log(strikes[0]), math.log(strikes[-1] / strikes[0]) / (TABLE_NODES - 1)
    spots = [math.exp(lowest + node * spacing) for node in range(TABLE_NODES)]
    deviations = []
    for step in range(case["steps"]):
        smile = [interpolated((step + 0.5) * years, times, column) for column in zip(*grid, strict=True)]
        deviations += [math.sqrt(years) * interpolated(spot, strikes, smile) for spot in spots]
    table = Float64(deviations)

    def advance(step, random, precision, log_spot):
        position = dr.clip(dr.fma(log_spot, 1 / spacing, -lowest / spacing), 0, TABLE_NODES - 1 - 1e-9)
        node = UInt32(position)
        left, right = (dr.gather(Float64, table, step * TABLE_NODES + node + side) for side in (0, 1))
        deviation = dr.fma(position - Float64(node), right - left, left)
        shock = dr.fma(deviation, -0.5, normals(random, precision))
        return (dr.fma(deviation, shock, log_spot + model["rate"] * years),)

    return plain_steps("log-Euler on tables", case, (math.log(model["spot"]),), advance, dr.exp)


def heston_steps(case):
    """Take the quadratic-exponential steps of Andersen (2008), without the martingale correction."""
    model, years = case["model"], case["product"]["maturity"] / case["steps"]
    kappa, theta, xi, rho = (model[name] for name in ("kappa", "theta", "xi", "rho"))
    critical_psi = 1.5  # his choice
    decay = math.exp(-kappa * years)
    spread_rate = xi**2 * (1 - decay) / kappa
    k0 = (model["rate"] - rho * kappa * theta / xi) * years
    k1, k2 = (years / 2 * (kappa * rho / xi - 0.5) + sign * rho / xi for sign in (-1, 1))
    k3 = years / 2 * (1 - rho**2)

    def advance(step, random, precision, log_spot, variance):
        mean = dr.fma(variance, decay, theta * (1 - decay))
        spread = dr.fma(variance, spread_rate * decay, spread_rate * theta * (1 - decay) / 2)
        uniform = random.next_float(precision) + dr.epsilon(precision)  # which is then neither 0 nor 1
        normal = Float64(math.sqrt(2) * dr.erfinv(dr.fma(uniform, 2, -1)))

        # His a (b + Z)^2 is (sqrt(a b^2) + sqrt(a) Z)^2, where a = mean - a b^2. That needs no division.
        a_b_squared = dr.sqrt(dr.maximum(dr.fma(spread, -0.5, mean * mean), 0))
        root = dr.fma(dr.sqrt(dr.maximum(mean - a_b_squared, 0)), normal, dr.sqrt(a_b_squared))
        over_beta = (spread / mean + mean) / 2  # 1 / beta, which is mean / (1 - p)
        exponential = over_beta * dr.log(dr.maximum(mean / (over_beta * Float64(1 - uniform)), 1))
        following = dr.select(spread <= critical_psi * mean * mean, root * root, exponential)

        drifted = dr.fma(k2, following, dr.fma(k1, variance, log_spot + k0))
        return dr.fma(dr.sqrt(k3 * (variance + following)), normals(random, precision), drifted), following

    start = math.log(model["spot"]), model["v0"]
    return plain_steps("quadratic-exponential", case, start, advance, lambda log_spot, _: dr.exp(log_spot))


if __name__ == "__main__":
    dr.set_thread_count(1)
    answer(
        dict.fromkeys(("note", "risk", "barrier"), "no kernel written")
        | {
            "phoenix": partial(phoenix_entries, phoenix_run),
            "phoenix_risk": partial(phoenix_entries, phoenix_run),
            "black_scholes": black_scholes_steps,
            "local_volatility": local_volatility_steps,
            "heston": heston_steps,
        }
    )
