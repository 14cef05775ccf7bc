"""The race's cases as jitted JAX kernels in double precision. Runs in JAX's own environment.

Paths go in blocks that stay in the cache, with the path as the last axis so that XLA makes vector code.
The payoffs are the plain ones. Risk is by reverse mode, with each trigger smoothed to a ramp.
"""

import math
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.stats import qmc

from benchmarks.peers.interpolation import interpolation_weights
from benchmarks.peers.jax_common import BLOCK, BLOCK_BITS, ramp, timed_run
from benchmarks.peers.jax_draws import (
    GENERATORS,
    inverse_normal,
    splitmix_normals,
    splitmix_uniforms,
    vector_log,
)
from benchmarks.peers.jax_phoenix import phoenix_run
from benchmarks.peers.measuring import answer, at_equal_paths, repeat, to_tolerance, vega_sums
from benchmarks.peers.phoenix_scheme import phoenix_entries

SCRAMBLES = {"note": 48, "risk": 12}  # they give an error to a tenth and to a fifth of itself
PATIENCE = 25  # seconds; more than the other peers get, since it is the quickest and sets the ratio
SEEDS, PATHS_A_SEED = 16, 1 << 14  # short runs, so that some of them meet no noise
SOBOL_BITS = 30  # SciPy's default
NOTE_RAMP = 0.04  # in the log of the performance: the widest whose bias is within the tolerance
BARRIER_RAMP = 0.01  # in the log of the spot: a third of a week's deviation
TABLE_NODES = 256  # four to a node of the local grid, so that resampling it changes little


def sobol_digits(directions, index):
    """The XOR of the direction numbers that the bits of the index pick. It is linear in those bits."""
    digits = jnp.uint32(0)
    for bit in range(SOBOL_BITS):
        digits ^= jnp.where((index >> bit) & 1, directions[:, bit, None], 0)
    return digits


def mean_of_blocks(block_mean, first, count):
    """The mean of `block_mean(block)` over `count` blocks, for any tree of numbers."""
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(block_mean, first))
    totals = lax.fori_loop(
        first, first + count, lambda block, sums: jax.tree.map(jnp.add, sums, block_mean(block)), zeros
    )
    return jax.tree.map(lambda total: total / count, totals)


def pseudo_random(block_mean):
    """A kernel in which each seed has its own blocks."""
    return jax.jit(lambda blocks, seed: mean_of_blocks(block_mean, seed * blocks, blocks))


def recomputed(step):
    """Working a step out again on the way back is quicker than storing all of its parts."""
    return jax.checkpoint(step, prevent_cse=False)


# The note


def note_value(spots, volatilities, motions, case, width):
    """The mean over a block. `motions` are the Brownian motions by date, asset and path."""
    terms, rate = case["product"], case["model"]["rate"]
    log_moves = jnp.log(spots / np.array(case["model"]["spot"]))
    times = observation_times(terms)
    discounts = np.exp(-rate * times)
    log_forwards = log_moves + (rate - volatilities**2 / 2) * times[:, None]
    log_performances = log_forwards[:, :, None] + volatilities[:, None] * motions
    worsts = reduce(jnp.minimum, jnp.unstack(log_performances, axis=1))

    @recomputed
    def observe(state, inputs):
        alive, owed, value = state
        worst, discount = inputs
        pays = ramp(worst - math.log(terms["coupon_barrier"]), width)
        called = ramp(worst - math.log(terms["autocall"]), width)
        owed += terms["coupon"]
        value += alive * discount * (pays * owed + called)
        return (alive * (1 - called), owed * (1 - pays), value), None

    start = jnp.ones(BLOCK), jnp.zeros(BLOCK), jnp.zeros(BLOCK)
    (alive, _, value), _ = lax.scan(observe, start, (worsts, discounts))
    protected = ramp(worsts[-1] - math.log(terms["protection"]), width)
    repaid = protected + (1 - protected) * jnp.exp(worsts[-1])
    return jnp.mean(value + alive * discounts[-1] * repaid)


def observation_times(terms):
    return terms["maturity"] * np.arange(1, terms["observations"] + 1) / terms["observations"]


def brownian_bridge(case):
    """The matrix from independent normals to all the motions. It does better than principal components.

    The first normals go to the last date, then to the middle one and so on; and to the most volatile asset.
    """
    times, volatilities = observation_times(case["product"]), np.array(case["model"]["volatility"])
    correlation = np.full((volatilities.size, volatilities.size), case["model"]["correlation"])
    np.fill_diagonal(correlation, 1)
    dates, gaps = [times.size - 1], [(-1, times.size - 1)]
    while gaps:
        left, right = gaps.pop(0)
        if right - left > 1:
            middle = (left + right) // 2
            dates.append(middle)
            gaps += [(left, middle), (middle, right)]
    in_time = ordered_root(np.minimum.outer(times, times), dates)
    return np.kron(in_time, ordered_root(correlation, np.argsort(-volatilities)))


def ordered_root(covariance, order):
    """Cholesky's factor, when the variables are drawn in the given order."""
    root = np.empty_like(covariance)
    root[order] = np.linalg.cholesky(covariance[np.ix_(order, order)])
    return root


def note_kernel(case, function):
    """The mean of `function(spots, volatilities, motions)` on scrambled Sobol points."""
    bridge = brownian_bridge(case)
    spots, volatilities = (jnp.array(case["model"][name], float) for name in ("spot", "volatility"))

    @jax.jit
    def on_points(blocks, directions, shift):
        first_block = sobol_digits(directions, jnp.arange(BLOCK)) ^ shift[:, None]

        def block_mean(block):
            digits = first_block ^ sobol_digits(directions, block << BLOCK_BITS)
            normals = inverse_normal((digits.astype(jnp.int32) + 0.5) / 2**SOBOL_BITS)
            motions = (bridge @ normals).reshape(-1, spots.size, BLOCK)
            return function(spots, volatilities, motions)

        return mean_of_blocks(block_mean, 0, blocks)

    def kernel(blocks, seed):
        # SciPy only scrambles the direction numbers, which it keeps private. Its own points come far slower.
        sobol = qmc.Sobol(len(bridge), bits=SOBOL_BITS, rng=seed)
        return on_points(blocks, sobol._sv, sobol._shift)

    return kernel


def note_entry(settings, run, case):
    runs_of = partial(repeat, run, repeats=SCRAMBLES[case["name"]])
    return to_tolerance(f"scrambled Sobol points, Brownian bridge, {settings}", runs_of, case, PATIENCE)


def note(case):
    run = timed_run(note_kernel(case, partial(note_value, case=case, width=0)))
    yield note_entry("no smoothing", run, case)


def note_risk(case):
    def name_numbers(slopes):
        return {
            f"{greek} {asset}": float(slope)
            for greek, each in zip(("delta", "vega"), slopes, strict=True)
            for asset, slope in enumerate(each)
        }

    slopes = jax.grad(partial(note_value, case=case, width=NOTE_RAMP), argnums=(0, 1))
    run = timed_run(note_kernel(case, slopes), name_numbers)
    yield note_entry(f"reverse mode, ramps {NOTE_RAMP} wide", run, case)


# Local volatility


class LocalVolatility:
    """Log-Euler steps that read a table for each step, on an even grid in the log of the spot."""

    def __init__(self, case):
        model, surface = case["model"], case["model"]["surface"]
        self.log_spot, self.rate = math.log(model["spot"]), model["rate"]
        self.step = case["product"]["maturity"] / case["steps"]
        self.grid = jnp.array(surface["volatilities"])
        ends = surface["strikes"][0], surface["strikes"][-1]
        nodes, self.spacing = np.linspace(*np.log(ends), TABLE_NODES, retstep=True)
        self.lowest = nodes[0]
        middles = self.step * (np.arange(case["steps"]) + 0.5)
        self.in_time = interpolation_weights(middles, surface["times"])
        self.in_spot = interpolation_weights(np.exp(nodes), surface["strikes"])

    def tables(self, grid):
        return self.in_time @ grid @ self.in_spot.T

    def advance(self, log_spots, table, normals):
        position = jnp.clip((log_spots - self.lowest) / self.spacing, 0, TABLE_NODES - 1)
        node = jnp.minimum(position.astype(jnp.int32), TABLE_NODES - 2)
        left, right = (
            table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
            for index in (node, node + 1)
        )
        volatility = left + (position - node) * (right - left)
        drift = (self.rate - volatility**2 / 2) * self.step
        return log_spots + drift + volatility * math.sqrt(self.step) * normals


def call_value(spots, case):
    terms = case["product"]
    return math.exp(-case["model"]["rate"] * terms["maturity"]) * jnp.maximum(spots - terms["strike"], 0)


def streams(block, case):
    """One for each step of a block."""
    return block * case["steps"] + jnp.arange(case["steps"])


def barrier_risk(case):
    model, log_barrier = LocalVolatility(case), math.log(case["product"]["barrier"])

    def value(tables, block):
        @recomputed
        def step(state, inputs):
            log_spots, alive = state
            log_spots = model.advance(log_spots, *inputs)
            return (log_spots, alive * ramp(log_barrier - log_spots, BARRIER_RAMP)), None

        normals = lax.map(splitmix_normals, streams(block, case))
        start = jnp.full(BLOCK, model.log_spot), jnp.ones(BLOCK)
        (log_spots, alive), _ = lax.scan(step, start, (tables, normals))
        return jnp.mean(alive * call_value(jnp.exp(log_spots), case))

    @jax.jit
    def kernel(blocks, seed):
        tables, back_to_grid = jax.vjp(model.tables, model.grid)
        price, slopes = mean_of_blocks(partial(jax.value_and_grad(value), tables), seed * blocks, blocks)
        return price, *back_to_grid(slopes)

    def name_numbers(result):
        price, vegas = result
        return {"price": float(price), **vega_sums(np.asarray(vegas).tolist(), case)}

    runs = repeat(timed_run(kernel, name_numbers), PATHS_A_SEED, SEEDS)
    yield at_equal_paths(f"log-Euler on tables, reverse mode, a ramp {BARRIER_RAMP} wide", runs, case)


# Plain path-steps


def plain_steps(scheme, block_mean, case, counts=True):
    """`block_mean(draw, block)` with each generator."""
    for name, draw in GENERATORS.items():
        runs = repeat(timed_run(pseudo_random(partial(block_mean, draw))), PATHS_A_SEED, SEEDS)
        yield at_equal_paths(f"{scheme}, {name}", runs, case, counts)


def black_scholes_steps(case):
    model, step = case["model"], case["product"]["maturity"] / case["steps"]
    drift = (model["rate"] - model["volatility"] ** 2 / 2) * step
    deviation = model["volatility"] * math.sqrt(step)

    def block_mean(draw, block):
        def advance(state, stream):
            spots, total = state
            # The total lags by a step, or else XLA would make each draw twice, once for each result.
            return (spots * jnp.exp(drift + deviation * draw(stream)), total + spots), None

        start = jnp.full(BLOCK, float(model["spot"])), jnp.zeros(BLOCK)
        (spots, total), _ = lax.scan(advance, start, streams(block, case))
        average = (total + spots - model["spot"]) / case["steps"]
        return jnp.mean(call_value(average, case))

    return plain_steps("exact steps", block_mean, case)


def local_volatility_steps(case):
    model = LocalVolatility(case)
    tables = model.tables(model.grid)

    def block_mean(draw, block):
        def advance(log_spots, inputs):
            table, stream = inputs
            return model.advance(log_spots, table, draw(stream)), None

        log_spots, _ = lax.scan(advance, jnp.full(BLOCK, model.log_spot), (tables, streams(block, case)))
        return jnp.mean(call_value(jnp.exp(log_spots), case))

    return plain_steps("log-Euler on tables", block_mean, case)


def quadratic_exponential_step(log_spots, variances, uniforms, normals, model, step):
    """Andersen (2008), in his symbols, without the martingale correction."""
    kappa, theta, xi, rho = (model[name] for name in ("kappa", "theta", "xi", "rho"))
    critical_psi = 1.5  # his choice
    decay = math.exp(-kappa * step)
    mean = theta + (variances - theta) * decay
    spread = xi**2 * (1 - decay) / kappa * (variances * decay + theta * (1 - decay) / 2)
    two_over_psi = 2 * mean**2 / spread

    b_squared = two_over_psi - 1 + jnp.sqrt(two_over_psi * jnp.maximum(two_over_psi - 1, 0))
    quadratic = mean / (1 + b_squared) * (jnp.sqrt(b_squared) + inverse_normal(uniforms)) ** 2
    one_less_p = 2 * two_over_psi / (2 + two_over_psi)
    exponential = mean / one_less_p * jnp.maximum(vector_log(one_less_p / (1 - uniforms)), 0)
    following = jnp.where(two_over_psi >= 2 / critical_psi, quadratic, exponential)

    integral = step * (variances + following) / 2
    correlated = rho / xi * (following - variances - kappa * theta * step + kappa * integral)
    independent = jnp.sqrt((1 - rho**2) * integral) * normals
    return log_spots + model["rate"] * step - integral / 2 + correlated + independent, following


def euler_step(log_spots, variances, uniforms, normals, model, step):
    """Full truncation (Lord, Koekkoek and van Dijk 2010)."""
    kappa, theta, xi, rho = (model[name] for name in ("kappa", "theta", "xi", "rho"))
    positive = jnp.maximum(variances, 0)
    deviation = jnp.sqrt(positive * step)
    variance_normals = inverse_normal(uniforms)
    spot_normals = rho * variance_normals + math.sqrt(1 - rho**2) * normals
    return (
        log_spots + (model["rate"] - positive / 2) * step + deviation * spot_normals,
        variances + kappa * (theta - positive) * step + xi * deviation * variance_normals,
    )


def heston_steps(case):
    model, step = case["model"], case["product"]["maturity"] / case["steps"]

    def block_mean(scheme, block):
        def advance(state, stream):
            draws = splitmix_uniforms(2 * stream), splitmix_normals(2 * stream + 1)
            return scheme(*state, *draws, model, step), None

        start = jnp.full(BLOCK, math.log(model["spot"])), jnp.full(BLOCK, model["v0"])
        (log_spots, _), _ = lax.scan(advance, start, streams(block, case))
        return jnp.mean(call_value(jnp.exp(log_spots), case))

    # Euler's step does not count: it is a cruder scheme than ours, so its steps are not the same work.
    schemes = [("quadratic-exponential", quadratic_exponential_step, True), ("Euler", euler_step, False)]
    for name, scheme, counts in schemes:
        runs = repeat(timed_run(pseudo_random(partial(block_mean, scheme))), PATHS_A_SEED, SEEDS)
        yield at_equal_paths(f"{name}, SplitMix64 normals by hand", runs, case, counts)


if __name__ == "__main__":
    answer(
        {
            "note": note,
            "risk": note_risk,
            "phoenix": partial(phoenix_entries, phoenix_run),
            "phoenix_risk": partial(phoenix_entries, phoenix_run),
            "barrier": barrier_risk,
            "black_scholes": black_scholes_steps,
            "local_volatility": local_volatility_steps,
            "heston": heston_steps,
        }
    )
