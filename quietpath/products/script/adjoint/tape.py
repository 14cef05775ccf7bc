"""The code of a script's sweep, and the tape that its two ways share: a page of rows for each date.

Forwards, a date reads its state from its own page and writes the next page's. Backwards, it runs its code
again, reads the adjoints of the next state from the next page, and replaces each row of its own page:

    the state, and what the date was given     by their adjoints
    each payment's discount factor             by the discounted payment
    a row for each asset                       by the adjoint of its log spot

If its comparisons are flipped (flips.py), a date going forwards also writes its payments, each comparison's
side, and into the next page what stopping gains. Going backwards, it reads each comparison's jump there.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np

from quietpath.api.script.contract import Contract
from quietpath.api.script.dependence import Dependence
from quietpath.api.script.programs import ALIVE, GAIN
from quietpath.graph.algebra import Algebra
from quietpath.graph.nodes import Node, Op
from quietpath.graph.reverse import adjoints
from quietpath.numerics.arrays import Array
from quietpath.products.script.adjoint.flips import FLIPPED, Flipper
from quietpath.products.script.adjoint.smooth_date import WATCHED, Smoother
from quietpath.products.script.machine import Block, Code
from quietpath.products.script.rewriting import DRAW, GROWTH, MOST_WORK, SIGMA, WrittenDate


class Tape:
    def __init__(self, contract: Contract, dependence: Dependence, integrated: Array, flips: bool) -> None:
        """`integrated` says whether each date is integrated over the common move."""
        self.graph, self.dependence, programs = Algebra(MOST_WORK), dependence, contract.logic.programs
        self.state: dict[Hashable, float] = {
            entry: value for entry, value in contract.logic.state.items() if entry != GAIN
        }
        self.state |= {GROWTH: 0.0} if integrated.any() else {}
        self.given = [SIGMA, DRAW] * bool(integrated.any()) + [WATCHED] * bool(contract.watch)
        payments = max(1, *(len(program.payments) + program.has_right for program in programs))
        self.payments = [("payment", None, each) for each in range(payments)]
        self.spots = [("spot", None, asset) for asset in range(contract.spot.size)]
        most_jumps = max(len(dependence.jumps(program.results)) for program in programs)
        self.comparisons = [("comparison", None, place) for place in range(most_jumps * flips)]
        names = [
            *self.state,
            *self.given,
            *[GAIN, FLIPPED] * flips,
            *self.comparisons,
            *self.payments,
            *self.spots,
        ]
        self.page, self.rows = len(names), {name: row for row, name in enumerate(names)}
        self.rows |= {("next", name): self.page + self.rows[name] for name in names}

        kinds, self.block_of = np.unique(2 * contract.program_of + integrated, return_inverse=True)
        blocks = []
        for number, is_integrated in (divmod(each, 2) for each in kinds):
            written = self.graph, dependence, programs[number], bool(contract.watch)
            smoother = Flipper(*written) if flips else Smoother(*written)
            date = smoother.integrated() if is_integrated else smoother.as_it_falls(GROWTH in self.state)
            blocks.append(self._both_ways(date, smoother))
        self.forward, self.backward = (Code(each, self.rows) for each in zip(*blocks, strict=True))

    def _read(self, name: Hashable) -> Node:
        return self.graph.node(Op.VARIABLE, detail=name)

    def _varies(self, name: Any) -> bool:
        return name in (ALIVE, GROWTH, *self.given) or bool(self.dependence.entries.get(name))

    def _is_input(self, node: Node) -> bool:
        return node.op in (Op.SPOT, Op.LOG_SPOT) or (node.op is Op.VARIABLE and self._varies(node.detail))

    def _both_ways(self, date: WrittenDate, smoother: Smoother) -> tuple[Block, Block]:
        graph = self.graph
        after = {name: date.updates.get(name, self._read(name)) for name in self.state}
        ahead: dict[Hashable, Node] = {("next", name): node for name, node in after.items()}
        jumps = []
        if isinstance(smoother, Flipper):
            ahead["next", GAIN] = smoother.gain
            ahead.update(zip(self.payments, date.amounts, strict=False))
            ahead |= {self.comparisons[place]: side for place, side in smoother.sides.items()}
            jumps = [
                (soft, self._read(self.comparisons[place])) for place, soft in smoother.soft_truths.items()
            ]

        discounts = list(zip(date.amounts, map(self._read, self.payments), strict=False))
        later = [(node, self._read(("next", name))) for name, node in after.items() if self._varies(name)]
        found = adjoints(graph, discounts + later + jumps, self._is_input)
        written = {
            name: found.get(self._read(name), graph.zero)
            for name in (*self.state, *self.given)
            if self._varies(name)
        }
        for name, (amount, discount) in zip(self.payments, discounts, strict=False):
            written[name] = graph.times(amount, discount)
        for node in (node for node in found if node.op is not Op.VARIABLE):
            in_log = graph.times(found[node], node) if node.op is Op.SPOT else found[node]
            name = self.spots[node.detail]
            written[name] = graph.plus(written.get(name, graph.zero), in_log)
        return Block([], ahead, ()), Block(
            [], {name: graph.finite(node) for name, node in written.items()}, ()
        )
