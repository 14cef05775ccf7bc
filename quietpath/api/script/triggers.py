"""Where a date's code changes course as all the spots move together.

Multiply every spot by one number, lambda. The worst, the best and any weighted sum of them are then
multiplied by it too. So most of what a contract compares is a straight line,

    slope x lambda + intercept,

and the comparison turns at lambda = -intercept / slope. That is a trigger. A minimum or a maximum of two such
lines has a kink there instead. It is then one or the other, so where it meets a third line, as in a collar,
there may be a kink for each.
"""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

from quietpath.graph.nodes import Graph, Node, Op, needed_for, operands_of

_MOST_THRESHOLDS = 6  # each costs another run of the code


class Line(NamedTuple):
    slope: Node
    intercept: Node

    @property
    def is_flat(self) -> bool:
        return self.slope.equals(0)


@dataclass(frozen=True)
class Thresholds:
    lines: tuple[Line, ...]  # each is zero at its threshold; triggers come before kinks
    triggers: int
    decide_stopping: bool  # whether the code stops on all of the stretch between two, or on none of it
    pays_straight: bool  # whether on each such stretch, every payment is a straight line
    turning: dict[Node, Line]  # each comparison of two lines, and its trigger


def find_thresholds(graph: Graph, payments: list[Node], updates: list[Node], alive: Node) -> Thresholds:
    lines: dict[Node, Line | None] = {}
    pieces: dict[Node, list[Line]] = {}  # the lines of which a node is always one, if any are known
    degrees: dict[Node, float] = {}  # in lambda, between thresholds: 0, 1, or more for anything else
    turning: dict[Node, Line] = {}
    kinks: dict[Line, None] = {}
    for node in needed_for([*payments, *updates, alive], with_checks=False):
        operands = operands_of(node)
        known = [line for operand in operands if (line := lines[operand])]
        are_lines = len(known) == len(operands)
        lines[node] = line = _line(graph, node, known) if are_lines else None
        pieces[node] = [line] if line else []
        of_operands = [pieces[operand] for operand in operands]
        if line:
            degrees[node] = 0 if line.is_flat else 1
        elif are_lines and node.op in (Op.LESS, Op.LESS_OR_EQUAL):
            turning[node], degrees[node] = _difference(graph, *known), 0
        elif are_lines and node.op is Op.ABS:
            kinks[known[0]], degrees[node] = None, 1
        elif node.op in (Op.MIN, Op.MAX) and 0 < math.prod(map(len, of_operands)) <= _MOST_THRESHOLDS:
            crossings = (_difference(graph, *pair) for pair in itertools.product(*of_operands))
            kinks |= dict.fromkeys(each for each in crossings if are_lines or not each.is_flat)
            pieces[node], degrees[node] = [each for own in of_operands for each in own], 1
        else:
            degrees[node] = _degree(node.op, [degrees[operand] for operand in operands])
    triggers = dict.fromkeys(turning.values())
    found = tuple(triggers | kinks)
    return Thresholds(
        lines=found[:_MOST_THRESHOLDS],
        triggers=min(len(triggers), _MOST_THRESHOLDS),
        decide_stopping=alive.op is Op.VARIABLE
        or (degrees[alive] == 0 and len(triggers) <= _MOST_THRESHOLDS),
        pays_straight=len(found) <= _MOST_THRESHOLDS and all(degrees[each] <= 1 for each in payments),
        turning=turning,
    )


def _degree(op: Op, operands: list[float]) -> float:
    match op, operands:
        case (Op.ADD | Op.SUBTRACT | Op.CHECK, _) | (Op.SELECT, [0, _, _]) | (Op.DIVIDE, [_, 0]):
            return max(operands)
        case Op.MULTIPLY, _:
            return sum(operands)
    return math.inf if any(operands) else 0


def _difference(graph: Graph, first: Line, second: Line) -> Line:
    """Return the difference of two lines.

    The one that moves comes first, so that x < k and k <= x are the same threshold.
    """
    first, second = (second, first) if first.is_flat else (first, second)
    return Line(*(graph.apply(Op.SUBTRACT, *parts) for parts in zip(first, second, strict=True)))


def _line(graph: Graph, node: Node, operands: list[Line]) -> Line | None:
    def scaled(line: Line, op: Op, by: Line) -> Line:
        return Line(*(part if part.equals(0) else graph.apply(op, part, by.intercept) for part in line))

    if node.op is Op.SPOT:
        return Line(node, graph.zero)
    if node.op is Op.CHECK:
        return operands[0]
    if all(line.is_flat for line in operands):
        return Line(graph.zero, node)
    through_zero = all(line.intercept.equals(0) for line in operands)
    match node.op, operands:
        case (Op.ADD | Op.SUBTRACT, [x, y]):
            return Line(*(graph.apply(node.op, *parts) for parts in zip(x, y, strict=True)))
        case (Op.MULTIPLY | Op.DIVIDE, [x, y]) if y.is_flat:
            return scaled(x, node.op, y)
        case Op.MULTIPLY, [x, y] if x.is_flat:
            return scaled(y, node.op, x)
        case (Op.DIVIDE | Op.LESS | Op.LESS_OR_EQUAL | Op.EQUAL, _) if through_zero:
            return Line(graph.zero, node)
        case (Op.MIN | Op.MAX, [x, y]) if x.intercept is y.intercept:
            return Line(graph.apply(node.op, x.slope, y.slope), x.intercept)
        case Op.ABS, [x] if through_zero:
            return Line(node, graph.zero)
        case Op.SELECT, [condition, yes, no] if condition.is_flat:
            choices = zip(yes, no, strict=True)
            return Line(*(graph.apply(Op.SELECT, condition.intercept, *parts) for parts in choices))
    return None


def extreme_in(line: Line, assets: int) -> tuple[int, list[Node]] | None:
    """Return the side and the terms of the extreme in a line's slope, or None if it has no such form.

    The slope must be a multiple of the best (+1) or the worst (-1) of one term for each asset.
    """
    extremes = [node for node in needed_for([line.slope], with_checks=False) if node.op in (Op.MIN, Op.MAX)]
    if len(extremes) != assets - 1 or len({node.op for node in extremes}) != 1:
        return None
    terms: dict[tuple[int, ...], Node] = {}
    for term in {operand for node in extremes for operand in node.operands} - set(extremes):
        parts = needed_for([term], with_checks=False)
        terms[tuple(part.detail for part in parts if part.op is Op.SPOT)] = term
    if set(terms) != {(asset,) for asset in range(assets)}:
        return None
    return 1 if extremes[0].op is Op.MAX else -1, [terms[(asset,)] for asset in range(assets)]
