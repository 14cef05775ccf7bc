"""From each step's chance of surviving a barrier to the chance of a first hit."""

import numpy as np

from quietpath.compiler.recurrence import Recurrence, Results
from quietpath.graph.values import Value
from quietpath.numerics.arrays import Array, Cube, Matrix, Vector


@Recurrence
def _short_of(log_spot: Value, level: Value, side: Value) -> Results:
    return {"chance": side * (level - log_spot) > 0}


def short_of_barrier(log_spot: Cube, watched: Array, log_barrier: float, side: float) -> Matrix:
    """Return 1 for each step that is not `watched`, or that ends with the first spot short of the barrier."""
    levels = np.where(watched, log_barrier, side * np.inf)[:, None]
    [chances] = _short_of("chance", log_spot=log_spot[1:, 0], level=levels, side=side)
    return chances


@Recurrence
def _survive(alive: Value, chance: Value) -> Results:
    return {"alive": alive * chance, "hit": alive * (1 - chance)}


def first_hits(chances: Matrix, alive: Vector | float = 1.0) -> tuple[Matrix, Vector]:
    """Return the chance of a first hit in each step, and that of none, after being `alive`."""
    left = np.full((1, chances.shape[1]), alive)
    [hits] = _survive("hit", alive=left, chance=chances)
    return hits, left[0]


def still_alive(chances: Matrix, first: Vector | float) -> Matrix:
    """Return `first` x the chance of no hit by each node, [node, path]."""
    alive = np.empty((len(chances) + 1, chances.shape[1]))
    alive[0] = first
    _survive(alive=alive, chance=chances)
    return alive


def pull_back_hits(
    chances: Matrix, alive: Matrix, at_the_end: Vector | float, seeds: dict[str, Matrix]
) -> Matrix:
    """Return the adjoint of each step's chance, given that of being `alive` at the end.

    Further `seeds` may be on being "alive" at each node, and on a first "hit" in each step.
    """
    chances_bar = np.zeros(chances.shape)
    sums = {"alive": np.full((1, chances.shape[1]), at_the_end), "chance": chances_bar}
    _survive.pull_back(seeds, sums, alive=alive, chance=chances)
    return chances_bar
