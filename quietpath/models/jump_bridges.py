"""Cutting a step of a jump diffusion at its jumps, so that each piece is a Brownian bridge.

Given that n jumps of total size J are left in a share r of the step, in which the diffusion still has to
move by D, with a uniform U and normals Z and Z':

    the share until the next jump    g = r (1 - U^(1 / n)),    or r if none is left
    the diffusion's move             D g / r + sqrt(v g (r - g) / r) Z        v is the step's variance
    the jump                         J / n + delta sqrt((n - 1) / n) Z'       delta is a jump's deviation

These are the exact conditional laws, so what a path does between its nodes has no time-step bias.
"""

import numpy as np

from quietpath.models.law import Bridges
from quietpath.numerics.arrays import Matrix
from quietpath.numerics.normal import cdf
from quietpath.numerics.philox import Stream, normals

_DRAWS_PER_PIECE = 4  # U, Z, Z', and the product's own


def cut_at_jumps(whole: Bridges, counts: Matrix, jump: Matrix, delta: float, keys: Matrix) -> Bridges:
    """`whole` has one piece a step, which ends before the step's jumps. The bits of `keys`, a draw for each
    step and path, number a stream of further draws; so the pieces too are a function of the path's draws."""
    if not counts.size:
        return whole
    pieces = int(counts.max()) + 1
    numbers = np.ascontiguousarray(keys).view(np.int64).ravel()
    draws = normals(0, Stream.JUMPS, numbers, _DRAWS_PER_PIECE * pieces).reshape(pieces, -1, *counts.shape)
    starts, ends, shares = np.empty((3, pieces, *counts.shape))

    log_spot, diffusion_left, jump_left, share_left = whole.starts, whole.ends - whole.starts, jump, 1.0
    for piece, (u, z, z_jump, _) in enumerate(draws):
        n = np.maximum(counts - piece, 1)
        part = np.where(counts > piece, 1 - cdf(u) ** (1 / n), 1.0)  # g / r
        move = diffusion_left * part + np.sqrt(whole.variance * share_left * part * (1 - part)) * z
        size = jump_left / n + delta * np.sqrt((n - 1) / n) * z_jump
        starts[piece], ends[piece], shares[piece] = log_spot, log_spot + move, share_left * part
        log_spot = ends[piece] + size
        diffusion_left = diffusion_left - move
        jump_left = jump_left - size
        share_left = share_left * (1 - part)

    def in_order(by_piece: np.ndarray) -> Matrix:
        return np.ascontiguousarray(by_piece.swapaxes(0, 1)).reshape(-1, counts.shape[1])

    return Bridges(
        starts=in_order(starts),
        ends=in_order(ends),
        variance=in_order(shares * whole.variance),
        skew=np.zeros((len(counts) * pieces, 1)),
        interest=in_order(shares * whole.interest),
        draws=in_order(draws[:, -1]),
        pieces=pieces,
    )
