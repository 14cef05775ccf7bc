"""Reading a table [level, node] between its entries. A place counts entries, from 0 at the first."""

from quietpath.numerics.arrays import Matrix, Vector
from quietpath.numerics.jit import kernel, scalar


@scalar
def cubic(place: float, size: int) -> tuple[int, float, float, float, float]:
    """Return the first of four entries around a place in a row of `size`, and Lagrange's weights on them."""
    held = min(max(place, 0.0), size - 1.0)
    first = min(max(int(held) - 1, 0), size - 4)
    t = held - first
    return (
        first,
        -(t - 1) * (t - 2) * (t - 3) / 6,
        t * (t - 2) * (t - 3) / 2,
        -t * (t - 1) * (t - 3) / 2,
        t * (t - 1) * (t - 2) / 6,
    )


@kernel
def read_cubic(table: Matrix, levels: Vector, nodes: Vector, out: Vector) -> None:
    """Interpolate the table into `out`, by cubics along both axes and flat outside.

    A table has one level, or at least four.
    """
    for p in range(out.size):
        node, a, b, c, d = cubic(nodes[p], table.shape[1])
        if len(table) == 1:
            out[p] = (
                a * table[0, node] + b * table[0, node + 1] + c * table[0, node + 2] + d * table[0, node + 3]
            )
            continue
        level, e, f, g, h = cubic(levels[p], len(table))
        out[p] = 0.0
        for below, weight in enumerate((e, f, g, h)):
            row = level + below
            out[p] += weight * (
                a * table[row, node]
                + b * table[row, node + 1]
                + c * table[row, node + 2]
                + d * table[row, node + 3]
            )
