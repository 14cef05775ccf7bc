"""The meaning of one date's statements, with no branches left: what they pay, remember and offer.

Both arms of an `if` are computed, and each variable then selects its own. A payment counts where its branch
was taken and the contract is alive.
"""

import ast
import math
from dataclasses import dataclass, field

from quietpath.api.script.expressions import ACTIONS, RESERVED, Expressions, Value
from quietpath.api.script.syntax import Place
from quietpath.graph.nodes import Node, Op, needed_for

HOLDER, ISSUER = 1, -1
NO_RIGHT = -math.inf  # what stopping is worth where it is not allowed

NAMES_PER_OPERATION = 16  # copying so many is about as much work as making a node

_SIDES = {"holder_may_stop": HOLDER, "issuer_may_stop": ISSUER}
MOST_PAYMENT_TIMES = 16  # on one date
_HEADROOM = 1e208  # times a payment must be finite. That keeps it below 1e100, so that its square is too


@dataclass(frozen=True)
class Payment:
    amount: Node  # zero where it is not made
    time: Node | None  # None is at once
    place: Place
    is_sure: bool  # whether it is outside every `if`


@dataclass
class Statements:
    expressions: Expressions
    alive: Node
    side: int = 0  # that has rights, if any does
    payments: dict[Node | None, Payment] = field(default_factory=dict)  # by time
    # What the side that may stop gains on this date by doing so: its price, less the payments that follow.
    gain: Node | None = None
    assigned: set[str] = field(default_factory=set)

    def run(self, body: list[ast.stmt], taken: Node) -> bool:
        """Translate the statements, and return whether every branch through them ends in `stop()`."""
        stops = False
        for statement in body:
            if stops:
                raise self.expressions.fault(statement, "this comes after stop(), so it would never run")
            stops = self._statement(statement, taken)
        return stops

    def _statement(self, statement: ast.stmt, taken: Node) -> bool:
        expressions = self.expressions
        expressions.graph.spend(1)
        where = expressions.graph.both(self.alive, taken)
        match statement:
            case ast.Assign(targets=targets):
                value = expressions.value(statement.value, where)
                for target in targets:
                    self._assign(target, value)
            case ast.AugAssign(target=target):
                change = ast.copy_location(ast.BinOp(target, statement.op, statement.value), statement)
                self._assign(target, expressions.value(change, where))
            case ast.If():
                return self._branch(statement, taken, where)
            case ast.Expr(value=ast.Call(func=ast.Name(id=name)) as call) if name in ACTIONS:
                return self._act(name, call, taken, where)
            case ast.Expr():
                expressions.value(statement.value, where)
                raise expressions.fault(statement, "this value is not used; assign it, or pay it")
            case ast.Pass():
                pass
            case _:
                calls = ", ".join(f"{name}()" for name in ACTIONS)
                message = f"this is not in the language; a line is an assignment, an if, or one of {calls}"
                raise expressions.fault(statement, message)
        return False

    def _assign(self, target: ast.expr, value: Value) -> None:
        expressions = self.expressions
        if not isinstance(target, ast.Name):
            raise expressions.fault(target, "only a whole variable can be assigned, and one at a time")
        if target.id in RESERVED:
            raise expressions.fault(target, f"{target.id} is the language's own; choose another name")
        expressions.values[target.id] = value
        expressions.known.add(target.id)
        self.assigned.add(target.id)

    def _branch(self, statement: ast.If, taken: Node, where: Node) -> bool:
        expressions, graph = self.expressions, self.expressions.graph
        condition = expressions.condition(statement.test, where)
        graph.spend(len(expressions.values) // NAMES_PER_OPERATION)
        values_before, known_before, arms = expressions.values, expressions.known, []
        for body, holds in ((statement.body, condition), (statement.orelse, graph.negation(condition))):
            expressions.values, expressions.known = dict(values_before), set(known_before)
            stops = self.run(body, graph.both(taken, holds))
            arms.append((stops, expressions.values, expressions.known))

        (yes_stops, yes, yes_known), (no_stops, no, no_known) = arms
        if yes_stops or no_stops:  # what a stopped path remembers does not matter
            expressions.values, expressions.known = (no, no_known) if yes_stops else (yes, yes_known)
        else:
            for name in [name for name in yes if yes[name] is not no[name]]:
                expressions.values[name] = expressions.each(Op.SELECT, (condition,), yes[name], no[name])
            expressions.known = yes_known & no_known
        return yes_stops and no_stops

    def _act(self, name: str, call: ast.Call, taken: Node, where: Node) -> bool:
        expressions, graph = self.expressions, self.expressions.graph
        keywords = [each.arg for each in call.keywords]
        if len(call.args) != (name != "stop") or keywords not in ([], ["at"] * (name == "pay")):
            forms = {"pay": "pay(amount) or pay(amount, at=time)", "stop": "stop()"}
            raise expressions.fault(call, f"write {forms.get(name, f'{name}(amount)')}")
        if name == "stop":
            self.alive = graph.both(self.alive, graph.negation(taken))
            return True
        amount = expressions.number(call.args[0], where, "an amount")
        stretched = graph.apply(Op.MULTIPLY, amount, graph.constant(_HEADROOM))
        expressions.checked((stretched,), call, where, "an overflow, since an amount is above 1e100")
        if name == "pay":
            self._pay(call, graph.apply(Op.SELECT, where, amount, graph.zero), taken, where)
        else:
            self._offer(call, _SIDES[name], amount, where)
        return False

    def _pay(self, call: ast.Call, amount: Node, taken: Node, where: Node) -> None:
        expressions, graph = self.expressions, self.expressions.graph
        time = self._time(call.keywords[0].value, where) if call.keywords else None
        if self.gain:
            if time:
                raise expressions.fault(call, "a payment with `at` must come before its date's right to stop")
            self.gain = graph.apply(Op.SUBTRACT if self.side == HOLDER else Op.ADD, self.gain, amount)
        earlier = self.payments.get(time)
        total = graph.apply(Op.ADD, earlier.amount, amount) if earlier else amount
        is_sure = taken.equals(1) or bool(earlier and earlier.is_sure)
        self.payments[time] = Payment(total, time, Place.of(expressions.code, call), is_sure)
        if len(self.payments) > MOST_PAYMENT_TIMES:
            raise expressions.fault(call, f"one date may pay at {MOST_PAYMENT_TIMES} times at most")

    def _time(self, part: ast.expr, where: Node) -> Node:
        expressions = self.expressions
        if isinstance(part, ast.Constant) and isinstance(part.value, str):
            return expressions.graph.node(Op.DATE, detail=part.value)
        time = expressions.number(part, where, "a time")
        parts = needed_for([time], with_checks=False)
        expressions.graph.spend(len(parts))
        if any(node.op in (Op.SPOT, Op.VARIABLE) for node in parts):
            message = "the time of a payment may depend on t, but not on a spot or on a variable that changes"
            raise expressions.fault(part, message)
        return time

    def _offer(self, call: ast.Call, side: int, amount: Node, where: Node) -> None:
        graph = self.expressions.graph
        if self.side == -side:
            raise self.expressions.fault(call, "a contract has the holder's rights or the issuer's, not both")
        self.side = side
        gain = graph.apply(Op.MULTIPLY, graph.constant(side), amount)
        gain = graph.apply(Op.SELECT, where, gain, graph.constant(NO_RIGHT))
        self.gain = graph.apply(Op.MAX, self.gain, gain) if self.gain else gain
