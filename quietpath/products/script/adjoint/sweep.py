"""A script's sweep over a block of paths: once forwards along its tape, and once backwards."""

from functools import cached_property

import numpy as np

from quietpath.api.script.contract import Contract
from quietpath.graph.nodes import TooMuchWorkError
from quietpath.models.adjoint import Adjoint
from quietpath.models.common_direction import CommonMoves, common_steps
from quietpath.models.conditionally_gaussian import GaussianPaths
from quietpath.models.diffusion import Diffusion
from quietpath.models.model import Model
from quietpath.numerics.arrays import Array, Cube, Indices, Matrix
from quietpath.numerics.philox import Stream, normals
from quietpath.products.script.adjoint.dependence import Dependence, Kind
from quietpath.products.script.adjoint.mixing import Mixing
from quietpath.products.script.adjoint.ramps import Ramps, Trial
from quietpath.products.script.adjoint.smooth_date import WATCHED, can_be_integrated
from quietpath.products.script.adjoint.tape import Tape
from quietpath.products.script.machine import Block, Code, Machine
from quietpath.products.script.rewriting import DRAW, SIGMA

_MOST_ROWS = 1 << 17  # of a tape, and of the trial paths' comparisons: 32 MB for a block of 32 paths
_TRIAL_PATHS, _TRIAL_NUMBERS = (64, 1024), 1 << 21
_STRETCH = 2.5  # of half of the trial paths' draws, so that they show rare outcomes too


class ScriptSweep:
    def __init__(self, contract: Contract, nodes: Indices, model: Model, integrates: bool) -> None:
        """`nodes` are those of the contract's dates."""
        self.contract, self.nodes, self.model = contract, nodes, model
        self.dependence = dependence = Dependence(contract)
        self.mixing = Mixing(contract, dependence)
        programs = contract.logic.programs
        self.jumps = [dependence.jumps(program.results) for program in programs]
        self.integrated = np.zeros(nodes.size, bool)
        for number, program in enumerate(programs if integrates else ()):
            dates = contract.program_of == number
            self.integrated[dates] = can_be_integrated(program, dependence, contract.clock[dates])
        self.periods: list[slice] = []  # the steps of each integrated date's common move
        for date in np.flatnonzero(self.integrated):
            assert isinstance(model, Diffusion)
            steps = common_steps(model, slice(nodes[date - 1] if date else 0, nodes[date]))
            self.integrated[date] = steps is not None
            self.periods += [steps] if steps else []
        self.comparisons = np.array([len(each) for each in self.jumps])[contract.program_of]
        self._machines: dict[float, tuple[Machine, Machine]] = {}

    @cached_property
    def tape(self) -> Tape:
        return Tape(self.contract, self.dependence, self.integrated)

    @property
    def is_possible(self) -> bool:
        if self.dependence.rounds or self.mixing.is_singular:
            return False
        try:
            return max(self.rows, 3 * self.comparisons.sum()) <= _MOST_ROWS
        except TooMuchWorkError:
            return False

    @property
    def rows(self) -> int:
        return (self.nodes.size + 1) * self.tape.page

    @property
    def has_ramps(self) -> bool:
        """Whether any is left after integration."""
        return self.tape.backward.numbers_read > 1

    @property
    def remembers_jumps_before_a_right(self) -> bool:
        contract = self.contract
        last = contract.dates_where(lambda program: program.has_right).max(initial=-1)
        programs = [contract.logic.programs[each] for each in np.unique(contract.program_of[: last + 1])]
        return any(self.dependence.jumps(list(program.updates.values())) for program in programs)

    def _trial_outputs(self) -> Matrix:
        """Each comparison's two sides and its truth, date after date."""
        contract, model, logic = self.contract, self.model, self.contract.logic
        steps, rows = model.lengths.size, model.layout.size
        count = int(np.clip(_TRIAL_NUMBERS // max(steps * rows, 3 * self.comparisons.sum()), *_TRIAL_PATHS))
        draws = normals(0, Stream.PILOT, np.arange(count), steps * rows).reshape(steps, rows, count)
        draws[:, :, count // 2 :] *= _STRETCH
        places = {entry: row for row, entry in enumerate(logic.state)}
        blocks = [
            Block([part for node in jumps for part in (*node.operands, node)], program.updates)
            for program, jumps in zip(logic.programs, self.jumps, strict=True)
        ]
        state = np.repeat(np.array(list(logic.state.values()))[:, None], count, axis=1)
        machine = Machine(Code(blocks, places), contract.program_of, contract.clock, contract.spot)
        return machine.run(slice(None), model.simulate(draws).log_spot, self.nodes, state)

    @cached_property
    def _ramps(self) -> list[tuple[Indices, int, Ramps]]:
        """Each comparison's dates, its place among its program's, and its ramps."""
        contract, outputs, found = self.contract, self._trial_outputs(), []
        firsts = 3 * (np.cumsum(self.comparisons) - self.comparisons)
        compares, fresh = self.comparisons > 0, np.zeros(self.nodes.size)
        fresh[compares] = np.diff(contract.times[compares], prepend=0.0) / (contract.times[compares] + 1e-300)
        for number, (program, jumps) in enumerate(zip(contract.logic.programs, self.jumps, strict=True)):
            dates = np.flatnonzero(contract.program_of == number)
            for place, node in enumerate(jumps):
                trial = Trial(node.op, *(outputs[firsts[dates] + 3 * place + part] for part in range(3)))
                if self.dependence.of_operands(node) is Kind.STEPWISE:
                    found.append((dates, place, trial.stepwise()))
                else:
                    is_a_line = node in program.thresholds.turning
                    is_bent = node in self.mixing.bent
                    found.append((dates, place, trial.continuous(is_a_line, is_bent, fresh[dates])))
        return found

    def _machines_for(self, width: float) -> tuple[Machine, Machine]:
        if width not in self._machines:
            contract, case, tape = self.contract, self.model.case, self.tape
            numbers = np.zeros((self.nodes.size, 1 + 2 * self.comparisons.max()))
            numbers[:, 0] = contract.clock
            for dates, place, ramps in self._ramps if self.has_ramps else ():
                lines = ramps.lines(case.request.paths, width / 2**case.resolution.bump)
                numbers[dates, 1 + 2 * place], numbers[dates, 2 + 2 * place] = lines
            forward, backward = (
                Machine(code, tape.block_of, numbers, contract.spot) for code in (tape.forward, tape.backward)
            )
            self._machines[width] = forward, backward
        return self._machines[width]

    def run(
        self,
        places: tuple[Indices, Indices],
        discounts: Matrix,
        watched: Matrix | None,
        width: float,
        adjoint: Adjoint,
    ) -> tuple[Matrix, Array]:
        """Seeds the paths, for ramps of `width` times the usual. Each of the `discounts` has a date, and a
        place among that date's payments. Returns the discounted payments, and the adjoints of `watched`."""
        paths, tape, dates = adjoint.paths, self.tape, np.arange(self.nodes.size)
        pages: Cube = np.zeros((dates.size + 1, tape.page, paths.count))
        state, payments = slice(len(tape.state)), (places[0], tape.rows[tape.payments[0]] + places[1])
        pages[0, state], pages[payments] = np.array(list(tape.state.values()))[:, None], discounts
        if watched is not None:
            pages[:-1, tape.rows[WATCHED]] = watched
        moves, integrated = None, dates[self.integrated]
        if self.periods:
            assert isinstance(paths, GaussianPaths)
            moves = CommonMoves(paths, self.periods)
            pages[integrated, tape.rows[SIGMA]] = moves.sigma
            pages[integrated, tape.rows[DRAW]] = moves.z

        rows = pages.reshape(-1, paths.count)
        for machine, order in zip(self._machines_for(width), (dates[:-1], dates[::-1].copy()), strict=True):
            machine.run(order, paths.log_spot, self.nodes[order], rows, tape.page)

        for node, page in zip(self.nodes, pages, strict=False):
            adjoint.log_spot[node] += page[-len(tape.spots) :]
        if moves:
            moves.pull_back(pages[integrated, tape.rows[SIGMA]], pages[integrated, tape.rows[DRAW]], adjoint)
        return pages[payments], pages[:-1, tape.rows.get(WATCHED, 0)]
