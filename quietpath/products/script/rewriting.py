"""A date's code, written again for a path that is alive, had all the spots been exp(growth) times as high.

Being alive becomes a weight, which is the probability of it. There are two ways to write the code:
`AsWritten` prices, and adjoint/smooth_date.py has the one that is differentiated.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass

from quietpath.api.limits import LIMITS
from quietpath.api.script.programs import ALIVE, GAIN, Program
from quietpath.graph.algebra import Algebra
from quietpath.graph.nodes import Node, Op, needed_for
from quietpath.products.script.logarithms import is_positive_constant, logarithms

GROWTH = "growth"  # an entry of the state, once some date has moved the spots
SIGMA, DRAW = "sigma", "draw"  # of the common move into a date (models/common_direction.py)

MOST_WORK = 40 * LIMITS.script_operations  # a date may be written out for each stretch, and then backwards
NEGLIGIBLE = 1e-13  # a smaller probability is rounding, so its stretch is neither paid nor checked for faults

Run = dict[Node, Node]  # each node of the code, and its counterpart


@dataclass(frozen=True)
class Range:
    """Where the core of some levels' logarithm is known to lie, once it has grown."""

    core: Node
    low: float
    high: float


@dataclass(frozen=True)
class Point:
    """Where the code is run."""

    growth: Node
    probability: Node  # of coming here, for a path that is alive
    is_integrated: bool = False  # whether it stands for a stretch of the common move
    within: Range | None = None
    sharp: frozenset[Node] = frozenset()  # the comparisons that cannot turn near it


@dataclass(frozen=True)
class WrittenDate:
    # Of its payments, and last of any right to stop; times the probability of being alive.
    amounts: list[Node]
    updates: dict[Hashable, Node]


class Rewriter(ABC):
    def __init__(self, graph: Algebra, program: Program) -> None:
        self.graph, self.program = graph, program
        self.weight, self.growth = self.variable(ALIVE), self.variable(GROWTH)
        lines = [part for line in program.thresholds.lines for part in line]
        self.logarithms = logarithms(graph, [*program.results, *program.checks, *lines])

    def variable(self, name: Hashable) -> Node:
        return self.graph.node(Op.VARIABLE, detail=name)

    @abstractmethod
    def given(self, name: str) -> Node:
        """Return the node of a number that comes to each date from outside the code."""

    @abstractmethod
    def run(self, point: Point) -> Run:
        """Return the counterpart of every node of the code, written at this point."""

    @abstractmethod
    def evaluate(self, roots: list[Node], point: Point) -> Run:
        """Return the counterparts, at this point, of formulas that the code does not hold.

        Whatever fails in them is no fault of the script's.
        """

    def counted(self, probability: Node) -> Node:
        """Return a stretch's probability as it is used to weight its payments and its survivors."""
        return probability

    def as_it_falls(self, has_growth: bool) -> WrittenDate:
        """Return the date written at the simulated spots, with nothing integrated."""
        run = self.run(Point(self.growth if has_growth else self.graph.zero, self.graph.one))
        return self.date(self.amounts(run), run, self.goes_on(run))

    def amounts(self, run: Run) -> list[Node]:
        gain = [self.graph.finite(run[self.program.updates[GAIN]])] if self.program.has_right else []
        return [*(run[payment.amount] for payment in self.program.payments), *gain]

    def goes_on(self, run: Run) -> Node:
        return run[self.program.updates[ALIVE]] if self.program.may_stop else self.graph.one

    def date(self, amounts: list[Node], run: Run, survival: Node) -> WrittenDate:
        updates: dict[Hashable, Node] = {
            entry: run[node] for entry, node in self.program.updates.items() if entry != GAIN
        }
        updates[ALIVE] = self.graph.times(self.weight, survival)
        return WrittenDate([self.graph.times(self.weight, amount) for amount in amounts], updates)

    def decided(self, node: Node, point: Point) -> Node | None:
        """Return the truth of a level's comparison with a constant if the point's range fixes it, or None."""
        if not point.within or node.op not in (Op.LESS, Op.LESS_OR_EQUAL):
            return None
        level_is_left = node.operands[0] in self.logarithms
        level, constant = node.operands if level_is_left else reversed(node.operands)
        logarithm = self.logarithms.get(level)
        if not (logarithm and logarithm.core is point.within.core and is_positive_constant(constant)):
            return None
        threshold = math.log(constant.detail) - logarithm.offset
        if point.within.low < threshold < point.within.high:
            return None
        level_is_less = point.within.high <= threshold
        return self.graph.constant(level_is_less == level_is_left)

    def counterpart(self, node: Node, operands: list[Node], point: Point) -> Node:
        """Return the node written at this point. It must not be a check on something that is not a level."""
        graph = self.graph
        if point.is_integrated and (logarithm := self.logarithms.get(node)):
            return graph.of(Op.EXP, graph.plus(graph.plus(logarithm.core, logarithm.offset), point.growth))
        if node.op is Op.SPOT:
            return graph.times(graph.node(Op.SPOT, detail=node.detail), graph.of(Op.EXP, point.growth))
        if node.op is Op.VARIABLE and node.detail == ALIVE:
            return graph.one
        return graph.apply(node.op, *operands) if operands else graph.node(node.op, detail=node.detail)

    def needs_its_check(self, node: Node, point: Point) -> bool:
        return node.op is Op.CHECK and not (point.is_integrated and node in self.logarithms)


class AsWritten(Rewriter):
    """Every comparison is sharp, and every fault that a path may meet fails the job."""

    GIVEN = SIGMA, DRAW

    def __init__(self, graph: Algebra, program: Program) -> None:
        super().__init__(graph, program)
        self.checks: list[Node] = []

    def given(self, name: str) -> Node:
        return self.graph.node(Op.GIVEN, detail=self.GIVEN.index(name))

    def counted(self, probability: Node) -> Node:
        return self.graph.of(Op.SELECT, self.graph.of(Op.LESS, NEGLIGIBLE, probability), probability, 0)

    def run(self, point: Point) -> Run:
        counts = self.graph.times(self.weight, point.probability)
        run = self._run([*self.program.results, *self.program.checks], point, counts)
        self.checks += [run[check] for check in self.program.checks if run[check].op is Op.CHECK]
        return run

    def evaluate(self, roots: list[Node], point: Point) -> Run:
        return self._run(roots, point, self.graph.zero)

    def _run(self, roots: list[Node], point: Point, counts: Node) -> Run:
        graph, run = self.graph, Run()
        for node in needed_for(roots):
            operands = [run[each] for each in node.operands]
            if self.needs_its_check(node, point):
                value, where = operands
                run[node] = graph.check(value, graph.both(where, counts), node.detail)
            else:
                run[node] = self.decided(node, point) or self.counterpart(node, operands, point)
        return run
