"""From a graph to a listing: its operations in order, each on a few numbered registers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from quietpath.api.script.graph import Node, Op, needed_for
from quietpath.pauses import pause_point

STORE, EMIT = -1, -2  # the two instructions that are no node: into a row of the state, and of the output


@dataclass(frozen=True)
class Listing:
    instructions: list[tuple[int, int, int, int, int]]  # the operation, its target and three operands
    constants: list[float]  # by instruction
    complaints: list[Any]  # by instruction; those of the checks
    registers: int
    outputs: int
    numbers: int  # that it reads of its date: the time, and any others


def assemble(
    outputs: Sequence[Node],
    rows: Mapping[Any, int],
    updates: Mapping[Any, Node] | None = None,
    checks: Sequence[Node] | None = None,
) -> Listing:
    """Without `checks`, none is made, and whatever fails is left as it comes."""
    updates, is_checked = updates or {}, checks is not None
    roots = [*outputs, *updates.values()]
    nodes = needed_for([*roots, *(checks or ())], is_checked)

    def source(node: Node) -> Node:
        while node.op is Op.CHECK and not is_checked:
            node = node.operands[0]
        return node

    nodes = [node for node in nodes if source(node) is node]
    last_use = {source(operand): node for node in nodes for operand in node.operands}
    kept = {source(root) for root in roots}
    register: dict[Node, int] = {}
    free: list[int] = []
    instructions, count = [], 0
    for node in nodes:
        pause_point()
        # The target is taken before any operand is freed. A loop whose arrays overlap is not vectorised.
        register[node], count = (free.pop(), count) if free else (count, count + 1)
        operands = [source(operand) for operand in node.operands]
        numbers = [register[operand] for operand in operands]
        if node.op in (Op.SPOT, Op.LOG_SPOT, Op.GIVEN):
            numbers = [node.detail]
        elif node.op is Op.VARIABLE:
            numbers = [rows[node.detail]]
        elif node.op is Op.TIME:
            numbers = [node.detail or 0]
        first, second, third = [*numbers, 0, 0, 0][:3]
        instructions.append((int(node.op), register[node], first, second, third))
        done = [each for each in dict.fromkeys([*operands, node]) if last_use.get(each, node) is node]
        free += [register[each] for each in done if each not in kept]

    instructions += [(EMIT, row, register[source(node)], 0, 0) for row, node in enumerate(outputs)]
    instructions += [(STORE, rows[entry], register[source(node)], 0, 0) for entry, node in updates.items()]
    constants = [node.detail if node.op is Op.CONSTANT else 0.0 for node in nodes] + [0.0] * len(roots)
    complaints = [node.detail if node.op is Op.CHECK else None for node in nodes] + [None] * len(roots)
    read = max((node.detail or 0 for node in nodes if node.op is Op.TIME), default=0)
    return Listing(instructions, constants, complaints, count, len(outputs), 1 + read)
