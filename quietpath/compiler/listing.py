"""From a graph to a listing: its operations in order, and the rows of memory that they read and write.

A listing's `structure` holds no address and none of a request's numbers. It alone decides the machine code,
so two contracts of one shape share that.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum, auto
from typing import Any, NamedTuple

from quietpath.graph.nodes import Node, Op, needed_for, seldom_needed

ALWAYS = -1  # the guard of an instruction that is never skipped


class Access(IntEnum):
    """How a routine uses a row of memory."""

    READ = auto()  # a number for each path
    READ_SHARED = auto()  # one number for all paths
    READ_TABLE = auto()  # [node, column]
    STORE = auto()
    ADD = auto()
    ADD_BY_GROUP = auto()  # to one sum for each group of paths
    ADD_TO_TABLE = auto()  # [group, node, column], in single precision


class Row(NamedTuple):
    name: Hashable  # by which its owner finds its address
    access: Access
    shape: tuple[int, ...] = ()  # of a table: its nodes and its columns


class Write(NamedTuple):
    row: Row
    value: Node
    entry: Node | None = None  # of the table, if the value is added to one


class Instruction(NamedTuple):
    op: Op
    operands: tuple[int, ...] = ()  # earlier instructions
    row: int | None = None  # that it reads
    detail: float = 0  # a constant's value, or an entry's offset
    guard: int = ALWAYS  # the seldom truth without which it is not needed


class Output(NamedTuple):
    row: int
    value: int
    entry: int | None = None


class Structure(NamedTuple):
    rows: tuple[tuple[Access, tuple[int, ...]], ...]
    instructions: tuple[Instruction, ...]
    outputs: tuple[Output, ...]  # which are written once all has been read
    may_fuse: bool = False  # a product with a sum, which then round only once


@dataclass(frozen=True)
class Listing:
    structure: Structure
    row_names: list[Hashable]
    complaints: dict[int, Any]  # of each check, by its instruction
    only_where: Hashable = None  # names a row of truths, if it runs only on the paths where that holds

    def row(self, number: int) -> Row:
        return Row(self.row_names[number], *self.structure.rows[number])

    def fused(self) -> "Listing":
        """Return it quicker, for formulas whose last bit nobody relies on."""
        return replace(self, structure=self.structure._replace(may_fuse=True))


# Says what a leaf or a table's entry is: a row to read, or other nodes. None writes a constant into the code.
Meaning = Callable[[Node], Row | Node | None]


def assemble(writes: Sequence[Write], meaning: Meaning, checks: Sequence[Node] | None = ()) -> Listing:
    """List what the writes need, and the further `checks`. With None for those, no check at all is made."""
    roots = [node for write in writes for node in (write.value, write.entry) if node]
    assembler = _Assembler(meaning, makes_checks=checks is not None)
    assembler.add([*roots, *(checks or ())])
    outputs = []
    for row, value, entry in writes:
        place, number = assembler.row(row), assembler.use(value)
        outputs.append(Output(place, number, None if entry is None else assembler.use(entry)))
    return listing_of(assembler.rows, assembler.instructions, outputs, assembler.complaints)


def listing_of(
    rows: list[Row], instructions: list[Instruction], outputs: list[Output], complaints: dict[int, Any]
) -> Listing:
    structure = Structure(tuple((row.access, row.shape) for row in rows), tuple(instructions), tuple(outputs))
    return Listing(structure, [row.name for row in rows], complaints)


class _Assembler:
    def __init__(self, meaning: Meaning, makes_checks: bool) -> None:
        self.meaning, self.makes_checks = meaning, makes_checks
        self.instructions: list[Instruction] = []
        self.numbers: dict[Node, int] = {}  # of the instruction that gives each node
        self.rows: list[Row] = []
        self.places: dict[Row, int] = {}  # among those
        self.complaints: dict[int, Any] = {}

    def row(self, row: Row) -> int:
        if row not in self.places:
            self.places[row] = len(self.rows)
            self.rows.append(row)
        return self.places[row]

    def use(self, node: Node) -> int:
        """Return the instruction that gives a node.

        Each use of a constant has its own, so that the structure is the same whether or not two are equal.
        """
        if node.op is not Op.CONSTANT:
            return self.numbers[node]
        if isinstance(row := self.meaning(node), Row):
            self.rows.append(row)
            self.instructions.append(Instruction(Op.GIVEN, row=len(self.rows) - 1))
        else:
            self.instructions.append(Instruction(Op.CONSTANT, detail=node.detail))
        return len(self.instructions) - 1

    def add(self, roots: list[Node]) -> None:
        nodes = needed_for(roots, self.makes_checks)
        needed_if = seldom_needed(nodes, roots) if self.makes_checks else {}
        # A seldom truth may be younger than what it guards, so whatever it depends on is listed first.
        early = needed_for(set(needed_if.values()))
        for node in (*early, *nodes):
            if node not in self.numbers and node.op is not Op.CONSTANT:
                guard = self.numbers.get(needed_if[node], ALWAYS) if node in needed_if else ALWAYS
                self.numbers[node] = self._listed(node, guard)

    def _listed(self, node: Node, guard: int) -> int:
        """List one node, whose operands have been listed, and return the number of its instruction."""
        if node.op is Op.HELD or (node.op is Op.CHECK and not self.makes_checks):
            return self.use(node.operands[0])
        never_fails = node.op is Op.CHECK and node.operands[1].equals(0)  # it only turns a NaN to zero
        operands = tuple(map(self.use, node.operands[:1] if never_fails else node.operands))
        instruction = Instruction(node.op, operands, guard=guard)
        if node.op is Op.CHECK and not never_fails:
            self.complaints[len(self.instructions)] = node.detail
        elif node.op is Op.ENTRY or not operands:
            match self.meaning(node):
                case Node() as other:
                    self.add([other])
                    return self.numbers[other]
                case Row() as row if node.op is Op.ENTRY:
                    instruction = instruction._replace(row=self.row(row), detail=node.detail[1])
                case Row() as row:
                    instruction = Instruction(Op.GIVEN, row=self.row(row))
        self.instructions.append(instruction)
        return len(self.instructions) - 1
