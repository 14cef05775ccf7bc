"""Writing formulas on a graph. It keeps a bound on each value, so that no needless check is made."""

import math
import sys
from collections.abc import Iterable
from typing import Any

from quietpath.graph.nodes import COMPARISONS, Graph, Node, Op

Term = Node | float

_LARGEST_QUANTILE = 40.0  # no probability in double precision has a larger one


class Algebra(Graph):
    def __init__(self, most_work: float = math.inf) -> None:
        self._bounds: dict[Node, float] = {}
        super().__init__(most_work)

    def node(self, op: Op, *operands: Node, detail: Any = None) -> Node:
        node = super().node(op, *operands, detail=detail)
        if node not in self._bounds:
            self._bounds[node] = self._bound(node)
        return node

    def _bound(self, node: Node) -> float:
        """Return a bound on the node's absolute value, which is not finite if the value may not be."""
        match node.op, [self._bounds[each] for each in node.operands]:
            case Op.CONSTANT, _:
                return abs(node.detail)
            case (_, []) | (Op.CHECK, _):
                return sys.float_info.max
            case op, _ if op in COMPARISONS:
                return 1.0
            case Op.SELECT, [_, *arms] if all(map(math.isfinite, arms)):
                return max(arms)
            case _, bounds if not all(map(math.isfinite, bounds)):
                return math.inf
            case Op.ADD | Op.SUBTRACT, [a, b]:
                return a + b
            case Op.MULTIPLY, [a, b]:
                return a * b
            case Op.MIN | Op.MAX | Op.ABS, bounds:
                return max(bounds)
            case Op.NORMAL, _:
                return 1.0
            case Op.QUANTILE, _:
                return _LARGEST_QUANTILE
        return math.inf

    def check(self, value: Node, where: Node, complaint: Any) -> Node:
        return value if math.isfinite(self._bounds[value]) else super().check(value, where, complaint)

    def of(self, op: Op, *terms: Term) -> Node:
        return self.apply(op, *(term if isinstance(term, Node) else self.constant(term) for term in terms))

    def plus(self, a: Term, b: Term) -> Node:
        return self.of(Op.ADD, a, b)

    def minus(self, a: Term, b: Term) -> Node:
        return self.of(Op.SUBTRACT, a, b)

    def times(self, a: Term, b: Term) -> Node:
        is_zero = any(isinstance(each, Node) and each.equals(0) for each in (a, b))
        return self.zero if is_zero else self.of(Op.MULTIPLY, a, b)

    def over(self, a: Node, b: Node) -> Node:
        """Return a / b, or zero where that is not finite."""
        if b.op is Op.CONSTANT and b.detail:
            return self.times(a, 1 / b.detail)
        return self.finite(self.of(Op.DIVIDE, a, b))

    def total(self, terms: Iterable[Node]) -> Node:
        total = self.zero
        for term in terms:
            total = self.plus(total, term)
        return total

    def clipped(self, value: Node, least: Term, most: Term) -> Node:
        """Return the value within its bounds. On one it has no slope, since a tie goes to the bound."""
        return self.of(Op.MIN, most, self.of(Op.MAX, least, value))

    def finite(self, value: Node) -> Node:
        """Return the value, or zero where it is not finite. That never fails the job."""
        return self.check(value, self.zero, None)
