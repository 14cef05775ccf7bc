"""One date's code, rewritten so that nothing in it jumps with the spots.

A comparison becomes a ramp (ramps.py), and a choice the mix of its two arms. Being alive becomes a weight.

Where the code turns at known points as all the spots move together, the date may be integrated over that move
instead, as in techniques/conditional/script_survival.py. With p_j the chances of the stretches between its
triggers, and u the quantile of the move's own normal z,

    it pays           the sum of  p_j x what the code pays at quantile u of stretch j
    it goes on from   quantile u of the stretches that survive, with its weight times their chance

That has no bias, and leaves ramps only for what the code remembers. On Gaussian paths with no cash dividends,
moving all the spots on one date multiplies all the later ones alike, so that `GROWTH` can carry the move.
"""

from collections.abc import Collection, Hashable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from quietpath.api.script.contract import UNTOUCHED
from quietpath.api.script.graph import COMPARISONS, Node, Op, evaluate, needed_for
from quietpath.api.script.programs import ALIVE, GAIN, Program
from quietpath.api.script.triggers import Line
from quietpath.numerics.arrays import Array, Vector
from quietpath.numerics.functions import SPOT_FLOOR
from quietpath.products.script.adjoint.algebra import Algebra
from quietpath.products.script.adjoint.dependence import Dependence, operands_of, results

GROWTH, SIGMA, DRAW, WATCHED = "growth", "sigma", "draw", "watched"  # the last three are given to each date

_FURTHEST = 40.0  # deviations
_NEGLIGIBLE = 1e-12  # a smaller chance is rounding
_MARGIN = 1e-7  # of a stretch, so that rounding takes no path across its edge


@dataclass(frozen=True)
class SmoothDate:
    amounts: list[Node]  # of its payments, and last of any right to stop; times the chance of being alive
    updates: dict[Hashable, Node]


def triggers_of(program: Program) -> tuple[Line, ...]:
    return program.thresholds.lines[: program.thresholds.triggers]


def can_be_integrated(program: Program, dependence: Dependence, times: Vector) -> Array:
    """On each of these dates. Its triggers must be exact, and what survives them must be all in one piece."""
    triggers, turning = triggers_of(program), program.thresholds.turning
    parts = needed_for([part for line in triggers for part in line], with_checks=False)
    is_exact = not any(dependence.kinds[node] for node in parts if node.op in COMPARISONS)
    stopping_lines = {turning.get(node) for node in _stoppers(program, dependence)}
    is_in_one_piece = len(stopping_lines) < 2 or (len(stopping_lines) == 2 and _stops_at_zero(program, times))
    may_be = bool(triggers) and is_exact and stopping_lines <= set(triggers)
    return np.broadcast_to(may_be & is_in_one_piece, times.shape)


def _stoppers(program: Program, dependence: Dependence) -> list[Node]:
    return dependence.jumps([program.updates[ALIVE]] if program.may_stop else [])


def _stops_at_zero(program: Program, times: Vector) -> Array | bool:
    """Whether it surely stops if all the spots are nearly zero, as a contract in a corridor does."""
    alive = program.updates[ALIVE]
    if any(
        node.op is Op.VARIABLE and node.detail != ALIVE for node in needed_for([alive], with_checks=False)
    ):
        return False
    return evaluate(alive, lambda node: {Op.TIME: times, Op.SPOT: SPOT_FLOOR}.get(node.op, 1.0)) == 0


class Smoother:
    def __init__(self, graph: Algebra, dependence: Dependence, program: Program, is_watched: bool) -> None:
        self.graph, self.dependence, self.program, self.is_watched = graph, dependence, program, is_watched
        self.ramps = {node: number for number, node in enumerate(dependence.jumps(results(program)))}
        self.weight = self._given(ALIVE)

    def _given(self, name: Hashable) -> Node:
        return self.graph.node(Op.VARIABLE, detail=name)

    def ramped(self, has_growth: bool) -> SmoothDate:
        run = self._run(results(self.program), self._given(GROWTH) if has_growth else self.graph.one)
        return self._date(self._amounts(run), run, self._goes_on(run))

    def integrated(self) -> SmoothDate:
        graph, program, turning = self.graph, self.program, self.program.thresholds.turning
        below = [graph.zero, *(graph.of(Op.NORMAL, edge) for edge in self._edges()), graph.one]
        u = graph.clipped(graph.of(Op.NORMAL, self._given(DRAW)), _MARGIN, 1 - _MARGIN)
        sharp = [node for node, line in turning.items() if line in triggers_of(program)]
        stretches, survival, lost_below = [], graph.zero, graph.zero
        for start, end in pairwise(below):
            chance = graph.minus(end, start)
            run = self._run(results(program), self._growth_at(start, u, chance), sharp)
            stretches.append([graph.times(chance, amount) for amount in self._amounts(run)])
            survival = graph.plus(survival, graph.times(chance, self._goes_on(run)))
            lost_below = graph.of(Op.SELECT, graph.of(Op.LESS, survival, _NEGLIGIBLE), end, lost_below)
        amounts = [graph.total(parts) for parts in zip(*stretches, strict=True)]

        stoppers = _stoppers(program, self.dependence)
        growth = self._growth_at(lost_below, u, survival) if stoppers else self._given(GROWTH)
        run = self._run(results(program), growth, stoppers)
        date = self._date(amounts, run, survival if stoppers else self._goes_on(run))
        return SmoothDate(date.amounts, date.updates | {GROWTH: growth})

    def _edges(self) -> list[Node]:
        """The values of z at the triggers, in order."""
        graph, triggers, edges = self.graph, triggers_of(self.program), list[Node]()
        run = self._run([part for line in triggers for part in line], self._given(GROWTH))
        for slope, intercept in triggers:
            ratio = graph.over(graph.minus(0, run[intercept]), run[slope])
            edge = graph.plus(self._given(DRAW), graph.over(graph.of(Op.LOG, ratio), self._given(SIGMA)))
            edge = graph.of(Op.SELECT, graph.of(Op.LESS, 0, ratio), edge, -_FURTHEST)
            for place, other in enumerate(edges):
                edges[place], edge = graph.of(Op.MIN, other, edge), graph.of(Op.MAX, edge, other)
            edges.append(edge)
        return edges

    def _growth_at(self, start: Node, u: Node, chance: Node) -> Node:
        """Had z been at quantile u of the stretch that has this chance, and `start` below it."""
        graph = self.graph
        z = graph.of(Op.QUANTILE, graph.plus(start, graph.times(u, chance)))
        move = graph.times(self._given(SIGMA), graph.minus(z, self._given(DRAW)))
        return graph.times(self._given(GROWTH), graph.of(Op.EXP, move))

    def _amounts(self, run: dict[Node, Node]) -> list[Node]:
        gain = [self.graph.finite(run[self.program.updates[GAIN]])] if self.program.has_right else []
        return [*(run[payment.amount] for payment in self.program.payments), *gain]

    def _goes_on(self, run: dict[Node, Node]) -> Node:
        return run[self.program.updates[ALIVE]] if self.program.may_stop else self.graph.one

    def _date(self, amounts: list[Node], run: dict[Node, Node], goes_on: Node) -> SmoothDate:
        updates: dict[Hashable, Node] = {
            entry: run[node] for entry, node in self.program.updates.items() if entry != GAIN
        }
        updates[ALIVE] = self.graph.times(self.weight, goes_on)
        return SmoothDate([self.graph.times(self.weight, amount) for amount in amounts], updates)

    def _run(self, roots: list[Node], growth: Node, sharp: Collection[Node] = ()) -> dict[Node, Node]:
        """Each node's counterpart on a path that is alive. The `sharp` comparisons get no ramp."""
        run: dict[Node, Node] = {}
        soft: set[Node] = set()  # truths that may lie between 0 and 1
        for node in needed_for(roots, with_checks=False):
            operands = [run[each] for each in operands_of(node)]
            is_made_of_truths = node.op not in COMPARISONS or self.dependence.is_negation(node)
            if node in self.ramps and node not in sharp:
                run[node] = self._ramp(node, *operands)
                soft.add(node)
            elif is_made_of_truths and soft.intersection(node.operands):
                run[node] = self._mixed(node, operands, node.operands[0] in soft)
                soft.update({node} & self.dependence.truths)
            else:
                run[node] = self._as_it_is(node, operands, growth)
        return run

    def _as_it_is(self, node: Node, operands: list[Node], growth: Node) -> Node:
        graph = self.graph
        match node.op:
            case Op.SPOT:
                return graph.times(graph.node(Op.SPOT, detail=node.detail), growth)
            case Op.VARIABLE if node.detail == ALIVE:
                return graph.one
            case Op.VARIABLE if self.is_watched and node.detail == (UNTOUCHED, 0):
                return self._given(WATCHED)
            case Op.CHECK:
                [value] = operands
                is_safe = value.op is Op.DIVIDE and value.operands[1].op is Op.CONSTANT
                return value if is_safe and value.operands[1].detail else graph.finite(value)
        return graph.apply(node.op, *operands) if operands else graph.node(node.op, detail=node.detail)

    def _ramp(self, node: Node, left: Node, right: Node) -> Node:
        graph, column = self.graph, 1 + 2 * self.ramps[node]
        offset, steepness = (graph.node(Op.TIME, detail=column + each) for each in range(2))
        d = graph.minus(right, left)
        d = graph.of(Op.ABS, d) if node.op is Op.EQUAL else d
        truth = graph.clipped(graph.plus(offset, graph.times(steepness, d)), 0, 1)
        return graph.minus(1, truth) if node.op is Op.EQUAL else truth

    def _mixed(self, node: Node, operands: list[Node], first_is_soft: bool) -> Node:
        graph = self.graph
        if node.op is Op.EQUAL:
            return graph.minus(1, operands[0])
        if not (node.op is Op.SELECT and first_is_soft):
            return self._as_it_is(node, operands, graph.one)
        # `a and b` and `a or b` choose a itself, whose truth in that arm is known.
        (condition, _, otherwise), (chance, yes, no) = node.operands, operands
        if otherwise is condition:
            no = graph.zero
        elif self.dependence.is_negation(condition) and otherwise is condition.operands[0]:
            no = graph.one
        return graph.plus(no, graph.times(chance, graph.minus(yes, no)))
