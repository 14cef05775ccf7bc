"""Writing formulas on a graph, and differentiating them in reverse.

Each operation hands its adjoint to its operands by the chain rule, as further nodes of the same graph. So the
machine that runs a script also runs its adjoint.
"""

import math
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from quietpath.api.limits import LIMITS
from quietpath.api.script.graph import COMPARISONS, Graph, Node, Op, needed_for
from quietpath.numerics.functions import ROOT_TWO_PI

Term = Node | float

MOST_WORK = 40 * LIMITS.script_operations  # a date may be written out for each stretch, and then backwards
_LARGEST_QUANTILE = 40.0


class Algebra(Graph):
    def __init__(self, most_work: int) -> None:
        self._bounds: dict[Node, float] = {}
        super().__init__(most_work)

    def node(self, op: Op, *operands: Node, detail: Any = None) -> Node:
        node = super().node(op, *operands, detail=detail)
        if node not in self._bounds:
            self._bounds[node] = self._bound(node)
        return node

    def _bound(self, node: Node) -> float:
        """On its absolute value. It is not finite if the value may not be."""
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
        """Zero where it is not finite."""
        if b.op is Op.CONSTANT and b.detail:
            return self.times(a, 1 / b.detail)
        return self.finite(self.of(Op.DIVIDE, a, b))

    def total(self, terms: Iterable[Node]) -> Node:
        total = self.zero
        for term in terms:
            total = self.plus(total, term)
        return total

    def clipped(self, value: Node, least: Term, most: Term) -> Node:
        """On either bound it has no slope, since a tie goes to the first operand."""
        return self.of(Op.MIN, most, self.of(Op.MAX, least, value))

    def finite(self, value: Node) -> Node:
        """Zero where it is not. Whether that fails the job is for the price to say."""
        return self.check(value, self.zero, None)

    def adjoints(self, seeds: list[tuple[Node, Node]], is_input: Callable[[Node], bool]) -> dict[Node, Node]:
        """Given some nodes and their adjoints, those of the inputs that they depend on."""
        nodes, varying = needed_for(node for node, _ in seeds), set[Node]()
        for node in nodes:
            operands = node.operands[1:] if node.op is Op.SELECT else node.operands
            if is_input(node) or (node.op not in (*COMPARISONS, Op.FLOOR) and varying.intersection(operands)):
                varying.add(node)

        found: dict[Node, Node] = {}
        for node, seed in seeds:
            found[node] = self.plus(found.get(node, self.zero), seed)
        for node in reversed(nodes):
            if node in varying and node in found:
                for operand, op, share in self._shares(node, found[node]):
                    found[operand] = self.of(op, found.get(operand, self.zero), share)
        return {node: found[node] for node in nodes if is_input(node) and node in found}

    def _shares(self, node: Node, bar: Node) -> Iterator[tuple[Node, Op, Node]]:
        """Each operand, and what is added to its adjoint or subtracted. Those not needed are never run."""
        match node.op, node.operands:
            case (Op.ADD | Op.SUBTRACT, (a, b)):
                yield from ((a, Op.ADD, bar), (b, node.op, bar))
            case Op.MULTIPLY, (a, b):
                yield from ((a, Op.ADD, self.times(bar, b)), (b, Op.ADD, self.times(bar, a)))
            case Op.DIVIDE, (a, b):
                yield a, Op.ADD, (share := self.over(bar, b))
                yield b, Op.SUBTRACT, self.finite(self.times(share, node))
            case Op.POWER, (a, b):
                lower = self.of(Op.POWER, a, self.minus(b, 1))
                yield a, Op.ADD, self.finite(self.times(bar, self.times(b, lower)))
                yield b, Op.ADD, self.finite(self.times(bar, self.times(node, self.of(Op.LOG, a))))
            case (Op.MIN | Op.MAX, (a, b)):
                yield from self._either(self.of(Op.EQUAL, node, a), a, b, bar)
            case Op.SELECT, (condition, yes, no):
                yield from self._either(condition, yes, no, bar)
            case Op.CHECK, (a, _):
                yield a, Op.ADD, self.of(Op.SELECT, self.of(Op.EQUAL, node, a), bar, 0)
            case _, (a,):
                yield a, Op.ADD, self._times_slope(node, a, bar)

    def _either(self, condition: Node, yes: Node, no: Node, bar: Node) -> Iterator[tuple[Node, Op, Node]]:
        yield yes, Op.ADD, self.of(Op.SELECT, condition, bar, 0)
        yield no, Op.ADD, self.of(Op.SELECT, condition, 0, bar)

    def _times_slope(self, node: Node, a: Node, bar: Node) -> Node:
        match node.op:
            case Op.ABS:
                return self.of(Op.SELECT, self.of(Op.LESS, a, 0), self.minus(0, bar), bar)
            case Op.EXP:
                return self.finite(self.times(bar, node))
            case Op.LOG:
                return self.over(bar, a)
            case Op.SQRT:
                return self.over(self.times(bar, 0.5), node)
            case Op.NORMAL:
                return self.times(bar, self._density(a))
            case Op.QUANTILE:
                return self.over(bar, self._density(node))
        raise NotImplementedError(node.op)

    def _density(self, z: Node) -> Node:
        return self.times(self.of(Op.EXP, self.times(self.times(z, z), -0.5)), 1 / ROOT_TWO_PI)
