"""The Phoenix as one Dr.Jit kernel, by the scheme of `phoenix_scheme.py`.

A symbolic loop over periods holds one over steps. The state is in double precision, and the draws are in
single. The tangents are written out by hand, so that they stay in that one kernel; for the price alone
their lists are empty. Motions are those of the independent factors, in units of a step's deviation.
"""

import math
from functools import partial

import drjit as dr
from drjit.llvm import Float32, Float64, Int32, UInt32

from benchmarks.peers.drjit_draws import generator, normals
from benchmarks.peers.measuring import FIRST_PATHS, timed
from benchmarks.peers.phoenix_scheme import HALF_BITS, SOBOL_BITS, TABLE_NODES

LANES = 16  # the widest vector; with no more, each lane has many paths, and all finish at about the same time
LAST_POSITION = TABLE_NODES - 1 - 1e-9  # just inside a table, so that there is always a node to the right


def sobol_normals(scheme, tables, path, group):
    """Return a normal for each factor, from the given group of a point's coordinates."""
    low, high = tables
    draws = []
    for factor in range(scheme.assets):
        row = (group * scheme.assets + factor) << HALF_BITS
        low_digits = dr.gather(UInt32, low, row + (path & ((1 << HALF_BITS) - 1)))
        high_digits = dr.gather(UInt32, high, row + (path >> HALF_BITS))
        uniform = (Float32(Int32(low_digits ^ high_digits)) + 0.5) / 2**SOBOL_BITS
        draws.append(Float64(math.sqrt(2) * dr.erfinv(2 * uniform - 1)))
    return draws


def bridged(motions, parts, draws, variance):
    """Return the first of so many equal parts of each motion, and the rest. Each part has this variance."""
    share = 1 / Float64(parts)
    deviation = dr.sqrt(variance * (1 - share))
    firsts = [dr.fma(share, motion, deviation * draw) for motion, draw in zip(motions, draws, strict=True)]
    return firsts, [motion - first for motion, first in zip(motions, firsts, strict=True)]


def euler_step(scheme, table, row, shock, log, tangents):
    """Return an asset's next log, and its tangents in that asset's log spot and volatility."""
    unclipped = dr.fma(log, 1 / scheme.spacing, -scheme.lowest / scheme.spacing)
    position = dr.clip(unclipped, 0, LAST_POSITION)
    node = Int32(position)
    left = dr.gather(Float64, table, row * TABLE_NODES + node)
    right = dr.gather(Float64, table, row * TABLE_NODES + node + 1)
    deviation = dr.fma(position - Float64(node), right - left, left)
    following = dr.fma(deviation, dr.fma(deviation, -0.5, shock), log + scheme.drift)
    if not tangents:
        return following, []
    in_deviation = shock - deviation  # the slope of `following`
    skew = dr.select(position == unclipped, (right - left) * (1 / scheme.spacing), 0)  # it is flat outside
    in_log = dr.fma(in_deviation, skew, 1)
    delta, vega = tangents
    return following, [in_log * delta, dr.fma(in_log, vega, in_deviation * scheme.root_step)]


def through_period(scheme, table, period, motions, randoms, assets):
    """Return the generators, and each asset's log and tangents, after a period whose motions are given."""

    def move(step, moves, assets):
        stepped = []
        for asset, loadings in enumerate(scheme.loadings.tolist()):
            shock = dr.dot(loadings, moves)
            row = (period * scheme.steps + step) * scheme.assets + asset
            stepped.append(euler_step(scheme, table, row, shock, *assets[asset]))
        return stepped

    def advance(step, motions, randoms, assets):
        draws = [normals(random, Float32) for random in randoms]
        moves, motions = bridged(motions, scheme.steps - step, draws, variance=1)
        return step + 1, motions, randoms, move(step, moves, assets)

    last = scheme.steps - 1  # which takes all that is left of the motions, and so needs no draws
    start = Int32(0), motions, randoms, assets
    _, motions, randoms, assets = dr.while_loop(start, lambda step, *_: step < last, advance, mode="symbolic")
    return randoms, move(last, motions, assets)


def ramp(distance, width):
    """Return the smooth step of JAX's kernels, and its slope."""
    if not width:
        return dr.select(distance >= 0, Float64(1), 0), 0
    share = dr.clip(dr.fma(distance, 1 / width, 0.5), 0, 1)
    return share * share * (3 - 2 * share), 6 / width * share * (1 - share)


def worst_of(scheme, assets):
    """Return the least log, and its tangent for each Greek of each asset."""
    worst = dr.min([log for log, _ in assets])
    greeks = range(len(scheme.greeks))
    return worst, [dr.select(log == worst, own[greek], 0) for greek in greeks for log, own in assets]


def observe(scheme, discounts, period, assets, note):
    """Return the discounted flow at the end of a period followed by its tangents, and the note after it."""
    alive, owed, note_tangents = note
    worst, worst_tangents = worst_of(scheme, assets)
    above = {name: ramp(worst - level, scheme.widths[name]) for name, level in scheme.log_levels.items()}
    called, called_slope = above["autocall"]
    pays, pays_slope = above["coupon_barrier"]
    protected, protected_slope = above["protection"]

    is_last = period == scheme.periods - 1
    performance = dr.exp(worst)
    at_maturity = protected + (1 - protected) * performance
    at_maturity_slope = protected_slope * (1 - performance) + (1 - protected) * performance
    owed = owed + scheme.coupon
    paid = pays * owed + dr.select(is_last, at_maturity, called)
    paid_slope = pays_slope * owed + dr.select(is_last, at_maturity_slope, called_slope)
    scale = scheme.notional * dr.gather(Float64, discounts, period)

    flows, following = [scale * alive * paid], []
    for d_worst, (d_alive, d_owed) in zip(worst_tangents, note_tangents, strict=True):
        d_paid = paid_slope * d_worst + pays * d_owed
        flows.append(scale * (d_alive * paid + alive * d_paid))
        next_d_alive = d_alive * (1 - called) - alive * called_slope * d_worst
        next_d_owed = d_owed * (1 - pays) - owed * pays_slope * d_worst
        following.append((next_d_alive, next_d_owed))
    return flows, (dr.select(is_last, 0, alive * (1 - called)), owed * (1 - pays), following)


def new_lane(scheme, draws):
    """Return a path's first period, motions to maturity, assets and note, given the draws of the motions."""
    to_maturity = [math.sqrt(scheme.periods * scheme.steps) * draw for draw in draws]
    assets = [(Float64(0), [Float64(float(greek == "delta")) for greek in scheme.greeks]) for _ in draws]
    note_tangents = [(Float64(0), Float64(0)) for _ in range(len(scheme.greeks) * scheme.assets)]
    return Int32(0), to_maturity, assets, (Float64(1), Float64(0), note_tangents)


def numbers(scheme, table, discounts, paths, seed):
    """Return the race's numbers from one scramble of the points."""
    tables = [UInt32(each.ravel()) for each in scheme.sobol_tables(seed)]
    end = dr.opaque(Int32, paths)  # or else each number of paths would be compiled apart

    def advance(path, lane, randoms, totals):
        _, _, _, (alive, _, _) = lane
        fresh = new_lane(scheme, sobol_normals(scheme, tables, path, 0))
        period, to_maturity, assets, note = dr.select(alive > 0, lane, fresh)
        draws = sobol_normals(scheme, tables, path, 1 + period)
        motions, to_maturity = bridged(to_maturity, scheme.periods - period, draws, scheme.steps)
        randoms, assets = through_period(scheme, table, period, motions, randoms, assets)
        flows, note = observe(scheme, discounts, period, assets, note)
        totals = [total + flow for total, flow in zip(totals, flows, strict=True)]
        alive, _, _ = note
        path = dr.select(alive > 0, path, path + LANES)
        return path, (period + 1, to_maturity, assets, note), randoms, totals

    path = dr.arange(Int32, LANES)
    lane = new_lane(scheme, sobol_normals(scheme, tables, path, 0))
    randoms = [generator(LANES, (seed * scheme.assets + factor) * LANES) for factor in range(scheme.assets)]
    totals = [dr.zeros(Float64, LANES) for _ in range(1 + len(scheme.greeks) * scheme.assets)]
    start = path, lane, randoms, totals
    *_, totals = dr.while_loop(start, lambda path, *_: path < end, advance, mode="symbolic")
    dr.eval(totals)  # together, or else the kernel would run once for each
    price, *slopes = (sum(total) / paths for total in totals)
    return scheme.numbers(price, slopes)


def phoenix_run(scheme):
    """Return the run for `measuring`, compiled beforehand. Each run traces the kernel again, in some 4 ms."""
    run = partial(timed, numbers, scheme, Float64(scheme.deviations.ravel()), Float64(scheme.discounts))
    run(FIRST_PATHS, 0)  # which compiles it
    return run
