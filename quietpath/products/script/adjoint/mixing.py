"""What a script does with the values that its call spreads have mixed.

Along a call spread, a variable takes values between the two that the contract may give it. If all that
follows is linear in that mix, the value is a true mixture of the two outcomes, and the call spread's bias is
of second order. If the code bends it, by a minimum, a comparison or a product with itself, the bias is of
first order. If it divides by it or takes its power, the mix may cancel or blow up, and no call spread is
narrow enough.
"""

from functools import reduce
from operator import or_

from quietpath.api.script.contract import Contract
from quietpath.api.script.dependence import Dependence, Kind
from quietpath.graph.nodes import COMPARISONS, Node, Op, operands_of

Values = frozenset[float] | None  # all that a number may be, if those are known and at most two

_TRUTHS = frozenset({0.0, 1.0})


def _either(*sets: Values) -> Values:
    known = [each for each in sets if each is not None]
    union = frozenset[float]().union(*known)
    return union if len(known) == len(sets) and len(union) <= 2 else None


class Mixing:
    """A set of call spreads is a row of bits: one for each comparison on this date, then those before."""

    def __init__(self, contract: Contract, dependence: Dependence) -> None:
        self.dependence, jumps = dependence, dependence.jumps(dependence.nodes)
        self.bits, self.count = {node: 1 << place for place, node in enumerate(jumps)}, len(jumps)
        self.call_spreads: dict[Node, int] = {}  # that mix each node
        self.values: dict[Node, Values] = {}
        state = {entry: (0, _either(frozenset({value}))) for entry, value in contract.logic.state.items()}
        before = None
        while state != before:
            before = dict(state)
            for node in dependence.nodes:
                self.call_spreads[node], self.values[node] = (
                    before[node.detail] if node.op is Op.VARIABLE else self._of(node)
                )
            for entry, node in dependence.updates:
                call_spreads, values = state[entry]
                state[entry] = (
                    call_spreads | self._on_any_date(self.call_spreads[node]) << self.count,
                    _either(values, self.values[node]),
                )

        bent = self._on_any_date(reduce(or_, map(self._bent_by, dependence.nodes), 0))
        self.bent = {node for node, bit in self.bits.items() if bit & bent}
        self.is_singular = any(map(self._is_singular, dependence.nodes))

    def _on_any_date(self, call_spreads: int) -> int:
        return (call_spreads | call_spreads >> self.count) & ((1 << self.count) - 1)

    def _of(self, node: Node) -> tuple[int, Values]:
        operands = operands_of(node)
        call_spreads = reduce(or_, (self.call_spreads[each] for each in operands), self.bits.get(node, 0))
        if node.op is Op.CONSTANT:
            return call_spreads, frozenset({node.detail})
        if node in self.dependence.truths:
            return call_spreads, _TRUTHS
        if node.op in (Op.SELECT, Op.MIN, Op.MAX, Op.CHECK):
            return call_spreads, _either(*(self.values[each] for each in operands[-2:]))
        return call_spreads, None

    def _bent_by(self, node: Node) -> int:
        operands, kinds = operands_of(node), self.dependence.kinds
        call_spreads = [self.call_spreads[each] for each in operands]
        if node.op in COMPARISONS:  # a flag's call spread is straight from one of its values to the other
            moving = [each for each in operands if kinds[each] is not Kind.FIXED]
            is_of_a_flag = len(moving) == 1 and self.values[moving[0]] is not None
            return 0 if is_of_a_flag else call_spreads[0] | call_spreads[1]
        if node.op in (Op.MIN, Op.MAX, Op.ABS, Op.EXP) and self.values[node] is None:
            return reduce(or_, call_spreads)
        if node.op is Op.MULTIPLY:
            return call_spreads[0] & call_spreads[1]
        if node.op is Op.SELECT:  # whose last operand is its condition again, in `a and b` and in `a or b`
            is_logic = node in self.dependence.truths
            return call_spreads[0] & (call_spreads[1] | (0 if is_logic else call_spreads[2]))
        return 0

    def _is_singular(self, node: Node) -> bool:
        risky = {
            Op.DIVIDE: node.operands[1:],
            Op.POWER: node.operands,
            Op.LOG: node.operands,
            Op.SQRT: node.operands,
        }
        return any(self.call_spreads[each] for each in risky.get(node.op, ()))
