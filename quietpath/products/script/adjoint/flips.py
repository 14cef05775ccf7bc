"""The derivative of a jump whose two outcomes cannot be mixed.

An exercise policy is far from the best on a mix of two states, such as a coupon half missed. Code that
divides by a mix may blow up (mixing.py). So every comparison stays sharp. A path that lies on a comparison's
call spread is instead run again with that one comparison flipped, and any policy decides afresh on it. With
Y(true) and Y(false) the two runs' values,

    the jump adds    (Y(true) - Y(false)) x the derivative of the call spread

to the pathwise derivative. That is a kernel estimate of the density at the trigger, times the jump there.
Its bias is that of the call spread's width alone, unless several comparisons share a trigger.
"""

import numpy as np

from quietpath.api.script.dependence import Dependence, Kind
from quietpath.api.script.programs import GAIN, Program
from quietpath.api.script.statements import NO_RIGHT
from quietpath.graph.algebra import Algebra
from quietpath.graph.nodes import Node, Op, needed_for, operands_of
from quietpath.products.script.adjoint.call_spreads import CallSpreads
from quietpath.products.script.adjoint.smooth_date import Smoother
from quietpath.products.script.rewriting import Point, Run

FLIPPED = "flipped"  # given to each date: 1 + the place of the comparison that is flipped, or 0 for none


def share_a_trigger(call_spreads: list[CallSpreads]) -> bool:
    """Return whether comparisons turn together on the trial paths, so that single flips would miscount.

    A running minimum that is tested on many dates does that. Two on centred call spreads do no harm: each is
    flipped as often before the other as after it, so their jumps add up to the whole.
    """
    distances, are_centred = [], True
    for each in call_spreads:
        if each.distances is not None:
            distances.append(each.distances[each.below + each.above > 0])
            are_centred &= np.array_equal(each.below, each.above)
    if not distances:
        return False
    in_order, harmless = np.sort(np.vstack(distances), axis=0), 2 if are_centred else 1
    return bool(np.any(in_order[harmless:] == in_order[:-harmless]))


class Flipper(Smoother):
    """Writes a date sharply. It also notes, by its place, each comparison that the spots decide."""

    def __init__(self, graph: Algebra, dependence: Dependence, program: Program, is_watched: bool) -> None:
        super().__init__(graph, dependence, program, is_watched)
        self.soft_truths: dict[int, Node] = {}  # along its call spread
        self.sides: dict[int, Node] = {}  # on its call spread, 1 if true and -1 if false; elsewhere 0
        self.gain = graph.constant(NO_RIGHT)

    def run(self, point: Point) -> Run:
        graph, run = self.graph, Run()
        for node in needed_for(self.program.results, with_checks=False):
            operands = [run[each] for each in operands_of(node)]
            run[node] = self._as_it_is(node, operands, point)
            if node in self.call_spreads and self.dependence.of_operands(node) is Kind.CONTINUOUS:
                run[node] = self._noted(
                    self.call_spreads[node], run[node], self._call_spread(node, *operands)
                )
        if self.program.has_right:
            self.gain = graph.of(Op.SELECT, self.weight, run[self.program.updates[GAIN]], NO_RIGHT)
        return run

    def _noted(self, place: int, truth: Node, soft_truth: Node) -> Node:
        """Note a comparison, and return its truth after any flip."""
        graph = self.graph
        is_on_call_spread = graph.both(graph.of(Op.LESS, 0, soft_truth), graph.of(Op.LESS, soft_truth, 1))
        side = graph.of(Op.SELECT, truth, self.weight, graph.minus(0, self.weight))
        self.soft_truths[place], self.sides[place] = (
            soft_truth,
            graph.of(Op.SELECT, is_on_call_spread, side, 0),
        )
        is_flipped = graph.of(Op.EQUAL, self.given(FLIPPED), 1 + place)
        return graph.of(Op.SELECT, is_flipped, graph.negation(truth), truth)
