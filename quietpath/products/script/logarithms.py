"""The logarithms of a script's levels.

A level is a positive multiple of a spot, or the worst, the best or the sum of some levels. When all the spots
grow by exp(g), so does a level. Its logarithm then just gains g, and that of a worst or a best comes from the
log spots with no exponential at all.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from quietpath.graph.algebra import Algebra
from quietpath.graph.nodes import Node, Op, needed_for, operands_of
from quietpath.numerics.functions import TINY

_LARGEST_OFFSET = 100.0  # a larger multiple of a spot might overflow, so it keeps its check
_ORDERINGS = Op.LESS, Op.LESS_OR_EQUAL
_ROUNDING = 1e-13  # of a log spot


@dataclass(frozen=True)
class Logarithm:
    """log level = core + offset. Levels that differ by a constant factor share their core."""

    core: Node
    offset: float
    level: Node  # as the code has it


def logarithms(graph: Algebra, roots: Iterable[Node]) -> dict[Node, Logarithm]:
    """Return the logarithm of every level that the roots depend on, written on `graph`."""
    found: dict[Node, Logarithm] = {}
    for node in needed_for(roots):
        logarithm = _logarithm(graph, node, [found.get(each, each) for each in operands_of(node)])
        if logarithm and abs(logarithm.offset) < _LARGEST_OFFSET:
            found[node] = logarithm
    return found


def _logarithm(graph: Algebra, node: Node, operands: list[Logarithm | Node]) -> Logarithm | None:
    match node.op, operands:
        case Op.SPOT, _:
            log_spot = graph.node(Op.LOG_SPOT, detail=node.detail)
            return Logarithm(log_spot, 0.0, graph.node(Op.SPOT, detail=node.detail))
        case Op.CHECK, [Logarithm() as x]:
            return x
        case Op.MULTIPLY, [Logarithm() as x, Node() as factor] | [Node() as factor, Logarithm() as x]:
            if is_positive_constant(factor):
                level = graph.times(x.level, factor.detail)
                return Logarithm(x.core, x.offset + math.log(factor.detail), level)
        case Op.DIVIDE, [Logarithm() as x, Node() as divisor] if is_positive_constant(divisor):
            level = graph.of(Op.DIVIDE, x.level, divisor.detail)
            return Logarithm(x.core, x.offset - math.log(divisor.detail), level)
        case Op.MIN | Op.MAX, [Logarithm() as x, Logarithm() as y]:
            core = graph.of(node.op, graph.plus(x.core, x.offset), graph.plus(y.core, y.offset))
            return Logarithm(core, 0.0, graph.of(node.op, x.level, y.level))
        case Op.ADD, [Logarithm() as x, Logarithm() as y]:
            level = graph.plus(x.level, y.level)
            return Logarithm(graph.of(Op.LOG, graph.of(Op.MAX, TINY, level)), 0.0, level)
    return None


def with_comparisons_in_logs(graph: Algebra, roots: list[Node]) -> dict[Node, Node]:
    """Return the roots, written on `graph` so that a level is compared with a constant by its logarithm.

    A date that only watches a barrier then takes no exponential. A level is finite, and so loses its check.
    """
    found, written = logarithms(graph, roots), dict[Node, Node]()
    for node in needed_for(roots):
        operands = [written[each] for each in node.operands]
        logs = [_log_of(graph, each, found) for each in node.operands if node.op in _ORDERINGS]
        if node.op is Op.CHECK and node in found:
            written[node] = operands[0]
        elif logs and None not in logs:
            # A level that is its threshold but for rounding, as today's spot may be, counts as equal to it.
            leeway = _ROUNDING if node.op is Op.LESS_OR_EQUAL else -_ROUNDING
            written[node] = graph.of(node.op, graph.minus(*logs), leeway)  # type: ignore[arg-type]
        else:
            written[node] = graph.node(node.op, *operands, detail=node.detail)
    return written


def _log_of(graph: Algebra, node: Node, found: dict[Node, Logarithm]) -> Node | None:
    """Return the logarithm of a level or of a positive constant."""
    if logarithm := found.get(node):
        return graph.plus(logarithm.core, logarithm.offset)
    return graph.constant(math.log(node.detail)) if is_positive_constant(node) else None


def is_positive_constant(node: Node) -> bool:
    return node.op is Op.CONSTANT and 0 < node.detail < math.inf
