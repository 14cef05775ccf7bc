"""The meaning of an expression: from its syntax tree to the graph.

Every branch is computed on every path. So each operation that can fail is followed by a check, which counts
only `where` the path is alive and in that branch.
"""

import ast
import difflib
import functools
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from quietpath.api.errors import InvalidRequestError
from quietpath.api.script.syntax import Code, Place
from quietpath.graph.nodes import Graph, Node, Op

Value = tuple[Node, ...]  # one number, or one for each asset

_ARITHMETIC = {ast.Add: Op.ADD, ast.Sub: Op.SUBTRACT, ast.Mult: Op.MULTIPLY}
_OF_ONE = {"abs": Op.ABS, "exp": Op.EXP, "log": Op.LOG, "sqrt": Op.SQRT}
_OF_SEVERAL = {"min": Op.MIN, "max": Op.MAX, "sum": Op.ADD, "mean": Op.ADD}
_FAILURES = {
    Op.DIVIDE: "a division by zero, or one that overflows",
    Op.POWER: "a power that overflows, divides by zero or is not a number",
    Op.EXP: "an overflow",
    Op.LOG: "the log of zero or of a negative number",
    Op.SQRT: "the square root of a negative number",
}
ACTIONS = "pay", "stop", "holder_may_stop", "issuer_may_stop"
RESERVED = frozenset({"S", "t", *_OF_ONE, *_OF_SEVERAL, *ACTIONS})


class Either(tuple):
    """A value that may be one number, repeated for each asset. Only a sum over the assets could tell."""


def is_one_an_asset(value: Value) -> bool:
    return len(value) > 1 and not isinstance(value, Either)


@dataclass
class Expressions:
    graph: Graph
    assets: int
    values: dict[str, Value]  # of every variable
    known: set[str]  # those that have been given one on every path
    code: Code = field(init=False)  # that is being read
    checks: list[Node] = field(default_factory=list)

    def fault(self, part: Any, message: str) -> InvalidRequestError:
        return Place.of(self.code, part).fault(message)

    def number(self, part: ast.expr, where: Node, what: str) -> Node:
        [first, *others] = self.value(part, where)
        if others:
            raise self.fault(part, f"{what} must be one number, not one an asset; use min, max, sum or mean")
        return first

    def condition(self, part: ast.expr, where: Node) -> Node:
        return self.graph.truth(self.number(part, where, "a condition"))

    def value(self, part: ast.expr, where: Node) -> Value:
        """Return the value of an expression, with a check for overflow if it is a sum, difference or product.

        Those operations keep an overflow, so a run of them needs only this one check.
        """
        found = self._unchecked(part, where)
        is_arithmetic = isinstance(part, ast.BinOp) and type(part.op) in _ARITHMETIC
        return self.checked(found, part, where, "an overflow") if is_arithmetic else found

    def checked(self, value: Value, part: Any, where: Node, complaint: str) -> Value:
        found = tuple(self.graph.check(each, where, (Place.of(self.code, part), complaint)) for each in value)
        self.checks += found
        return type(value)(found)

    def each(self, op: Op, *values: Value) -> Value:
        """Apply an operation to the values, asset by asset where any of them has several numbers."""
        width = max(map(len, values))
        operands = zip(*(value * (width // len(value)) for value in values), strict=True)
        self.graph.spend(width)
        result = tuple(self.graph.apply(op, *each) for each in operands)
        are_sure = [is_one_an_asset(value) for value in values]
        is_sure = all(are_sure[1:]) if op is Op.SELECT else any(are_sure)
        return result if is_sure or width == 1 else Either(result)

    def _unchecked(self, part: ast.expr, where: Node) -> Value:
        graph = self.graph
        graph.spend(1)
        match part:
            case ast.Constant(value=int(number) | float(number)):
                if abs(number) > sys.float_info.max:
                    raise self.fault(part, "this number is too large")
                return (graph.constant(number),)
            case ast.Name():
                return self._named(part)
            case ast.List(elts=entries):
                if len(entries) != self.assets:
                    raise self.fault(part, f"this list has {len(entries)} entries for {self.assets} assets")
                return tuple(self.number(entry, where, "an entry") for entry in entries)
            case ast.Subscript():
                return (self._entry(part, where),)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
                operand = self.value(part.operand, where)
                return (
                    self.each(Op.SUBTRACT, (graph.zero,), operand) if type(part.op) is ast.USub else operand
                )
            case ast.UnaryOp(op=ast.Not()):
                return (graph.negation(self.condition(part.operand, where)),)
            case ast.BinOp():
                return self._binary(part, where)
            case ast.Compare():
                return self._comparison(part, where)
            case ast.BoolOp():
                return (self._and_or(part, where),)
            case ast.IfExp():
                condition = self.condition(part.test, where)
                yes = self.value(part.body, graph.both(where, condition))
                no = self.value(part.orelse, graph.both(where, graph.negation(condition)))
                return self.each(Op.SELECT, (condition,), yes, no)
            case ast.Call():
                return self._call(part, where)
        raise self.fault(part, "this is not in the language, which has only numbers, names and arithmetic")

    def _named(self, part: ast.Name) -> Value:
        name = part.id
        if name == "S":
            return tuple(self.graph.node(Op.SPOT, detail=asset) for asset in range(self.assets))
        if name == "t":
            return (self.graph.node(Op.TIME),)
        if name in self.known:
            return self.values[name]
        if name in RESERVED:
            raise self.fault(part, f"{name} is a function; write {name}(...)")
        if name in self.values:
            raise self.fault(part, f"{name[:40]} may have no value yet; give it one in variables")
        raise self.fault(part, f"{name[:40]} is not defined{_hint(name, ['S', 't', *self.values])}")

    def _entry(self, part: ast.Subscript, where: Node) -> Node:
        whole, index = self.value(part.value, where), self.number(part.slice, where, "an index")
        if len(whole) != self.assets:
            raise self.fault(part, "this is one number, so it has no entries")
        if index.op is not Op.CONSTANT or index.detail not in range(-self.assets, self.assets):
            raise self.fault(part.slice, f"an index must be a fixed whole number from 0 to {self.assets - 1}")
        return whole[int(index.detail)]

    def _binary(self, part: ast.BinOp, where: Node) -> Value:
        if op := _ARITHMETIC.get(type(part.op)):
            return self.each(op, self._unchecked(part.left, where), self._unchecked(part.right, where))
        if not isinstance(part.op, ast.Div | ast.Pow | ast.FloorDiv | ast.Mod):
            raise self.fault(part, "the operators are + - * / // % and **, which is the power")
        left, right = self.value(part.left, where), self.value(part.right, where)
        op = Op.POWER if isinstance(part.op, ast.Pow) else Op.DIVIDE
        result = self.checked(self.each(op, left, right), part, where, _FAILURES[op])
        if isinstance(part.op, ast.Div | ast.Pow):
            return result
        quotient = self.each(Op.FLOOR, result)
        if isinstance(part.op, ast.FloorDiv):
            return quotient
        return self.each(Op.SUBTRACT, left, self.each(Op.MULTIPLY, quotient, right))

    def _comparison(self, part: ast.Compare, where: Node) -> Value:
        """Return the truth of a chain of comparisons. As in Python, it ends at its first false link."""
        left = self.value(part.left, where)
        so_far: Value = (self.graph.one,)
        for op, operand in zip(part.ops, part.comparators, strict=True):
            right = self.value(operand, self.graph.both(where, so_far[0]) if len(so_far) == 1 else where)
            match op:
                case ast.Lt() | ast.LtE():
                    link = self.each(Op.LESS if isinstance(op, ast.Lt) else Op.LESS_OR_EQUAL, left, right)
                case ast.Gt() | ast.GtE():
                    link = self.each(Op.LESS if isinstance(op, ast.Gt) else Op.LESS_OR_EQUAL, right, left)
                case ast.Eq():
                    link = self.each(Op.EQUAL, left, right)
                case ast.NotEq():
                    link = self.each(Op.EQUAL, self.each(Op.EQUAL, left, right), (self.graph.zero,))
                case _:
                    raise self.fault(part, "the comparisons are < <= > >= == and !=")
            left, so_far = right, self.each(Op.MULTIPLY, so_far, link)
        return so_far

    def _and_or(self, part: ast.BoolOp, where: Node) -> Node:
        """Return the first operand that decides an `and` or an `or`. As in Python, no later one counts."""
        graph, result = self.graph, self.number(part.values[0], where, "a condition")
        for operand in part.values[1:]:
            goes_on = graph.truth(result) if isinstance(part.op, ast.And) else graph.negation(result)
            later = self.number(operand, graph.both(where, goes_on), "a condition")
            result = graph.apply(Op.SELECT, goes_on, later, result)
        return result

    def _call(self, part: ast.Call, where: Node) -> Value:
        name = part.func.id if isinstance(part.func, ast.Name) else "this"
        if name in ACTIONS:
            raise self.fault(part, f"{name} has no value; put it on a line of its own")
        if name not in _OF_ONE | _OF_SEVERAL:
            hint = _hint(name, sorted(RESERVED)) or f"; they are {', '.join(_OF_SEVERAL | _OF_ONE)}"
            raise self.fault(part, f"{name[:40]} is not one of the functions{hint}")
        if part.keywords or not part.args or (name in _OF_ONE and len(part.args) > 1):
            raise self.fault(part, f"{name} takes one argument{' or more' * (name not in _OF_ONE)}, unnamed")
        if name in _OF_SEVERAL:
            return self._of_several(name, part, where)
        op = _OF_ONE[name]
        result = self.each(op, self.value(part.args[0], where))
        return self.checked(result, part, where, _FAILURES[op]) if op in _FAILURES else result

    def _of_several(self, name: str, part: ast.Call, where: Node) -> Value:
        """Return the min, max, sum or mean of a call's arguments.

        With only one argument, it is taken over that argument's assets or listed entries.
        """
        arguments = part.args
        if (
            is_listed := len(arguments) == 1
            and isinstance(arguments[0], ast.List)
            and bool(arguments[0].elts)
        ):
            arguments = arguments[0].elts
        terms = [self.value(argument, where) for argument in arguments]
        if len(terms) == 1 and not is_listed:
            if name == "sum" and isinstance(terms[0], Either):
                raise self.fault(
                    part, "this may be one number, or one an asset; make it a list from the start"
                )
            terms = [(each,) for each in terms[0]]
        result = functools.reduce(functools.partial(self.each, _OF_SEVERAL[name]), terms)
        if name == "mean":
            result = self.each(Op.DIVIDE, result, (self.graph.constant(len(terms)),))
        return result if name in ("min", "max") else self.checked(result, part, where, "an overflow")


def _hint(name: str, names: Sequence[str]) -> str:
    same_letters = [each for each in names if each.lower() == name.lower()]
    close = same_letters or difflib.get_close_matches(name[:40], [each[:40] for each in names], n=1)
    return f"; did you mean {close[0]}?" if close and close[0] != name else ""
