"""The steps of steps.py, backwards. With k = 1 / (1 - 2c), and q the quanto's loading,

    dx' / ds = z - q - k s        dx' / dc = z^2 - k - k^2 s^2        dx' / dz = s + 2 c z

and s and c hand their adjoints on to the two nodes of the table that they were read from, and to x.
"""

import numpy as np

from quietpath.models.smile.steps import CELLS
from quietpath.numerics.arrays import Cube, Matrix, SingleHypercube, Vector
from quietpath.numerics.groups import GROUPS, add_by_group, add_products_by_group
from quietpath.numerics.jit import kernel

_ONE, _TWO, _THREE, _GROUPS = (np.uint64(each) for each in (1, 2, 3, GROUPS))


@kernel
def walk_back(
    shocks: Cube,
    log_spot: Cube,
    asset: int,
    quanto: Vector,
    centres: Vector,
    widths: Vector,
    tables: Cube,
    kept: Cube,
    s_seeds: Cube,
    c_seeds: Cube,
    x_bar: Cube,
    shocks_bar: Cube,
    carry_sums: Matrix,
    quanto_sums: Matrix,
    table_sums: SingleHypercube,
) -> None:
    """Makes the asset's `x_bar` each node's whole adjoint. `kept`, seeds and `shocks_bar` may be empty."""
    count = shocks.shape[2]
    entries, share, stretch = np.empty(count, np.uint32), np.empty(count), np.empty(count)
    lanes = np.empty(count, np.uint32)
    s, c, s_rise, c_rise = np.empty(count), np.empty(count), np.empty(count), np.empty(count)
    s_bar, c_bar, zeros, ones = np.empty(count), np.empty(count), np.zeros(count), np.ones(count)
    for step in range(len(shocks) - 1, -1, -1):
        x, z, loading = log_spot[step, asset], shocks[step, asset], quanto[step]
        earlier, later = x_bar[step, asset], x_bar[step + 1, asset]
        centre, width = centres[step], widths[step]
        for p in range(count):
            inverse = 1.0 / (width + abs(x[p] - centre))
            place = 0.5 * CELLS * (1.0 + (x[p] - centre) * inverse)
            place = min(place, CELLS - 1e-9) if place > 0.0 else 0.0
            cell = np.int32(place)
            entries[p], share[p] = cell + cell, place - cell
            stretch[p] = 0.5 * CELLS * width * inverse * inverse  # cells to a unit of x
        table = tables[step].reshape(-1)
        for p in range(count):
            at = np.uint64(entries[p])
            s[p] = table[at]
            c[p] = table[at + _ONE]
            s_rise[p] = table[at + _TWO]
            c_rise[p] = table[at + _THREE]
        for p in range(count):
            s_rise[p] -= s[p]
            c_rise[p] -= c[p]
            s[p] += share[p] * s_rise[p]
            c[p] += share[p] * c_rise[p]

        s_seed = s_seeds[step, asset] if s_seeds.size else zeros
        c_seed = c_seeds[step, asset] if c_seeds.size else zeros
        for p in range(count):
            k = 1.0 / (1.0 - 2.0 * c[p])
            s_bar[p] = s_seed[p] + later[p] * (z[p] - loading - k * s[p])
            c_bar[p] = c_seed[p] + later[p] * (z[p] * z[p] - k - k * k * s[p] * s[p])
        keep = kept[step, asset] if kept.size else ones
        for p in range(count):
            earlier[p] += keep[p] * (later[p] + (s_bar[p] * s_rise[p] + c_bar[p] * c_rise[p]) * stretch[p])
        if shocks_bar.size:
            z_bar = shocks_bar[step, asset]
            for p in range(count):
                z_bar[p] = later[p] * (s[p] + 2.0 * c[p] * z[p])

        add_by_group(later, carry_sums[step])
        add_products_by_group(later, s, quanto_sums[step])
        sums = table_sums[step].reshape(-1)
        moving = 0
        for p in range(count):  # most paths of a knock-out or a note have ended, and add nothing
            lanes[moving] = p
            moving += (s_bar[p] != 0.0) | (c_bar[p] != 0.0)
        for p in lanes[:moving]:
            at = np.uint64(entries[p]) * _GROUPS + np.uint64(p) % _GROUPS
            next_s, next_c = share[p] * s_bar[p], share[p] * c_bar[p]
            sums[at] += s_bar[p] - next_s
            sums[at + _GROUPS] += c_bar[p] - next_c
            sums[at + _TWO * _GROUPS] += next_s
            sums[at + _THREE * _GROUPS] += next_c
