"""A script's sweep over a block of paths: once forwards along its tape, and once backwards."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from quietpath.api.script.contract import UNTOUCHED, Contract
from quietpath.api.script.dependence import Dependence, Kind
from quietpath.compiler.taped import value_of
from quietpath.graph.nodes import TooMuchWorkError
from quietpath.models.adjoint import Adjoint
from quietpath.models.common_direction import CommonMove, common_moves, common_steps
from quietpath.models.diffusion import Diffusion
from quietpath.models.model import Model
from quietpath.numerics.arrays import Array, Cube, Indices, Matrix
from quietpath.numerics.philox import Stream, normals
from quietpath.products.script.adjoint.call_spreads import CallSpreads, Trial
from quietpath.products.script.adjoint.flips import FLIPPED, share_a_trigger
from quietpath.products.script.adjoint.mixing import Mixing
from quietpath.products.script.adjoint.smooth_date import WATCHED, can_be_integrated
from quietpath.products.script.adjoint.tape import Tape
from quietpath.products.script.machine import Block, Code, Machine
from quietpath.products.script.rewriting import DRAW, SIGMA

_MOST_ROWS = 1 << 17  # of a tape, and of the trial paths' comparisons: 32 MB for a block of 32 paths
_TRIAL_PATHS, _TRIAL_NUMBERS = (64, 1024), 1 << 21
_STRETCH = 2.5  # of half of the trial paths' draws, so that they show rare outcomes too


class Pages(NamedTuple):
    """A filled tape, with the common moves that it was given and the code of its call spreads."""

    pages: Cube
    moves: CommonMove | None
    forward: Machine
    backward: Machine


class ScriptSweep:
    def __init__(self, contract: Contract, nodes: Indices, model: Model, integrates: bool) -> None:
        """`nodes` are those of the contract's dates."""
        self.contract, self.nodes, self.model = contract, nodes, model
        self.dependence = dependence = Dependence(contract)
        self.mixing = Mixing(contract, dependence)
        programs = contract.logic.programs
        self.jumps = [dependence.jumps(program.results) for program in programs]
        self.integrated = np.zeros(nodes.size, bool)
        for number, program in enumerate(programs if integrates and not self.flips else ()):
            dates = contract.program_of == number
            self.integrated[dates] = can_be_integrated(program, dependence, contract.clock[dates])
        self.periods: list[slice] = []  # the steps of each integrated date's common move
        for date in np.flatnonzero(self.integrated):
            assert isinstance(model, Diffusion)
            steps = common_steps(model, slice(nodes[date - 1] if date else 0, nodes[date]))
            self.integrated[date] = steps is not None
            self.periods += [steps] if steps else []
        self.comparisons = np.array([len(each) for each in self.jumps])[contract.program_of]
        self._machines: dict[bool, tuple[Machine, Machine]] = {}

    @cached_property
    def tape(self) -> Tape:
        return Tape(self.contract, self.dependence, self.integrated, self.flips)

    @property
    def is_possible(self) -> bool:
        if self.dependence.rounds:
            return False
        try:
            fits = max(self.rows, 3 * self.comparisons.sum()) <= _MOST_ROWS
        except TooMuchWorkError:
            return False
        return fits and not (self.flips and self._shares_a_trigger)

    @cached_property
    def _shares_a_trigger(self) -> bool:
        return share_a_trigger([call_spreads for _, _, call_spreads in self._call_spreads])

    @property
    def rows(self) -> int:
        return (self.nodes.size + 1) * self.tape.page

    @property
    def has_call_spreads(self) -> bool:
        """Return whether any call-spread smoothing is left after integration."""
        return self.tape.backward.numbers_read > 1

    @cached_property
    def flips(self) -> bool:
        """Return whether the sweep flips its comparisons instead of mixing their outcomes.

        It does so where a mix may blow up or reach an exercise policy.
        """
        contract = self.contract
        last = contract.dates_where(lambda program: program.has_right).max(initial=-1)
        programs = [contract.logic.programs[each] for each in np.unique(contract.program_of[: last + 1])]
        seen_by_a_policy = [node for program in programs for node in program.updates.values()]
        draws_hits = contract.watch and contract.logic.side
        return self.mixing.is_singular or bool(draws_hits or self.dependence.jumps(seen_by_a_policy))

    def _trial_outputs(self) -> Matrix:
        """Return each comparison's two sides and its truth on the trial paths, date after date."""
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
    def _call_spreads(self) -> list[tuple[Indices, int, CallSpreads]]:
        """Return each comparison's dates, its place among its program's comparisons, and its call spreads."""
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
                    is_bent = node in self.mixing.bent and not self.flips
                    found.append((dates, place, trial.continuous(is_a_line, is_bent, fresh[dates])))
        return found

    def _machines_for(self, widened: bool) -> tuple[Machine, Machine]:
        if widened not in self._machines:
            contract, case, tape = self.contract, self.model.case, self.tape
            numbers = np.zeros((self.nodes.size, 1 + 2 * self.comparisons.max()))
            numbers[:, 0] = contract.clock
            for dates, place, call_spreads in self._call_spreads if self.has_call_spreads else ():
                lines = call_spreads.lines(case.request.paths, 0.5**case.resolution.bump, widened)
                numbers[dates, 1 + 2 * place], numbers[dates, 2 + 2 * place] = lines
            forward, backward = (
                Machine(code, tape.block_of, numbers, contract.spot) for code in (tape.forward, tape.backward)
            )
            self._machines[widened] = forward, backward
        return self._machines[widened]

    def _first_pages(self, count: int, watched: Matrix | None) -> Cube:
        pages = np.zeros((self.nodes.size + 1, self.tape.page, count))
        pages[0, : len(self.tape.state)] = np.array(list(self.tape.state.values()))[:, None]
        if watched is not None:
            pages[:-1, self.tape.rows[WATCHED]] = watched
        return pages

    def forwards(self, adjoint: Adjoint, watched: Matrix | None, widened: bool) -> Pages:
        """Fill the tape, for the usual call spreads or for those that are `widened` to check them."""
        paths, tape, dates = adjoint.paths, self.tape, np.arange(self.nodes.size)
        pages = self._first_pages(paths.count, watched)
        moves = None
        if self.periods:
            moves = common_moves(adjoint.taped, self.periods)
            pages[dates[self.integrated], tape.rows[SIGMA]] = value_of(moves.sigma)
            pages[dates[self.integrated], tape.rows[DRAW]] = value_of(moves.z)
        forward, backward = self._machines_for(widened)
        dates = dates if self.flips else dates[:-1]  # or else nothing reads what the last one writes
        forward.run(dates, paths.log_spot, self.nodes[dates], pages.reshape(-1, paths.count), tape.page)
        return Pages(pages, moves, forward, backward)

    def payment_rows(self, places: tuple[Indices, Indices]) -> tuple[Indices, Indices]:
        """Return the pages and the rows of the payments that have these dates, and these places in them."""
        return places[0], self.tape.rows[self.tape.payments[0]] + places[1]

    def comparison_rows(self, filled: Pages) -> Cube:
        """Return the tape's own rows for the comparisons that may be flipped, [date, place, path]."""
        first = self.tape.rows[FLIPPED] + 1
        return filled.pages[:-1, first : first + len(self.tape.comparisons)]

    def flipped(
        self, filled: Pages, log_spot: Cube, flips: tuple[Indices, Indices] | None, watched: Matrix | None
    ) -> Cube:
        """Return the pages of paths with these log spots by date. Each may flip at a date and a place."""
        count = log_spot.shape[2]
        pages = self._first_pages(count, watched)
        if flips:
            dates, places = flips
            pages[dates, self.tape.rows[FLIPPED], np.arange(count)] = 1 + places
        every = np.arange(self.nodes.size)
        filled.forward.run(every, log_spot, every, pages.reshape(-1, count), self.tape.page)
        return pages

    def state_after(self, pages: Cube, date: int) -> Matrix:
        """Return the script's state after a date with a right."""
        entries = list(self.contract.logic.state)
        state = pages[date + 1, [self.tape.rows[entry] for entry in entries]]
        if self.contract.watch:
            state[entries.index((UNTOUCHED, 0))] = pages[date, self.tape.rows[WATCHED]]
        return state

    def backwards(
        self, filled: Pages, places: tuple[Indices, Indices], discounts: Matrix, adjoint: Adjoint
    ) -> tuple[Matrix, Array]:
        """Seed the paths, and return the discounted payments and the adjoints of what was `watched`.

        If it flips, the `comparison_rows` must hold the jumps by now.
        Each of the `discounts` has a date, and a place among that date's payments.
        """
        (pages, moves, _, machine), paths, tape = filled, adjoint.paths, self.tape
        payments = self.payment_rows(places)
        pages[payments], pages[-1] = discounts, 0.0  # the last state is worth nothing
        order, integrated = np.arange(self.nodes.size)[::-1], np.flatnonzero(self.integrated)
        machine.run(order, paths.log_spot, self.nodes[order], pages.reshape(-1, paths.count), tape.page)

        for node, page in zip(self.nodes, pages, strict=False):
            adjoint.log_spot[node] += page[-len(tape.spots) :]
        if moves:
            sigma_bar, z_bar = (pages[integrated, tape.rows[name]] for name in (SIGMA, DRAW))
            adjoint.seed(sigma_bar * moves.sigma + z_bar * moves.z, np.ones(paths.count))
        return pages[payments], pages[:-1, tape.rows.get(WATCHED, 0)]
