"""Cutting a step of a jump diffusion at its jumps, so that each piece is a Brownian bridge.

Given that n jumps of total size J are left in a share r of the step, in which the diffusion still has to
move by D, with a uniform U and normals Z and Z':

    the share until the next jump    g = r (1 - U^(1 / n))
    the diffusion's move             D g / r + sqrt(v g (r - g) / r) Z        v is the step's variance
    the jump                         J / n + delta sqrt((n - 1) / n) Z'       delta is a jump's deviation

These are the exact conditional laws, so what a path does between its nodes has no time-step bias. The
first U of a step is where its count's draw lies among those that give that count, so a sampler can move it.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from quietpath.compiler.recurrence import Picked
from quietpath.compiler.taped import Formula, Taped
from quietpath.graph.values import Value
from quietpath.models.law import Bridges
from quietpath.numerics.arrays import Array, Matrix, Vector
from quietpath.numerics.functions import TINY
from quietpath.numerics.normal import cdf
from quietpath.numerics.philox import Stream, normals, substream

_DRAWS_PER_JUMP = 4  # U, Z, Z', and the product's own for the piece that the jump ends


def place_in_count(z: Vector, at_least: Vector, more: Vector) -> Vector:
    """Return U for draws z of a count N, given the probabilities P(count >= N) and P(count > N)."""
    return np.clip((cdf(-z) - more) / np.maximum(at_least - more, TINY), 0.0, 1.0)


def cut_at_jumps(whole: Bridges, jump: Matrix, delta: Any, **held: Matrix) -> Bridges:
    """Return the pieces of `_cut`, for arrays that may be taped.

    Given the draws, their ends are linear in the step's start and end, its jumps, its deviation and delta. So
    cutting one unit of each gives its coefficients.
    """
    if not isinstance(jump, Taped):
        return _cut(whole, jump=jump, delta=delta, **held)
    zeros, ones = np.zeros(jump.shape), np.ones(jump.shape)
    nothing = Bridges(zeros, zeros, zeros, zeros, zeros, whole.draws)
    of_deviation = _cut(replace(nothing, variance=ones), jump=zeros, delta=0.0, **held)
    units = {
        "of_move": _cut(replace(nothing, ends=ones), jump=zeros, delta=0.0, **held),
        "of_jump": _cut(nothing, jump=ones, delta=0.0, **held),
        "of_deviation": of_deviation,
        "of_delta": _cut(nothing, jump=zeros, delta=1.0, **held),
    }
    pieces, shares = of_deviation.pieces, of_deviation.variance
    step_of_piece = np.repeat(np.arange(len(jump)), pieces)
    by_step = {"start": whole.starts, "end": whole.ends, "jump": jump, "deviation": np.sqrt(whole.variance)}
    given = {name: Picked(each, step_of_piece) for name, each in by_step.items()}
    starts = _within_step(**given, delta=delta, **{name: unit.starts for name, unit in units.items()})
    ends = _within_step(**given, delta=delta, **{name: unit.ends for name, unit in units.items()})
    variance, skew, interest = (
        _share_of(share=shares, whole=Picked(each, step_of_piece))
        for each in (whole.variance, whole.skew, whole.interest)
    )
    return Bridges(starts, ends, variance, skew, interest, of_deviation.draws, pieces)


@Formula
def _within_step(
    start: Value,
    end: Value,
    jump: Value,
    deviation: Value,
    delta: Value,
    of_move: Value,
    of_jump: Value,
    of_deviation: Value,
    of_delta: Value,
) -> Value:
    return start + of_move * (end - start) + of_jump * jump + of_deviation * deviation + of_delta * delta


@Formula
def _share_of(share: Value, whole: Value) -> Value:
    return share * whole


def _cut(
    whole: Bridges,
    counts: Matrix,
    jump: Matrix,
    delta: float,
    keys: Matrix,
    count_draws: Matrix,
    tails: Matrix,
) -> Bridges:
    """Return the bridges cut into pieces at their jumps.

    `whole` has one piece a step, which ends before the step's jumps. The bits of `keys`, a draw for each step
    and path, number a stream of further draws; so the pieces too are a function of the path's draws. The
    counts came from `count_draws`, and `tails` is P(count >= n) by step and n.

    Every step gets as many pieces as any needs. Those to spare stand still at the step's end.
    """
    if not counts.any():
        return whole
    (steps, paths), pieces = counts.shape, int(counts.max()) + 1
    starts, ends, shares, draws = np.empty((4, steps, pieces, paths))
    starts[:, 1:] = ends[:, 1:] = (whole.ends + jump)[:, None]
    starts[:, 0], ends[:, 0] = whole.starts, whole.ends
    shares[:, 0], shares[:, 1:] = 1.0, 0.0
    draws[:] = whole.draws[:, None]

    # From here on, only the steps that have a jump left. `last` is where each one's last piece is.
    jumping = np.flatnonzero(counts)
    last = jumping // paths * (pieces - 1) * paths + jumping
    left, jump_left, variance, key = (np.take(each, jumping) for each in (counts, jump, whole.variance, keys))
    step, count = jumping // paths, left.astype(int)
    first_u = place_in_count(np.take(count_draws, jumping), tails[step, count], tails[step, count + 1])
    for piece in range(pieces - 1):
        u, z, z_jump, own = normals(0, substream(Stream.JUMPS, 0, piece), key.view(np.int64), _DRAWS_PER_JUMP)
        start, share_left = starts.take(last), shares.take(last)
        diffusion_left = ends.take(last) - start
        part = 1 - (cdf(u) if piece else first_u) ** (1 / left)  # g / r
        move = diffusion_left * part + np.sqrt(variance * share_left * part * (1 - part)) * z
        size = jump_left / left + delta * np.sqrt((left - 1) / left) * z_jump

        ends.put(last, start + move)
        shares.put(last, share_left * part)
        draws.put(last, own)
        last = last + paths
        starts.put(last, start + move + size)
        ends.put(last, start + size + diffusion_left)
        shares.put(last, share_left * (1 - part))

        goes_on = np.flatnonzero(left > 1)
        last, left, jump_left, variance, key = (
            each[goes_on] for each in (last, left - 1, jump_left - size, variance, key)
        )

    def in_order(by_piece: Array) -> Matrix:
        return by_piece.reshape(-1, paths)

    return Bridges(
        starts=in_order(starts),
        ends=in_order(ends),
        variance=in_order(shares * whole.variance[:, None]),
        skew=in_order(shares * whole.skew[:, None]) if whole.skew.any() else np.zeros((steps * pieces, 1)),
        interest=in_order(shares * whole.interest[:, None]),
        draws=in_order(draws),
        pieces=pieces,
    )
