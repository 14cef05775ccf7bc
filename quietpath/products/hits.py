"""From each step's probability of surviving a barrier to the probability of a first hit."""

import numpy as np

from quietpath.compiler.recurrence import Recurrence, Results
from quietpath.compiler.taped import Formula, fold, scan, value_of
from quietpath.graph.values import Value
from quietpath.numerics.arrays import Array, Cube, Matrix, Vector


@Formula
def _short_of(log_spot: Value, level: Value, side: Value) -> Value:
    return side * (level - log_spot) > 0


def short_of_barrier(log_spot: Cube, watched: Array, log_barrier: float, side: float) -> Matrix:
    """Return 1 for each step that is not `watched`, or that ends with the first spot short of the barrier.

    That jumps, so it is held still. products/jumps.py has its adjoint.
    """
    levels = np.where(watched, log_barrier, side * np.inf)[:, None]
    return _short_of(log_spot=value_of(log_spot)[1:, 0], level=levels, side=side)


@Recurrence
def _survive(alive: Value, probability: Value) -> Results:
    return {"alive": alive * probability}


def still_alive(probabilities: Matrix, first: Vector | float = 1.0) -> Matrix:
    """Return `first` x the probability of no hit by each node, [node, path]."""
    return scan(_survive, {"alive": first}, probability=probabilities)[:, 0]


def alive_at_the_end(probabilities: Matrix, first: Vector | float = 1.0) -> Vector:
    return fold(_survive, {"alive": first}, probability=probabilities)[0]


def first_hits(probabilities: Matrix, first: Vector | float = 1.0) -> tuple[Matrix, Vector]:
    """Return `first` x the probability of a first hit in each step, and x that of none."""
    alive = still_alive(probabilities, first)
    return alive[:-1] - alive[1:], alive[-1]
