"""One-step survival for a scripted contract, along the direction in which all the spots move together.

Each date with thresholds is integrated over that move, as products/script/integration.py says. No path is
lost to a call, and no payment jumps, so Greeks are stable. A variable that remembers a trigger still jumps.

A survivor goes on from another spot than the one that was drawn. On Gaussian paths with no cash dividends,
that multiplies all its later spots alike, so the paths are walked once and the script carries the factor. Any
other model sets out again after each date (survivors.py).
"""

import functools
from collections.abc import Hashable
from dataclasses import replace
from functools import partial

import numpy as np

from quietpath.api.errors import InvalidRequestError
from quietpath.api.script.programs import ALIVE, Logic
from quietpath.graph.algebra import Algebra
from quietpath.models.adjoint import Adjoint, Gradient
from quietpath.models.common_direction import common_moves, common_steps
from quietpath.models.conditionally_gaussian import GaussianPaths
from quietpath.models.model import Shift
from quietpath.numerics.arrays import Cube, Matrix
from quietpath.problem import Problem
from quietpath.products.script.integration import Integration
from quietpath.products.script.machine import Block, Code, Machine
from quietpath.products.script.rewriting import GROWTH, MOST_WORK, AsWritten
from quietpath.techniques.conditional.survivors import Survivors
from quietpath.techniques.pricer import ESTIMATE, Pricer, Sample, Seeds
from quietpath.techniques.rare_outcomes import WITHIN_REACH, measured_moneyness

LEAST_TAIL_SCALE = 1.1  # where the thresholds are integrated over, few outcomes are rare
_MOST_TAIL_SCALE = 2.5  # which brings an outcome five deviations out to two
_REMOTE = 1.9  # as `measured_moneyness` gives it; ordinary notes have less
_INSTRUCTION_NANOSECONDS = 0.6  # counted; a few of them are a probability or a quantile


def tail_scale_for(standardised_moneyness: float) -> float:
    return min(max(standardised_moneyness / WITHIN_REACH, LEAST_TAIL_SCALE), _MOST_TAIL_SCALE)


@functools.lru_cache(4)
def _code(logic: Logic, kinds: tuple[tuple[int, bool], ...]) -> Code:
    """Return a block for each program, integrated or not. It gives its payments, and then its weight."""
    rows: dict[Hashable, int] = {entry: row for row, entry in enumerate([*logic.state, GROWTH])}
    graph, blocks = Algebra(MOST_WORK), []
    for number, is_integrated in kinds:
        program = logic.programs[number]
        code = AsWritten(graph, program)
        if is_integrated:
            date = Integration(code, program.thresholds.lines).date()
        else:
            date = code.as_it_falls(has_growth=True)
        blocks.append(Block([*date.amounts, date.updates[ALIVE]], date.updates, code.checks))
    return Code(blocks, rows)


class ScriptSurvival(Pricer):
    kinked = integrates = True

    def __init__(self, problem: Problem) -> None:
        with_thresholds = problem.scripted.contract.dates_where(lambda program: program.thresholds.lines)
        model = problem.model.with_normal_steps(problem.scripted.nodes[with_thresholds])
        problem = replace(problem, model=model)
        super().__init__(problem)
        self.product, self.model = problem.scripted, problem.diffusion
        contract, case = self.product.contract, problem.case
        jumps = any(program.jumps_between_thresholds for program in contract.logic.programs)
        self.smooth = not (jumps or self.model.pays_cash)  # an ex-date has no draw to integrate over
        self.walks_once = self.sweeps = case.conditionally_gaussian and not case.pays_cash
        self.has_active_subspace = self.walks_once and self.model.lognormal

        self.periods: dict[int, slice] = {}  # the steps of the common move, by each date that is integrated
        nodes = [0, *self.product.nodes.tolist()]
        for date in with_thresholds.tolist():
            if steps := common_steps(self.model, slice(nodes[date], nodes[date + 1])):
                self.periods[date] = steps
        kinds = [(number, date in self.periods) for date, number in enumerate(contract.program_of.tolist())]
        places = {kind: place for place, kind in enumerate(dict.fromkeys(kinds))}
        block_of = np.array([places[kind] for kind in kinds])
        self.machine = Machine(_code(contract.logic, tuple(places)), block_of, contract.clock, contract.spot)
        self.weight_rows = np.cumsum(self.machine.outputs) - 1  # among its outputs
        self.payment_rows = np.delete(np.arange(self.weight_rows[-1]), self.weight_rows[:-1])
        self.cost = (
            1 + _INSTRUCTION_NANOSECONDS * self.machine.code.operations[block_of].sum() / problem.path_cost
        )

    @functools.cached_property
    def tail_scale(self) -> float:  # type: ignore[override]
        """Return the factor on the standard deviation for variance scaling, from a pilot run.

        Only each period's own move is integrated. A threshold that it takes many periods to reach is still a
        rare outcome, and if the script has no nearer risk, all of the error lies there.
        """
        try:
            moneyness = measured_moneyness(self.problem, lambda draws: self._sample(draws).rows[0])
        except InvalidRequestError:  # the script is not defined so far out, where its own paths may never go
            return LEAST_TAIL_SCALE
        return tail_scale_for(moneyness if moneyness > _REMOTE else 0.0)

    @property
    def errs_in_tails(self) -> bool:  # type: ignore[override]
        return self.tail_scale > LEAST_TAIL_SCALE

    def sample(self, draws: Cube) -> Sample:
        sample = self._sample(draws)
        if self.problem.model.shift != Shift() or not self.errs_in_tails:  # a bump needs no pilot
            return sample
        [estimate] = sample.rows
        return replace(sample, unexplained=np.abs(estimate - np.median(estimate)))

    def _sample(self, draws: Cube) -> Sample:
        count = draws.shape[2]
        state = np.vstack([self.product.initial_states(count), np.zeros(count)])
        paths = self.model.simulate(draws)
        if self.walks_once:
            assert isinstance(paths, GaussianPaths)
            outputs, pull_back = self._at_once(paths, state), partial(self._pull_back, paths)
        else:
            outputs, pull_back = self._survivors.walk(paths, state), None
        dates = range(self.product.nodes.size)
        payments = self.product.schedule.discounted(outputs[self.payment_rows], paths, dates)
        ledger = self.product.weighted_ledger(payments, outputs[self.weight_rows[self.product.stop_dates]])
        return Sample(payments.sum(axis=0)[None], ledger=ledger, pull_back=pull_back)

    def _at_once(self, paths: GaussianPaths, state: Matrix) -> Matrix:
        """Return each date's payments, and the probability of being alive after it."""
        nodes = self.product.nodes
        given = np.empty((nodes.size, len(AsWritten.GIVEN), paths.count))
        if self.periods:
            moves, dates = common_moves(paths, list(self.periods.values())), list(self.periods)
            given[dates, 0] = moves.sigma
            given[dates, 1] = moves.z
        return self.machine.run(slice(None), paths.log_spot, nodes, state, given=given)

    @functools.cached_property
    def _survivors(self) -> Survivors:
        return Survivors(self.model, self.machine, self.product.nodes, self.periods)

    def _pull_back(self, paths: GaussianPaths, seeds: Seeds, gradient: Gradient) -> None:
        adjoint = Adjoint(paths, gradient)
        self.product.adjoint(adjoint.model, integrates=True).pull_back(seeds[ESTIMATE], adjoint)
        adjoint.sweep()
