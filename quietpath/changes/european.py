"""The change of a European-style product, by the smoothest estimator that serves it.

a dated barrier             plain paths, with the moved ones steered (techniques/steering.py)
any other jump in a payoff  its conditional expectation, which has none
a payoff with no jump       the technique's own estimate

A technique that the request names is the one that runs.
"""

from functools import cached_property

import numpy as np

from quietpath.api.traits import ProductTrait
from quietpath.changes.change import (
    LEDGER,
    LEDGER_PATHS,
    BaseValuation,
    Change,
    LatestBlock,
    Roughness,
    Side,
    checks_of_the_change,
    less,
)
from quietpath.changes.distance import NEAR, distance
from quietpath.changes.folding import folded, folded_steps
from quietpath.estimators.european import EuropeanValuation
from quietpath.estimators.factory import Builds, pricer_of
from quietpath.numerics.arrays import Cube, Vector
from quietpath.planning.auto import FEW_DATES
from quietpath.planning.choice import Choice, smoothest
from quietpath.problem import Problem
from quietpath.products.barrier import BarrierOption
from quietpath.products.product import Ledger
from quietpath.risk.route import Rows
from quietpath.techniques.pricer import Build, Pricer, Sample
from quietpath.techniques.samplers import SAMPLERS, Pseudo
from quietpath.techniques.steering import can_be_steered, distances_at_base, steered

_STEERING_COST = 1.5  # counted, in plain paths: two more walks, with no draws to make
# Of the spot's distance from the barrier. The variance of a steered path's weight is about its square.
_MOST_STEERED_MOVE = 0.5


def ledger_rows(ledger: Ledger) -> Cube:
    """Return each time's value and then its probability of a stop, as [time and kind, 1, path]."""
    return np.stack(np.broadcast_arrays(ledger.values, ledger.stops), axis=1).reshape(
        2 * len(ledger.values), 1, -1
    )


class _Side:
    """One market's rows."""

    def __init__(self, problem: Problem, choice: Choice, builds: Builds, with_ledger: bool) -> None:
        self.problem, self.valuation = problem, EuropeanValuation(problem, choice, *builds)
        self.pricer, self.greeks = self.valuation.pricer, self.valuation.greeks
        self.with_ledger = with_ledger and problem.product.ledger_times.size > 0
        self.methods = self.greeks.methods if self.greeks else {}
        self.path_cost = problem.path_cost * self.pricer.cost * (1 + (self.greeks.cost if self.greeks else 0))

    def as_side(self, rows: LatestBlock[Rows], lengths: Vector) -> Side:
        """Return it as one side of a change, whose draws are for time steps of these lengths."""
        own_draws = LatestBlock(lambda draws, _: folded(draws, lengths, self.problem))
        return Side(rows, self.valuation.checks, self.methods, own_draws)

    def __call__(self, draws: Cube, start: int) -> Rows:
        draws = np.ascontiguousarray(draws[:, -self.pricer.draw_rows :])
        sample = self.pricer.sample(draws)
        rows = self.valuation.rows(draws, sample)
        if self.with_ledger and start < LEDGER_PATHS:
            rows[LEDGER] = self._ledger(draws, sample)
        return rows

    def _ledger(self, draws: Cube, sample: Sample) -> Cube:
        if sample.ledger:
            return ledger_rows(sample.ledger)
        draws, ratios = self.pricer.as_sampled(draws)
        rows = ledger_rows(self.problem.product.ledger(self.problem.model.simulate(draws)))
        return rows if ratios is None else rows * ratios


class EuropeanBase(BaseValuation):
    def __init__(
        self, problem: Problem, choice: Choice, builds: Builds, is_auto: bool, with_ledger: bool = False
    ) -> None:
        self.problem, self.choice, self.builds = problem, choice, builds
        self.is_auto, self.with_ledger = is_auto, with_ledger
        self._sides: dict[Build, tuple[_Side, LatestBlock[Rows]]] = {}
        self._distances = LatestBlock(lambda draws, _: distances_at_base(problem, draws))

    def on(self, grid: Problem) -> "EuropeanBase":
        other = EuropeanBase(grid, self.choice, self.builds, self.is_auto)
        other._may_steer = self._may_steer
        return other

    def sampler(self, grid: Problem) -> Pseudo:
        pricer = self._side(self._build(is_near=True, steers=self._may_steer))[0].pricer
        is_sobol = self.choice.sampler == "sobol"
        rotation = pricer.rotation if is_sobol and grid.steps == self.problem.steps else None
        sampler = SAMPLERS[self.choice.sampler](grid, pricer.draw_rows, rotation, pricer.errs_in_tails)
        sampler.tail_scale = pricer.tail_scale
        return sampler

    def change_to(self, shocked: Problem, how_far: float | None = None) -> Change:
        base, how_far = self.problem, distance(self.problem, shocked) if how_far is None else how_far
        steers = how_far < NEAR and self._may_steer and self._is_clear_of_the_barrier(shocked)
        build = self._build(how_far < NEAR, steers)
        at_base, base_rows = self._side(build)
        there = _Side(shocked, self.choice, self.builds._replace(build=build), self.with_ledger)
        lengths = (base if base.steps >= shocked.steps else shocked).model.lengths
        before, after = at_base.as_side(base_rows, lengths), there.as_side(LatestBlock(there), lengths)

        def rows(draws: Cube, start: int) -> Rows:
            base_draws, shocked_draws = before.own_draws(draws, start), after.own_draws(draws, start)
            unshocked = before.rows(base_draws, start)
            needs_own_draws = not steers or len(unshocked) > 1
            found = less(after.rows(shocked_draws, start), unshocked) if needs_own_draws else {}
            if steers:
                found["price"] = self._steered_change(shocked, base_draws, shocked_draws, unshocked["price"])
            return found

        pricer, values = at_base.pricer, [each.valuation.value_on_the_surface for each in (at_base, there)]
        is_smooth = pricer.smooth and not pricer.kinked and how_far < NEAR  # further off, few paths may pay
        is_continuous = steers or pricer.smooth or base.case.has(ProductTrait.LIPSCHITZ)
        return Change(
            base=base,
            shocked=shocked,
            rows=rows,
            checks=checks_of_the_change(before, after),
            path_cost=at_base.path_cost + there.path_cost + steers * _STEERING_COST * base.path_cost,
            distance=how_far,
            methods=there.methods,
            price=Roughness.SMOOTH if is_smooth else Roughness.CORNERS if is_continuous else Roughness.JUMPS,
            is_exact=pricer.closed_form or (base.deterministic and shocked.deterministic),
            greeks=Roughness.CORNERS if is_smooth else Roughness.JUMPS,
            values_on_the_surface=None if None in values else sum(filter(None, values)),
        )

    def _steered_change(self, shocked: Problem, base_draws: Cube, draws: Cube, at_base: Cube) -> Cube:
        """Return the change in price on steered paths of weight w, followed by its control variates.

        One control is w - 1. A knock-in is mostly its European option, whose noise from w is another. Folded
        draws are not steered, since each holds a part of later ones.
        """
        shorter = min(self.problem, shocked, key=lambda each: each.steps)
        first_step = (
            0 if len(draws) == len(base_draws) else len(draws) - shorter.steps + folded_steps(shorter)
        )
        shifted, w = steered(shocked, draws, self._distances(base_draws, 0), first_step)
        option, paths = shocked.product, shocked.model.simulate(shifted)
        assert isinstance(option, BarrierOption)
        rows = [w * option.payoff(paths) - at_base[0, 0], w - 1]
        if option.knocks_in:
            rows.append(w * option.unconditional(paths) - option.unconditional(shocked.model.simulate(draws)))
        return np.array([rows])

    def _side(self, build: Build) -> tuple[_Side, LatestBlock[Rows]]:
        if build not in self._sides:
            side = _Side(self.problem, self.choice, self.builds._replace(build=build), self.with_ledger)
            self._sides[build] = side, LatestBlock(side)
        return self._sides[build]

    @cached_property
    def _may_steer(self) -> bool:
        """Return whether the shocked market's paths may be steered.

        They are not on a few normal steps, where one-step survival is as cheap and smoother.
        """
        problem = self.problem
        has_many_steps = problem.steps > FEW_DATES
        return self.is_auto and not self._is_drifted and has_many_steps and can_be_steered(problem)

    def _is_clear_of_the_barrier(self, shocked: Problem) -> bool:
        def distance(problem: Problem) -> float:
            assert isinstance(problem.product, BarrierOption)
            return problem.product.log_barrier - problem.model.log_spot[0]

        return abs(distance(shocked) - distance(self.problem)) < _MOST_STEERED_MOVE * abs(
            distance(self.problem)
        )

    @property
    def _is_drifted(self) -> bool:
        return self.choice.technique.type == "is" and not self.problem.deterministic

    def _build(self, is_near: bool, steers: bool) -> Build:
        if self._is_drifted:  # the base market's drift may be far from where the shocked contract pays
            return self.builds.build if is_near else self._smooth or Pricer
        if not self.is_auto or self.problem.deterministic or self.choice.technique.type == "cmc":
            return Pricer if steers else self.builds.build
        case = self.problem.case
        if steers or (
            case.has_surfaces and case.has(ProductTrait.LIPSCHITZ) and not case.is_european_vanilla
        ):
            return Pricer  # the mean of a control on a surface takes longer to find than it saves
        return self._smooth or self.builds.build

    @cached_property
    def _smooth(self) -> Build | None:
        case = self.problem.case
        conditional = None if case.has(ProductTrait.LIPSCHITZ) else smoothest(case)
        return pricer_of(self.problem, conditional) if conditional else None
