"""How each number in a script depends on the spots, and so which of its comparisons make it jump."""

from enum import IntEnum

from quietpath.api.script.contract import UNTOUCHED, Contract
from quietpath.api.script.programs import ALIVE
from quietpath.graph.nodes import COMPARISONS, Node, Op, needed_for, operands_of


class Kind(IntEnum):
    FIXED = 0  # the same on every path that is alive
    STEPWISE = 1  # it moves with the spots only through comparisons, as a flag or a count does
    CONTINUOUS = 2


class Dependence:
    def __init__(self, contract: Contract) -> None:
        self._programs = programs = contract.logic.programs
        self.nodes = needed_for([node for each in programs for node in each.results], with_checks=False)
        self.entries = dict.fromkeys(contract.logic.state, Kind.FIXED)
        if contract.watch:
            self.entries[UNTOUCHED, 0] = Kind.CONTINUOUS
        self.kinds: dict[Node, Kind] = {}
        self.updates = updates = [
            pair for each in programs for pair in each.updates.items() if pair[0] != ALIVE
        ]
        while True:  # until no variable's kind rises
            for node in self.nodes:
                self.kinds[node] = self._kind(node)
            risen = [(entry, node) for entry, node in updates if self.kinds[node] > self.entries[entry]]
            if not risen:
                break
            for entry, node in risen:
                self.entries[entry] = max(self.entries[entry], self.kinds[node])

        self.truths: set[Node] = set()
        for node in self.nodes:
            if self._is_truth(node):
                self.truths.add(node)

    def _kind(self, node: Node) -> Kind:
        if node.op is Op.SPOT:
            return Kind.CONTINUOUS
        if node.op is Op.VARIABLE:
            return self.entries[node.detail]
        return min(self.of_operands(node), Kind.STEPWISE if node.op in COMPARISONS else Kind.CONTINUOUS)

    def of_operands(self, node: Node) -> Kind:
        return max((self.kinds[each] for each in operands_of(node)), default=Kind.FIXED)

    def _is_truth(self, node: Node) -> bool:
        """Return whether the node's value is always 0 or 1."""
        if node.op in (Op.SELECT, Op.MULTIPLY, Op.MIN, Op.MAX):
            return self.truths.issuperset(node.operands[-2:])
        return node.op in COMPARISONS or node.equals(0) or node.equals(1) or node.detail == ALIVE

    def is_negation(self, node: Node) -> bool:
        return node.op is Op.EQUAL and node.operands[0] in self.truths and node.operands[1].equals(0)

    def jumps(self, roots: list[Node]) -> list[Node]:
        """Return the comparisons, among all that the roots depend on, whose outcome the spots decide."""
        comparisons = (node for node in needed_for(roots, with_checks=False) if node.op in COMPARISONS)
        return [node for node in comparisons if self.kinds[node] and not self.is_negation(node)]

    @property
    def is_a_state_machine(self) -> bool:
        """Return whether the script remembers only flags and counts, and jumps only at known triggers."""
        if self.rounds or Kind.CONTINUOUS in self.entries.values():
            return False
        for program in self._programs:
            turning = program.thresholds.turning
            on_spots = [
                node for node in self.jumps(program.results) if self.of_operands(node) is Kind.CONTINUOUS
            ]
            if (
                not turning.keys() >= set(on_spots)
                or len(set(turning.values())) > program.thresholds.triggers
            ):
                return False
        return True

    @property
    def rounds(self) -> bool:
        """Return whether the script takes the floor of something random, which jumps at no single place."""
        return any(node.op is Op.FLOOR and self.kinds[node] for node in self.nodes)
