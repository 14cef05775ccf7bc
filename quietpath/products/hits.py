"""From each step's chance of surviving a barrier to the chance of a first hit; and back again."""

import numpy as np

from quietpath.numerics.arrays import Array, Cube, Matrix, Vector
from quietpath.numerics.jit import kernel


@kernel
def _short_of(log_spot: Cube, levels: Vector, side: float, chances: Matrix) -> None:
    for step in range(len(chances)):
        x, level, out = log_spot[step + 1, 0], levels[step], chances[step]
        for p in range(out.size):
            out[p] = 1.0 if side * (level - x[p]) > 0.0 else 0.0


def short_of_barrier(log_spot: Cube, watched: Array, log_barrier: float, side: float) -> Matrix:
    """1 for each step that is not `watched`, or that ends with the first spot short of the barrier."""
    chances = np.empty((watched.size, log_spot.shape[2]))
    _short_of(np.ascontiguousarray(log_spot), np.where(watched, log_barrier, side * np.inf), side, chances)
    return chances


@kernel
def _compound(chances: Matrix, alive: Vector) -> None:
    """Turns each step's chance of surviving into the chance of being hit in just that step."""
    for step in range(len(chances)):
        row = chances[step]
        for p in range(alive.size):
            survived = alive[p] * row[p]
            row[p] = alive[p] - survived
            alive[p] = survived


def first_hits(chances: Matrix, alive: Vector | None = None) -> tuple[Matrix, Vector]:
    """The chance of a first hit in each step, and of none, after being `alive`. Overwrites `chances`."""
    alive = np.ones(chances.shape[1]) if alive is None else alive.copy()
    _compound(chances, alive)
    return chances, alive


def still_alive(chances: Matrix, first: Vector | float) -> Matrix:
    """`first` x the chance of no hit by each node, [node, path]."""
    alive = np.empty((len(chances) + 1, chances.shape[1]))
    alive[0] = first
    for step, chance in enumerate(chances):
        np.multiply(alive[step], chance, out=alive[step + 1])
    return alive


@kernel
def _carry_back(chances: Matrix, alive: Matrix, worth: Matrix) -> None:
    for step in range(len(chances) - 1, -1, -1):
        chance, before, now, later = chances[step], alive[step], worth[step], worth[step + 1]
        for p in range(chance.size):
            now[p] += chance[p] * later[p]
            later[p] *= before[p]


def worth_of_surviving(chances: Matrix, alive: Matrix, worth: Matrix) -> Matrix:
    """The slope in each step's chance of the sum of alive x `worth` over the nodes. Overwrites `worth`."""
    _carry_back(chances, alive, worth)
    return worth[1:]
