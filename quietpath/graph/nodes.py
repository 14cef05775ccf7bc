"""A computation as a graph of operations on single numbers. Equal parts are one node.

A value with one number an asset is one node for each. A truth is 1 or 0.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import IntEnum, auto
from typing import Any

import numpy as np
from scipy import special

from quietpath.pauses import pause_point


class Op(IntEnum):
    # The leaves.
    CONSTANT = auto()
    TIME = auto()  # or, with a detail, another number that each date has
    SPOT = auto()
    LOG_SPOT = auto()
    GIVEN = auto()  # a number that is handed to each date or step
    VARIABLE = auto()  # as it was before this date's events
    DATE = auto()  # one that a script writes in quotes

    ADD = auto()
    SUBTRACT = auto()
    MULTIPLY = auto()
    DIVIDE = auto()
    POWER = auto()
    FLOOR = auto()
    MIN = auto()
    MAX = auto()
    ABS = auto()
    EXP = auto()
    LOG = auto()
    NORMAL = auto()  # the distribution function
    QUANTILE = auto()  # its inverse
    SQRT = auto()
    LESS = auto()
    LESS_OR_EQUAL = auto()
    EQUAL = auto()
    SELECT = auto()  # the second operand if the first is true, or else the third
    CHECK = auto()  # the first operand, which must be finite wherever the second is true

    ENTRY = auto()  # of a table, at the row that its operand numbers
    HELD = auto()  # its operand, with no derivative
    SELDOM = auto()  # a truth that few paths have, so that what it selects can mostly be skipped


COMPARISONS = Op.LESS, Op.LESS_OR_EQUAL, Op.EQUAL

MEANINGS: dict[Op, Callable[..., Any]] = {
    Op.ADD: np.add,
    Op.SUBTRACT: np.subtract,
    Op.MULTIPLY: np.multiply,
    Op.DIVIDE: np.divide,
    Op.POWER: np.power,
    Op.FLOOR: np.floor,
    Op.MIN: np.minimum,
    Op.MAX: np.maximum,
    Op.ABS: np.abs,
    Op.EXP: np.exp,
    Op.LOG: np.log,
    Op.NORMAL: special.ndtr,
    Op.QUANTILE: special.ndtri,
    Op.SQRT: np.sqrt,
    Op.LESS: np.less,
    Op.LESS_OR_EQUAL: np.less_equal,
    Op.EQUAL: np.equal,
    Op.SELECT: np.where,
    Op.CHECK: lambda value, _: value,
    Op.HELD: lambda value: value,
    Op.SELDOM: lambda truth: truth,
}


@dataclass(frozen=True, eq=False, slots=True)
class Node:
    number: int  # an operand's is always lower
    op: Op
    operands: tuple["Node", ...]
    detail: Any  # a constant's value, a spot's asset, the name of what is read, or a check's complaint
    is_random: bool  # whether it depends on a spot or a variable

    def equals(self, value: float) -> bool:
        return self.op is Op.CONSTANT and self.detail == value


_WORK_BETWEEN_PAUSES = 1000  # operations: a few milliseconds


class TooMuchWorkError(Exception):
    pass


class Graph:
    def __init__(self, most_work: float = math.inf) -> None:
        self._nodes: dict[tuple, Node] = {}
        self.work, self.most_work = 0, most_work
        self.zero, self.one = self.constant(0.0), self.constant(1.0)

    def spend(self, work: int) -> None:
        self.work += work
        if self.work % _WORK_BETWEEN_PAUSES < work:
            pause_point()
        if self.work > self.most_work:
            raise TooMuchWorkError

    def node(self, op: Op, *operands: Node, detail: Any = None) -> Node:
        self.spend(1)
        if (key := (op, operands, detail)) not in self._nodes:
            is_random = op in (Op.SPOT, Op.VARIABLE) or any(each.is_random for each in operands)
            self._nodes[key] = Node(len(self._nodes), op, operands, detail, is_random)
        return self._nodes[key]

    def constant(self, value: float) -> Node:
        return self.node(Op.CONSTANT, detail=float(value))

    def apply(self, op: Op, *operands: Node) -> Node:
        """Return the operation, or something simpler that is the same wherever its operands are finite."""
        if all(each.op is Op.CONSTANT for each in operands):
            with np.errstate(all="ignore"):
                return self.constant(MEANINGS[op](*(each.detail for each in operands)))
        match op, operands:
            case Op.SELECT, (condition, yes, no) if condition.op is Op.CONSTANT or yes is no:
                return no if condition.equals(0) else yes
            case (Op.ADD | Op.SUBTRACT, (x, y)) if y.equals(0):
                return x
            case Op.ADD, (x, y) if x.equals(0):
                return y
            case (Op.MULTIPLY | Op.DIVIDE | Op.POWER, (x, y)) if y.equals(1):
                return x
            case Op.MULTIPLY, (x, y) if x.equals(1):
                return y
            case Op.POWER, (x, y) if y.equals(2):
                return self.node(Op.MULTIPLY, x, x)
        return self.node(op, *operands)

    def check(self, value: Node, where: Node, complaint: Any) -> Node:
        is_surely_finite = value.op is Op.CONSTANT and math.isfinite(value.detail)
        return value if is_surely_finite else self.node(Op.CHECK, value, where, detail=complaint)

    def both(self, first: Node, second: Node) -> Node:
        """Return the conjunction of two truths."""
        return first if second.equals(1) else self.apply(Op.SELECT, first, second, self.zero)

    def negation(self, value: Node) -> Node:
        return self.apply(Op.EQUAL, value, self.zero)

    def truth(self, value: Node) -> Node:
        return value if value.op in COMPARISONS else self.negation(self.negation(value))


def operands_of(node: Node) -> tuple[Node, ...]:
    """Return the operands that a node's value depends on, which leaves out a check's condition."""
    return node.operands[:1] if node.op is Op.CHECK else node.operands


def needed_for(roots: Iterable[Node], with_checks: bool = True) -> list[Node]:
    """Return the roots and all that they depend on, each after its operands."""
    pause_point()
    found = set(roots)
    waiting = list(found)
    while waiting:
        node = waiting.pop()
        operands = node.operands if with_checks else operands_of(node)
        waiting += set(operands) - found
        found.update(operands)
    return sorted(found, key=lambda node: node.number)


def seldom_needed(nodes: list[Node], roots: Iterable[Node]) -> dict[Node, Node]:
    """Return the operations that matter only where some seldom truth holds, each with that truth.

    `nodes` are the roots and all that they depend on, in order.
    """
    needed_if: dict[Node, Node | None] = dict.fromkeys(roots)  # None stands for always
    for node in reversed(nodes):
        for place, operand in enumerate(node.operands):
            is_seldom_arm = node.op is Op.SELECT and place == 1 and node.operands[0].op is Op.SELDOM
            truth = needed_if[node] or (node.operands[0] if is_seldom_arm else None)
            needed_if[operand] = truth if needed_if.get(operand, truth) is truth else None
    return {node: truth for node, truth in needed_if.items() if truth and node.operands}


def is_never_negative(root: Node) -> bool:
    """Return True only if that is plain from the root's operations."""
    is_so: dict[Node, bool] = {}
    for node in needed_for([root], with_checks=False):
        operands = [is_so.get(each, False) for each in node.operands]
        match node.op:
            case Op.CONSTANT:
                is_so[node] = node.detail >= 0
            case Op.ADD | Op.MULTIPLY | Op.DIVIDE | Op.MIN | Op.FLOOR:
                is_so[node] = all(operands)
            case Op.MAX:
                is_so[node] = any(operands)
            case Op.SELECT:
                is_so[node] = all(operands[1:])
            case Op.CHECK | Op.POWER:
                is_so[node] = operands[0]
            case op:
                is_so[node] = op in (Op.TIME, Op.SPOT, Op.ABS, Op.EXP, Op.SQRT, *COMPARISONS)
    return is_so[root]
