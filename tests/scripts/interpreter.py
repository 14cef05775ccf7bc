"""The payoff language on one path at a time, in Python's own floats and with real branches.

A value is a float, or a list with one float an asset. Scripts are taken to be well formed.
"""

import ast
import math
import operator

OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Not: operator.not_,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
OF_ONE = {"abs": abs, "exp": math.exp, "log": math.log, "sqrt": math.sqrt}
OF_SEVERAL = {
    "min": lambda *terms: min(terms),
    "max": lambda *terms: max(terms),
    "sum": lambda *terms: sum(terms),
    "mean": lambda *terms: sum(terms) / len(terms),
}
LARGEST_AMOUNT = 1e100


class PathFaultError(Exception):
    """A NaN, a division by zero or an overflow. Its arguments are the event's index and the line."""


def apply(function, *values):
    if widths := [len(value) for value in values if isinstance(value, list)]:
        return [
            apply(function, *(value[asset] if isinstance(value, list) else value for value in values))
            for asset in range(widths[0])
        ]
    if not math.isfinite(result := float(function(*values))):
        raise OverflowError
    return result


class Interpreter:
    def __init__(self, product):
        self.variables = product.get("variables", {})
        events = product["events"]
        texts = [
            each["code"] if isinstance(each["code"], str) else "\n".join(each["code"]) for each in events
        ]
        self.bodies = [ast.parse(text).body for text in texts]
        self.agenda = sorted(
            (time, index) for index, each in enumerate(events) for time in each["times"] if time >= 0
        )

    def payments(self, spots):
        """Each (time, amount) of the path whose spots, by time, are these lists."""
        self.names, self.paid = dict(self.variables), []
        for time, index in self.agenda:
            self.names |= {"t": time, "S": spots[time] if len(spots[time]) > 1 else spots[time][0]}
            try:
                if self.stops(self.bodies[index]):
                    break
            except (ArithmeticError, ValueError):
                raise PathFaultError(index, self.line) from None
        return self.paid

    def stops(self, body):
        for statement in body:
            self.line = statement.lineno
            match statement:
                case ast.Assign(targets, value):
                    self.names |= dict.fromkeys([each.id for each in targets], self.value(value))
                case ast.AugAssign(target, op, value):
                    self.names[target.id] = apply(OPERATORS[type(op)], self.value(target), self.value(value))
                case ast.If(test, yes, no):
                    if self.stops(yes if self.value(test) else no):
                        return True
                case ast.Expr(ast.Call(ast.Name("stop"))):
                    return True
                case ast.Expr(ast.Call(ast.Name("pay"), [amount], keywords)):
                    time = self.value(keywords[0].value) if keywords else self.names["t"]
                    self.paid.append((time, self.value(amount)))
                    if abs(self.paid[-1][1]) > LARGEST_AMOUNT:
                        raise OverflowError
                case _:
                    assert isinstance(statement, ast.Pass)
        return False

    def value(self, part):
        match part:
            case ast.Constant(number):
                return float(number)
            case ast.Name(name):
                return self.names[name]
            case ast.List(entries):
                return [self.value(each) for each in entries]
            case ast.Subscript(whole, index):
                whole = self.value(whole)
                return (whole if isinstance(whole, list) else [whole])[int(self.value(index))]
            case ast.UnaryOp(op, operand):
                return apply(OPERATORS[type(op)], self.value(operand))
            case ast.BinOp(left, op, right):
                return apply(OPERATORS[type(op)], self.value(left), self.value(right))
            case ast.IfExp(test, yes, no):
                return self.value(yes if self.value(test) else no)
            case ast.BoolOp(op, operands):
                for operand in operands:
                    if bool(result := self.value(operand)) == isinstance(op, ast.Or):
                        break
                return result
            case ast.Compare(first, ops, others):
                left, holds = self.value(first), 1.0
                for op, other in zip(ops, others, strict=True):
                    if not holds:
                        break
                    right = self.value(other)
                    holds, left = apply(operator.mul, holds, apply(OPERATORS[type(op)], left, right)), right
                return holds
            case ast.Call(ast.Name(name), arguments):
                values = [self.value(each) for each in arguments]
                if name in OF_ONE:
                    return apply(OF_ONE[name], *values)
                is_over_assets = len(values) == 1 and isinstance(values[0], list)
                return apply(OF_SEVERAL[name], *(values[0] if is_over_assets else values))
        raise NotImplementedError(ast.dump(part))
