"""Sums over groups of paths. Path p is in group p % GROUPS, and a block holds as many paths of each.

A reverse sweep may have thousands of outputs, which are too many to keep for every path. So it keeps their
sums over independent groups, and the scatter of those gives each output its error. Under Sobol points a group
is one scramble.
"""

import numpy as np

from quietpath.numerics.arrays import Array, Matrix, Vector
from quietpath.numerics.jit import kernel, scalar
from quietpath.numerics.sobol import SCRAMBLES

GROUPS = SCRAMBLES


@scalar
def add_by_group(values: Vector, sums: Vector) -> None:
    for first in range(0, values.size, GROUPS):
        own = values[first:]
        for group in range(GROUPS):
            sums[group] += own[group]


@scalar
def add_products_by_group(first_factor: Vector, second_factor: Vector, sums: Vector) -> None:
    for first in range(0, first_factor.size, GROUPS):
        a, b = first_factor[first:], second_factor[first:]
        for group in range(GROUPS):
            sums[group] += a[group] * b[group]


@kernel
def _group_sums(values: Matrix, sums: Matrix) -> None:
    for row in range(len(values)):
        add_by_group(values[row], sums[row])


def group_sums(values: Array) -> Array:
    """Return the sums over each group of paths, from [..., path] to [..., group]."""
    sums = np.zeros((*values.shape[:-1], GROUPS))
    _group_sums(np.ascontiguousarray(values).reshape(-1, values.shape[-1]), sums.reshape(-1, GROUPS))
    return sums
