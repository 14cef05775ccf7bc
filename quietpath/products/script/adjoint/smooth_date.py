"""One date's code, rewritten so that nothing in it jumps with the spots.

A comparison becomes a call spread (call_spreads.py), and a choice the mix of its two arms. Being alive
becomes a weight.

Where the code turns at known points as all the spots move together, the date may be integrated over that move
instead (../integration.py). That has no bias, and leaves call spreads only for what the code remembers.
"""

import numpy as np

from quietpath.api.script.contract import UNTOUCHED
from quietpath.api.script.dependence import Dependence
from quietpath.api.script.programs import ALIVE, Program
from quietpath.api.script.triggers import Line
from quietpath.graph.algebra import Algebra
from quietpath.graph.evaluation import evaluate
from quietpath.graph.nodes import COMPARISONS, Node, Op, needed_for, operands_of
from quietpath.numerics.arrays import Array, Vector
from quietpath.numerics.functions import SPOT_FLOOR
from quietpath.products.script.integration import Integration
from quietpath.products.script.rewriting import Point, Rewriter, Run, WrittenDate

WATCHED = "watched"  # given to each date: the probability that a continuous barrier has not been touched


def _triggers(program: Program) -> tuple[Line, ...]:
    return program.thresholds.lines[: program.thresholds.triggers]


def _are_exact(lines: tuple[Line, ...], dependence: Dependence) -> bool:
    """Return whether the lines depend on no smoothed comparison of the same date."""
    parts = needed_for([part for line in lines for part in line], with_checks=False)
    return not any(dependence.kinds[node] for node in parts if node.op in COMPARISONS)


def can_be_integrated(program: Program, dependence: Dependence, times: Vector) -> Array:
    """Return whether the program can be integrated over the common move, on each of these dates.

    Its triggers must be exact, and the moves that survive them must form a single interval.
    """
    triggers, turning = _triggers(program), program.thresholds.turning
    stopping_lines = {turning.get(node) for node in dependence.jumps(list(program.stoppers))}
    is_in_one_piece = len(stopping_lines) < 2 or (len(stopping_lines) == 2 and _stops_at_zero(program, times))
    may_be = bool(triggers) and _are_exact(triggers, dependence) and stopping_lines <= set(triggers)
    return np.broadcast_to(may_be & is_in_one_piece, times.shape)


def _stops_at_zero(program: Program, times: Vector) -> Array | bool:
    """Return whether the program surely stops if all the spots are nearly zero, as one in a corridor does."""
    alive = program.updates[ALIVE]
    if any(
        node.op is Op.VARIABLE and node.detail != ALIVE for node in needed_for([alive], with_checks=False)
    ):
        return False
    return evaluate(alive, lambda node: {Op.TIME: times, Op.SPOT: SPOT_FLOOR}.get(node.op, 1.0)) == 0


class Smoother(Rewriter):
    def __init__(self, graph: Algebra, dependence: Dependence, program: Program, is_watched: bool) -> None:
        super().__init__(graph, program)
        self.dependence, self.is_watched = dependence, is_watched
        self.call_spreads = {node: number for number, node in enumerate(dependence.jumps(program.results))}

    def given(self, name: str) -> Node:
        """Return the input as a variable, so that it has a row of the tape where its adjoint is written."""
        return self.variable(name)

    def integrated(self) -> WrittenDate:
        lines = self.program.thresholds.lines
        are_exact = _are_exact(lines, self.dependence)
        return Integration(self, lines if are_exact else _triggers(self.program)).date()

    def run(self, point: Point) -> Run:
        return self.evaluate(self.program.results, point)

    def evaluate(self, roots: list[Node], point: Point) -> Run:
        run = Run()
        soft: set[Node] = set()  # truths that may lie between 0 and 1
        for node in needed_for(roots, with_checks=False):
            operands = [run[each] for each in operands_of(node)]
            is_made_of_truths = node.op not in COMPARISONS or self.dependence.is_negation(node)
            if truth := self.decided(node, point):
                run[node] = truth
            elif node in self.call_spreads and node not in point.sharp:
                run[node] = self._call_spread(node, *operands)
                soft.add(node)
            elif is_made_of_truths and soft.intersection(node.operands):
                run[node] = self._mixed(node, operands, node.operands[0] in soft, point)
                soft.update({node} & self.dependence.truths)
            else:
                run[node] = self._as_it_is(node, operands, point)
        return run

    def _as_it_is(self, node: Node, operands: list[Node], point: Point) -> Node:
        if self.is_watched and node.op is Op.VARIABLE and node.detail == (UNTOUCHED, 0):
            return self.given(WATCHED)
        if self.needs_its_check(node, point):
            [value] = operands
            is_safe = value.op is Op.DIVIDE and value.operands[1].op is Op.CONSTANT
            return value if is_safe and value.operands[1].detail else self.graph.finite(value)
        return self.counterpart(node, operands, point)

    def _call_spread(self, node: Node, left: Node, right: Node) -> Node:
        graph, column = self.graph, 1 + 2 * self.call_spreads[node]
        offset, steepness = (graph.node(Op.TIME, detail=column + each) for each in range(2))
        d = graph.minus(right, left)
        d = graph.of(Op.ABS, d) if node.op is Op.EQUAL else d
        truth = graph.clipped(graph.plus(offset, graph.times(steepness, d)), 0, 1)
        return graph.minus(1, truth) if node.op is Op.EQUAL else truth

    def _mixed(self, node: Node, operands: list[Node], first_is_soft: bool, point: Point) -> Node:
        graph = self.graph
        if node.op is Op.EQUAL:
            return graph.minus(1, operands[0])
        if not (node.op is Op.SELECT and first_is_soft):
            return self._as_it_is(node, operands, point)
        # `a and b` and `a or b` choose a itself, whose truth in that arm is known.
        (condition, _, otherwise), (probability, yes, no) = node.operands, operands
        if otherwise is condition:
            no = graph.zero
        elif self.dependence.is_negation(condition) and otherwise is condition.operands[0]:
            no = graph.one
        return graph.plus(no, graph.times(probability, graph.minus(yes, no)))
