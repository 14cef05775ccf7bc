"""Machine code that reads a table at a different row for each path, and that adds to its adjoint there.

A path's entries lie side by side, so each lane makes one short load, and the lanes are then transposed. That
is quicker than a gather for each entry, and needs no special instruction.
"""

from typing import Any

from llvmlite import ir

from quietpath.numerics.lanes import FLOAT, HALF_WORD, SINGLE, WORD, Lanes


def read_entries(table: Any, shape: tuple[int, ...], rows: Lanes, offset: int) -> tuple[Lanes, Lanes]:
    """Return the numbers that lie `offset` and `offset` + 1 places after the start of each lane's row."""
    builder, (_, columns), width = rows.builder, shape, rows.width
    pairs = []
    for start in _row_starts(rows, columns):
        address = builder.gep(table, [builder.add(start, WORD(offset))], source_etype=FLOAT)
        pairs.append(builder.load(address, typ=ir.VectorType(FLOAT, 2), align=8))
    even, odd = _joined(builder, pairs[::2]), _joined(builder, pairs[1::2])
    firsts = [lane - 1 + width if lane % 2 else lane for lane in range(width)]
    first, second = (_shuffled(builder, even, odd, [place + each for place in firsts]) for each in (0, 1))
    return Lanes(builder, first), Lanes(builder, second)


def add_to_table(
    sums: Any, shape: tuple[int, ...], rows: Lanes, first_group: Any, amounts: dict[int, Lanes]
) -> None:
    """Add each amount at its offset from the start of each lane's row, in the sums of that lane's group."""
    builder, (nodes, columns), width = rows.builder, shape, rows.width
    span = 1 << max(amounts).bit_length()
    assert span <= 2 * columns, "a power of two must span the entries of two nodes"
    singles = [
        builder.fptrunc(amounts.get(offset, rows.constant(0.0)).value, rows.shaped(SINGLE))
        for offset in range(span)
    ]
    by_offset = _joined(builder, singles)
    order = [offset * width + lane for lane in range(width) for offset in range(span)]
    by_lane = _shuffled(builder, by_offset, by_offset, order)

    first_table = builder.gep(sums, [builder.mul(first_group, WORD(nodes * columns))], source_etype=SINGLE)
    for lane, start in enumerate(_row_starts(rows, columns)):
        own = _shuffled(builder, by_lane, by_lane, list(range(lane * span, (lane + 1) * span)))
        index = builder.add(start, WORD(lane * nodes * columns))
        address = builder.gep(first_table, [index], source_etype=SINGLE)
        builder.store(builder.fadd(builder.load(address, typ=own.type, align=4), own), address, align=4)


def _row_starts(rows: Lanes, columns: int) -> list[Any]:
    """Return, for each lane, how many numbers of the table come before its row."""
    builder = rows.builder
    starts = Lanes(builder, builder.fptosi(rows.value, rows.shaped(HALF_WORD))) * columns
    return [
        builder.zext(builder.extract_element(starts.value, WORD(lane)), WORD) for lane in range(rows.width)
    ]


def _shuffled(builder: ir.IRBuilder, first: Any, second: Any, places: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(HALF_WORD, len(places))(places))


def _joined(builder: ir.IRBuilder, vectors: list[Any]) -> Any:
    """Return one vector of all their lanes. Their number is a power of two."""
    while len(vectors) > 1:
        places = list(range(2 * vectors[0].type.count))
        pairs = zip(vectors[::2], vectors[1::2], strict=True)
        vectors = [_shuffled(builder, first, second, places) for first, second in pairs]
    return vectors[0]
