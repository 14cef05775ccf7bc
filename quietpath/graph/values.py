"""Symbolic numbers. Ordinary Python on them writes a graph, so a formula is written once, as it reads.

    def lognormal_step(log_spot: Value, shock: Value, deviation: Value) -> Value:
        return log_spot - deviation**2 / 2 + deviation * shock

A value stands for one number on one path. It has no truth of its own: choose with `where`, not with `if`.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NoReturn, Union

from quietpath.graph.algebra import Algebra
from quietpath.graph.nodes import Node, Op

Operand = Union["Value", float]


@dataclass(frozen=True, eq=False)
class Value:
    graph: Algebra
    node: Node

    def __add__(self, other: Operand) -> "Value":
        return _apply(Op.ADD, self, other)

    def __radd__(self, other: float) -> "Value":
        return _apply(Op.ADD, other, self)

    def __sub__(self, other: Operand) -> "Value":
        return _apply(Op.SUBTRACT, self, other)

    def __rsub__(self, other: float) -> "Value":
        return _apply(Op.SUBTRACT, other, self)

    def __mul__(self, other: Operand) -> "Value":
        return Value(self.graph, self.graph.times(self.node, node_of(self.graph, other)))

    def __rmul__(self, other: float) -> "Value":
        return self * other

    def __truediv__(self, other: Operand) -> "Value":
        return _apply(Op.DIVIDE, self, other)

    def __rtruediv__(self, other: float) -> "Value":
        return _apply(Op.DIVIDE, other, self)

    def __pow__(self, other: Operand) -> "Value":
        return _apply(Op.POWER, self, other)

    def __neg__(self) -> "Value":
        return 0.0 - self

    def __abs__(self) -> "Value":
        return _apply(Op.ABS, self)

    def __lt__(self, other: Operand) -> "Value":
        return _apply(Op.LESS, self, other)

    def __le__(self, other: Operand) -> "Value":
        return _apply(Op.LESS_OR_EQUAL, self, other)

    def __gt__(self, other: Operand) -> "Value":
        return _apply(Op.LESS, other, self)

    def __ge__(self, other: Operand) -> "Value":
        return _apply(Op.LESS_OR_EQUAL, other, self)

    def __and__(self, other: "Value") -> "Value":
        return Value(self.graph, self.graph.both(self.node, other.node))

    def __bool__(self) -> NoReturn:
        raise TypeError("A symbolic value is true on some paths and false on others. Use `where`.")


def node_of(graph: Algebra, operand: Operand) -> Node:
    return operand.node if isinstance(operand, Value) else graph.constant(operand)


def _apply(op: Op, *operands: Operand) -> Value:
    graph = next(each.graph for each in operands if isinstance(each, Value))
    return Value(graph, graph.apply(op, *(node_of(graph, each) for each in operands)))


def exp(x: Value) -> Value:
    return _apply(Op.EXP, x)


def log(x: Value) -> Value:
    return _apply(Op.LOG, x)


def sqrt(x: Value) -> Value:
    return _apply(Op.SQRT, x)


def floor(x: Value) -> Value:
    return _apply(Op.FLOOR, x)


def normal_cdf(x: Value) -> Value:
    return _apply(Op.NORMAL, x)


def normal_quantile(probability: Value) -> Value:
    """Return the quantile, which is finite even at a probability of 0 or 1."""
    return _apply(Op.QUANTILE, probability)


def maximum(first: Operand, second: Operand) -> Value:
    """Return the larger. In a tie, the derivative is that of the first."""
    return _apply(Op.MAX, first, second)


def minimum(first: Operand, second: Operand) -> Value:
    """Return the smaller. In a tie, the derivative is that of the first."""
    return _apply(Op.MIN, first, second)


def clip(x: Value, least: Operand, most: Operand) -> Value:
    return minimum(most, maximum(least, x))


def where(condition: Value, yes: Operand, no: Operand) -> Value:
    return _apply(Op.SELECT, condition, yes, no)


def seldom(condition: Value) -> Value:
    """Mark a condition as rare. What `where` takes if it holds is then worked out only when it is needed."""
    return _apply(Op.SELDOM, condition)


def held(x: Value) -> Value:
    """Return the same number, held still under differentiation."""
    return _apply(Op.HELD, x)


@dataclass(frozen=True)
class Table:
    """Some functions of one variable, each a column of values at the nodes 0, 1, 2 and so on."""

    graph: Algebra
    name: Hashable
    nodes: int
    columns: int

    def at(self, place: Value) -> list[Value]:
        """Return each column at a place among the nodes: linear between them, and flat beyond."""
        place = clip(place, 0.0, self.nodes - 1.0)
        row = minimum(floor(place), self.nodes - 2.0)
        share = place - row
        found = []
        for column in range(self.columns):
            left, right = self._entry(row, column), self._entry(row, self.columns + column)
            found.append(left + share * (right - left))
        return found

    def _entry(self, row: Value, offset: int) -> Value:
        """Return the number that is stored `offset` places after the start of a row."""
        return Value(self.graph, self.graph.node(Op.ENTRY, row.node, detail=(self.name, offset)))
