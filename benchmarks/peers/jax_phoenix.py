"""The Phoenix as a jitted JAX kernel, by the scheme of `phoenix_scheme.py`.

A block's lanes are the last axis of every array. Tangents have a first axis of directions, which is empty
when only the price is wanted. Motions are those of the independent factors, in units of a step's deviation.
"""

import math
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from benchmarks.peers.jax_common import BLOCK, ramp, timed_run
from benchmarks.peers.jax_draws import inverse_normal, splitmix_normals
from benchmarks.peers.phoenix_scheme import HALF_BITS, SOBOL_BITS, TABLE_NODES

STREAMS_A_SEED = 1 << 32  # more than any run takes


class Lanes(NamedTuple):
    """It is the state of a block of paths, each at the start of its own next period."""

    period: jax.Array  # the one that comes next
    to_maturity: list  # by factor: the motion that is still to come
    logs: list  # by asset: the log of its performance
    log_tangents: list  # by asset: [greek, lane], in its own log spot and volatility
    note: tuple  # the share of it that is alive, and the coupons that are owed
    note_tangents: tuple  # each [greek and asset, lane]


def look_up(table, index):
    """Return entries of the flattened table, with no check on the indices."""
    return table.reshape(-1).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def with_tangents(function, arguments, tangents):
    """Return the function's value, and its tangent in each direction."""
    return jax.vmap(partial(jax.jvp, function, arguments), out_axes=(None, 0))(tangents)


def sobol_normals(scheme, tables, path, group):
    """Return a normal for each factor, from the given group of a point's coordinates."""
    low, high = tables
    draws = []
    for factor in range(scheme.assets):
        row = (group * scheme.assets + factor) << HALF_BITS
        low_digits = look_up(low, row + (path & ((1 << HALF_BITS) - 1)))
        high_digits = look_up(high, row + (path >> HALF_BITS))
        digits = (low_digits ^ high_digits).astype(jnp.int32)
        draws.append(inverse_normal((digits.astype(float) + 0.5) / 2**SOBOL_BITS))
    return draws


def bridged(motions, parts, draws, variance):
    """Return the first of so many equal parts of each motion, and the rest. Each part has this variance."""
    share = 1 / jnp.asarray(parts, float)
    deviation = jnp.sqrt(variance * (1 - share))
    firsts = [share * motion + deviation * draw for motion, draw in zip(motions, draws, strict=True)]
    return firsts, [motion - first for motion, first in zip(motions, firsts, strict=True)]


def euler_step(scheme, row, shock, log, rise):
    """Return an asset's next log, when its local volatility has risen in parallel by `rise`."""
    table = jnp.asarray(scheme.deviations)
    position = jnp.clip((log - scheme.lowest) / scheme.spacing, 0, TABLE_NODES - 1)
    node = jnp.minimum(position.astype(jnp.int32), TABLE_NODES - 2)
    left = look_up(table, row * TABLE_NODES + node)
    right = look_up(table, row * TABLE_NODES + node + 1)
    deviation = left + (position - node) * (right - left) + rise * scheme.root_step
    return log + scheme.drift + deviation * (shock - deviation / 2)


def through_period(scheme, lanes, motions, first_stream):
    """Return the logs and their tangents at the end of a period whose motions are given."""
    rise_tangents = np.array([greek == "vega" for greek in scheme.greeks], float)

    def advance(step, state):
        motions, logs, tangents = state
        stream = first_stream + step * scheme.assets
        draws = [splitmix_normals(stream + factor) for factor in range(scheme.assets)]
        moves, motions = bridged(motions, scheme.steps - step, draws, variance=1)
        stepped = []
        for asset, loadings in enumerate(scheme.loadings):
            shock = sum(loading * move for loading, move in zip(loadings, moves, strict=True))
            row = (lanes.period * scheme.steps + step) * scheme.assets + asset
            function = partial(euler_step, scheme, row, shock)
            stepped.append(with_tangents(function, (logs[asset], 0.0), (tangents[asset], rise_tangents)))
        return motions, [log for log, _ in stepped], [tangent for _, tangent in stepped]

    start = motions, lanes.logs, lanes.log_tangents
    _, logs, tangents = lax.fori_loop(jnp.int32(0), jnp.int32(scheme.steps), advance, start)
    return logs, tangents


def observe(scheme, period, logs, note):
    """Return the discounted flow at the end of a period, and the note after it."""
    alive, owed = note
    worst = reduce(jnp.minimum, logs)
    above = {name: ramp(worst - level, scheme.widths[name]) for name, level in scheme.log_levels.items()}
    owed = owed + scheme.coupon
    is_last = period == scheme.periods - 1
    ends = jnp.where(is_last, 1.0, above["autocall"])
    at_maturity = above["protection"] + (1 - above["protection"]) * jnp.exp(worst)
    repaid = jnp.where(is_last, at_maturity, above["autocall"])
    discount = look_up(jnp.asarray(scheme.discounts), period)
    flow = scheme.notional * discount * alive * (above["coupon_barrier"] * owed + repaid)
    return flow, (alive * (1 - ends), owed * (1 - above["coupon_barrier"]))


def new_lanes(scheme, draws):
    """Return lanes at the start of their paths, given the draws of their motions to maturity."""
    zeros = jnp.zeros(BLOCK)
    log_tangent = np.array([greek == "delta" for greek in scheme.greeks], float)[:, None] + zeros
    no_tangent = jnp.zeros((len(scheme.greeks) * scheme.assets, BLOCK))
    return Lanes(
        period=jnp.zeros(BLOCK, jnp.int32),
        to_maturity=[math.sqrt(scheme.periods * scheme.steps) * draw for draw in draws],
        logs=[zeros] * scheme.assets,
        log_tangents=[log_tangent] * scheme.assets,
        note=(zeros + 1, zeros),
        note_tangents=(no_tangent, no_tangent),
    )


def one_period(scheme, lanes, draws, first_stream):
    """Return the lanes a period later, with their flows and the tangents of those."""
    motions, to_maturity = bridged(lanes.to_maturity, scheme.periods - lanes.period, draws, scheme.steps)
    logs, log_tangents = through_period(scheme, lanes, motions, first_stream)
    # The note has a direction for each Greek of each asset, in which no other asset's log moves.
    units = np.eye(scheme.assets)[:, :, None]
    pairs = zip(log_tangents, units, strict=True)
    spread = [(tangents[:, None] * unit).reshape(-1, BLOCK) for tangents, unit in pairs]
    function = partial(observe, scheme, lanes.period)
    values, tangents = with_tangents(function, (logs, lanes.note), (spread, lanes.note_tangents))
    (flow, note), (flow_tangents, note_tangents) = values, tangents
    return Lanes(lanes.period + 1, to_maturity, logs, log_tangents, note, note_tangents), flow, flow_tangents


def means(scheme, paths, seed, tables):
    """Return the price and its slopes."""

    def advance(state):
        path, lanes, stream, totals = state
        is_wanted = path < paths
        point = jnp.minimum(path, paths - 1)  # a lane that has no path left idles on the last one
        fresh = new_lanes(scheme, sobol_normals(scheme, tables, point, 0))
        alive, _ = lanes.note
        lanes = jax.tree.map(partial(jnp.where, alive > 0), lanes, fresh)
        draws = sobol_normals(scheme, tables, point, 1 + lanes.period)
        lanes, *flows = one_period(scheme, lanes, draws, stream)
        totals = [total + is_wanted * flow for total, flow in zip(totals, flows, strict=True)]
        alive, _ = lanes.note
        has_ended = alive <= 0
        following = path.max() + jnp.cumsum(has_ended, dtype=jnp.int32)  # the next paths that are not begun
        path = jnp.where(has_ended, following, path)
        return path, lanes, stream + scheme.steps * scheme.assets, totals

    path = jnp.arange(BLOCK, dtype=jnp.int32)
    lanes = new_lanes(scheme, sobol_normals(scheme, tables, path, 0))
    totals = [jnp.zeros(BLOCK), jnp.zeros_like(lanes.note_tangents[0])]
    start = path, lanes, seed * STREAMS_A_SEED, totals
    *_, totals = lax.while_loop(lambda state: state[0].min() < paths, advance, start)
    return [total.sum(axis=-1) / paths for total in totals]


def phoenix_run(scheme):
    """Return the run for `measuring`, compiled beforehand."""
    compiled = jax.jit(partial(means, scheme))

    def kernel(blocks, seed):
        return compiled(np.int32(blocks * BLOCK), seed, scheme.sobol_tables(seed))

    return timed_run(kernel, lambda result: scheme.numbers(*result))
