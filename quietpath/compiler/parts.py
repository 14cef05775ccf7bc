"""Cutting a listing into parts that run one after another, and hand their values on in registers."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from quietpath.compiler.listing import ALWAYS, Access, Instruction, Listing, Output, Row, listing_of
from quietpath.graph.nodes import Op
from quietpath.pauses import pause_point


class Register(NamedTuple):
    """The name of a row that holds an intermediate value."""

    number: int


def one_operation_at_a_time(listing: Listing) -> Iterator[Listing]:
    """Yield listings of one operation each, which together do the same, to the bit.

    They have only a few dozen structures among them, so a graph of any size needs next to no compiling. The
    listing may hold no table and no literal.
    """
    _, instructions, outputs, _ = listing.structure
    written = {output.value for output in outputs}
    last_use = {operand: number for number, each in enumerate(instructions) for operand in each.operands}
    sources: dict[int, Row] = {}
    free: list[Register] = []
    registers = 0

    for number, instruction in enumerate(instructions):
        pause_point()
        if instruction.row is not None:
            sources[number] = listing.row(instruction.row)
            if number not in written:  # or else it is copied, since another output may overwrite its row
                continue
        if not free:
            free.append(Register(registers))
            registers += 1
        target = free.pop()
        operands = instruction.operands or (number,)
        complaints = {len(operands): listing.complaints[number]} if number in listing.complaints else {}
        op = instruction.op if instruction.operands else None
        yield _one_operation(op, [sources[each] for each in operands], Row(target, Access.STORE), complaints)
        sources[number] = Row(target, Access.READ)
        for used in dict.fromkeys([*operands, number]):
            is_done = last_use.get(used, number) == number and used not in written
            if is_done and isinstance(register := sources[used].name, Register):
                free.append(register)

    for output in outputs:
        yield _one_operation(None, [sources[output.value]], listing.row(output.row), {})


def _one_operation(op: Op | None, sources: list[Row], target: Row, complaints: dict[int, Any]) -> Listing:
    """Return the listing of one operation, or with None of a copy."""
    instructions = [Instruction(Op.GIVEN, row=row) for row in range(len(sources))]
    if op:
        instructions.append(Instruction(op, tuple(range(len(sources)))))
    return listing_of(
        [*sources, target], instructions, [Output(len(sources), len(instructions) - 1)], complaints
    )


def around_seldom_branches(listing: Listing) -> Iterator[Listing]:
    """Yield parts, in which whatever few paths need is on its own, and runs only on those paths.

    A tile could skip it only if none of its paths needed it. A truth that all paths share stays a plain
    branch. The listing may hold no check that can fail.
    """
    cutting = _Cutting(listing)
    for depth, guard in sorted(cutting.handed_on, reverse=True):
        part = _Part(cutting, depth)
        for number in sorted(cutting.handed_on[depth, guard]):
            part.write(Row(Register(number), Access.STORE), number)
        yield replace(part.listing(), only_where=None if guard == ALWAYS else Register(guard))
    last = _Part(cutting, depth=0)
    for output in listing.structure.outputs:
        last.write(listing.row(output.row), output.value, output.entry)
    yield last.listing()


class _Cutting:
    """Each instruction runs as late as it can. Its depth counts the later parts, and is odd in a branch."""

    def __init__(self, listing: Listing) -> None:
        self.listing, instructions = listing, listing.structure.instructions
        shared: set[int] = set()
        for number, instruction in enumerate(instructions):
            is_read_by_path = (
                instruction.row is not None and listing.row(instruction.row).access is Access.READ
            )
            if (
                shared.issuperset(instruction.operands)
                and not is_read_by_path
                and instruction.op is not Op.ENTRY
            ):
                shared.add(number)
        # What is as cheap to work out again as to hand on is in every part that needs it.
        self.repeated = shared | {
            number for number, each in enumerate(instructions) if each.row is not None or each.guard in shared
        }

        needed_at: dict[int, set[int]] = defaultdict(set)  # the depths of each instruction's users
        for output in listing.structure.outputs:
            needed_at[output.value].add(0)
            if output.entry is not None:
                needed_at[output.entry].add(0)
        self.depths: dict[int, int] = {}
        self.handed_on: dict[tuple[int, int], set[int]] = defaultdict(set)  # by a part's depth and guard
        for number in range(len(instructions) - 1, -1, -1):
            instruction, depths = instructions[number], needed_at[number]
            if depths and number not in self.repeated:
                is_in_branch = instruction.guard != ALWAYS
                depth = self.depths[number] = max(depths) + (max(depths) % 2 != is_in_branch)
                if depths != {depth}:
                    self.handed_on[depth, instruction.guard].add(number)
                depths = {depth}
                if is_in_branch:
                    needed_at[instruction.guard].add(depth)
            for operand in instruction.operands:
                needed_at[operand] |= depths


class _Part:
    def __init__(self, cutting: _Cutting, depth: int) -> None:
        self.cutting, self.depth = cutting, depth
        self.rows: dict[Row, int] = {}
        self.writes: list[tuple[Row, int, int | None]] = []

    def write(self, row: Row, value: int, entry: int | None = None) -> None:
        self.writes.append((row, value, entry))

    def _is_its_own(self, number: int) -> bool:
        return number in self.cutting.repeated or self.cutting.depths[number] == self.depth

    def listing(self) -> Listing:
        whole = self.cutting.listing
        needed = {number for _, *numbers in self.writes for number in numbers if number is not None}
        for number in range(max(needed, default=-1), -1, -1):
            if number in needed and self._is_its_own(number):
                instruction = whole.structure.instructions[number]
                needed.update(instruction.operands, {instruction.guard} & self.cutting.repeated)

        places = {number: place for place, number in enumerate(sorted(needed))}
        instructions = [self._instruction(number, places) for number in places]
        outputs = [
            Output(self._row(row), places[value], None if entry is None else places[entry])
            for row, value, entry in self.writes
        ]
        return listing_of(list(self.rows), instructions, outputs, {})

    def _row(self, row: Row) -> int:
        return self.rows.setdefault(row, len(self.rows))

    def _instruction(self, number: int, places: dict[int, int]) -> Instruction:
        whole = self.cutting.listing
        if not self._is_its_own(number):
            return Instruction(Op.GIVEN, row=self._row(Row(Register(number), Access.READ)))
        op, operands, row, detail, guard = whole.structure.instructions[number]
        row = None if row is None else self._row(whole.row(row))
        guard = places[guard] if guard in self.cutting.repeated else ALWAYS
        return Instruction(op, tuple(places[each] for each in operands), row, detail, guard)
