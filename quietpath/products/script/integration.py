"""One date of a script, integrated over the direction in which all the spots move together.

That move is sigma z, for a standard normal z (models/common_direction.py). The code's thresholds
(api/script/triggers.py) cut z into stretches j, with probabilities p_j. In some the contract goes on, and in
the others it stops. With u the quantile of the z that was drawn,

    the date pays    the sum over j of  p_j x what the code pays at quantile u of stretch j
                     or, if that is a straight line in the spots there, at their mean over the stretch
    the path goes on from quantile u of the stretches that survive, with its weight times their probability

Glasserman and Staum (2001); for notes on several assets, Alm, Harrach, Harrach and Keller (2013).

All of this is written on the script's own graph, so one machine runs it and one rule differentiates it. Where
the thresholds are constants on one level, as a note's are, their order is known. Each comparison then has a
known truth in each stretch, and most of the code folds away.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from quietpath.api.script.triggers import Line
from quietpath.graph.nodes import Node, Op
from quietpath.numerics.functions import NORMAL_REACH, TINY
from quietpath.products.script.rewriting import (
    DRAW,
    GROWTH,
    NEGLIGIBLE,
    SIGMA,
    Point,
    Range,
    Rewriter,
    WrittenDate,
)

_MARGIN = 1e-7  # of a stretch, so that rounding takes no path across its edge


@dataclass(frozen=True)
class _Stretch:
    low: Node  # in z
    high: Node
    below: Node  # the probability of a lower z
    probability: Node
    within: Range | None


class Integration:
    def __init__(self, code: Rewriter, lines: Sequence[Line]) -> None:
        """`lines` are the thresholds that cut it: the program's triggers at least."""
        self.code, self.graph, self.lines = code, code.graph, lines
        thresholds = code.program.thresholds
        self.at_means = thresholds.pays_straight and len(lines) == len(thresholds.lines)
        self.sharp = frozenset(node for node, line in thresholds.turning.items() if line in lines)
        self.sigma, draw = code.given(SIGMA), code.given(DRAW)
        self.u = self.graph.clipped(self.graph.of(Op.NORMAL, draw), _MARGIN, 1 - _MARGIN)
        self.growth_at_zero = self.graph.minus(code.growth, self.graph.times(self.sigma, draw))

    def date(self) -> WrittenDate:
        code, graph, stretches = self.code, self.graph, self._stretches()
        payments, goes_on, surviving = [], [], []
        for stretch in stretches:
            probability = code.counted(stretch.probability)
            z = self._mean(stretch) if self.at_means else self._quantile(stretch)
            run = code.run(Point(self._growth_at(z), probability, True, stretch.within, self.sharp))
            payments.append([graph.times(probability, amount) for amount in code.amounts(run)])
            goes_on.append(code.goes_on(run))
            surviving.append(graph.times(probability, goes_on[-1]))
        amounts = [graph.total(parts) for parts in zip(*payments, strict=True)]

        if len(set(goes_on)) == 1:  # the move does not decide it, so the path goes on from where it fell
            run = code.run(Point(code.growth, graph.one, is_integrated=True))
            return code.date(amounts, run, goes_on[0])
        survival = graph.total(surviving)
        point = self._survivor(stretches, surviving, survival)
        date = code.date(amounts, code.run(point), survival)
        return WrittenDate(date.amounts, date.updates | {GROWTH: point.growth})

    def _survivor(self, stretches: list[_Stretch], surviving: list[Node], survival: Node) -> Point:
        """Return the point at quantile u of the surviving stretches, stepping over each one that is lost."""
        graph = self.graph
        may_survive = [j for j, probability in enumerate(surviving) if not probability.equals(0)]
        first, last = stretches[may_survive[0]], stretches[may_survive[-1]]
        quantile = graph.plus(first.below, graph.times(self.u, survival))
        if len(may_survive) > 1:
            for j in range(may_survive[0], may_survive[-1]):
                if surviving[j] is not self.code.counted(stretches[j].probability):
                    is_reached = graph.of(Op.LESS_OR_EQUAL, stretches[j].below, quantile)
                    lost = graph.minus(stretches[j].probability, surviving[j])
                    quantile = graph.plus(quantile, graph.times(is_reached, lost))
        within = first.within and last.within and Range(first.within.core, first.within.low, last.within.high)
        growth = self._growth_at(graph.of(Op.QUANTILE, quantile))
        return Point(growth, survival, True, within, self.code.program.stoppers)

    def _stretches(self) -> list[_Stretch]:
        graph = self.graph
        edges, ranges = self._edges_in_known_order() or (self._sorted_edges(), None)
        below = [graph.zero, *(graph.of(Op.NORMAL, edge) for edge in edges), graph.one]
        edges = [graph.constant(-NORMAL_REACH), *edges, graph.constant(NORMAL_REACH)]
        return [
            _Stretch(low, high, below[j], graph.minus(below[j + 1], below[j]), ranges[j] if ranges else None)
            for j, (low, high) in enumerate(pairwise(edges))
        ]

    def _edges_in_known_order(self) -> tuple[list[Node], list[Range]] | None:
        """Return z at each threshold, and the ranges between them.

        Return None unless every threshold is a constant on the same level.
        """
        cores, thresholds = set(), set()
        for slope, intercept in self.lines:
            logarithm = self.code.logarithms.get(slope)
            if not (logarithm and intercept.op is Op.CONSTANT and -math.inf < intercept.detail < 0):
                return None
            cores.add(logarithm.core)
            thresholds.add(math.log(-intercept.detail) - logarithm.offset)
        if len(cores) > 1:
            return None
        [core], in_order = cores, sorted(thresholds)
        at_zero = self.graph.plus(core, self.growth_at_zero)
        edges = [self._in_deviations(self.graph.minus(threshold, at_zero)) for threshold in in_order]
        return edges, [Range(core, low, high) for low, high in pairwise([-math.inf, *in_order, math.inf])]

    def _sorted_edges(self) -> list[Node]:
        """Return z at each threshold, sorted path by path. A threshold that is never met lies far below."""
        graph, edges = self.graph, list[Node]()
        at_zero = Point(self.growth_at_zero, graph.one, is_integrated=True)
        run = self.code.evaluate([part for line in self.lines for part in line], at_zero)
        for slope, intercept in self.lines:
            ratio = graph.over(graph.minus(0, run[intercept]), run[slope])
            edge = self._in_deviations(graph.of(Op.LOG, graph.of(Op.MAX, TINY, ratio)))
            edge = graph.of(Op.SELECT, graph.of(Op.LESS, 0, ratio), edge, -NORMAL_REACH)
            for place, other in enumerate(edges):
                edges[place], edge = graph.of(Op.MIN, other, edge), graph.of(Op.MAX, edge, other)
            edges.append(edge)
        return edges

    def _in_deviations(self, move: Node) -> Node:
        """Return the move in standard deviations. Sigma is never quite zero, so it is safe to divide by."""
        return self.graph.times(move, self.graph.of(Op.DIVIDE, 1, self.sigma))

    def _quantile(self, stretch: _Stretch) -> Node:
        graph = self.graph
        return graph.of(Op.QUANTILE, graph.plus(stretch.below, graph.times(self.u, stretch.probability)))

    def _mean(self, stretch: _Stretch) -> Node:
        """Return the z at which exp(sigma z) equals its mean over the stretch, which is

        exp(sigma^2 / 2) (N(high - sigma) - N(low - sigma)) / the stretch's probability
        """
        graph = self.graph
        low, high = (graph.clipped(edge, -NORMAL_REACH, NORMAL_REACH) for edge in (stretch.low, stretch.high))
        tilted = graph.minus(*(graph.of(Op.NORMAL, graph.minus(edge, self.sigma)) for edge in (high, low)))
        share = graph.of(Op.DIVIDE, tilted, graph.of(Op.MAX, NEGLIGIBLE, stretch.probability))
        z = self._in_deviations(graph.of(Op.LOG, graph.of(Op.MAX, TINY, share)))
        z = graph.plus(z, graph.times(self.sigma, 0.5))
        margin = graph.times(graph.minus(high, low), _MARGIN)
        return graph.clipped(z, graph.plus(low, margin), graph.minus(high, margin))

    def _growth_at(self, z: Node) -> Node:
        return self.graph.plus(self.growth_at_zero, self.graph.times(self.sigma, z))
