"""Greeks with early exercise.

A one-dimensional option has them from its spline (spline_derivatives.py). For any other, the first-order ones
come from a reverse sweep (frozen_exercise.py). What is left is bumped here.

A bump of an option holds each path's stopping date too; the martingale, bumped alike, is its control. That
would bias gamma, which is therefore a difference of such deltas at two spots, each with its own dates. With
cross gammas those deltas are swept (delta_differences.py).

For any other contract a bump may knock a path out, or bring it back to life. There the policy decides afresh
on each bumped path, and the bumps are wider, since a few paths then carry each difference.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from quietpath.api.models.quantities import Role
from quietpath.exercise.martingale import Martingale, accumulate
from quietpath.exercise.policies.policy import Policy, at_dates
from quietpath.exercise.stopping_problem import StoppingProblem
from quietpath.exercise.strategy import Outcome, Strategy
from quietpath.models.model import Shift
from quietpath.numerics.arrays import Cube, Indices, Matrix, Vector
from quietpath.problem import Problem
from quietpath.risk.adjoint import Sweep, has_adjoint
from quietpath.risk.adjoint_rows import ADJOINT_ROWS, AdjointRows
from quietpath.risk.delta_differences import DeltaDifferences
from quietpath.risk.finite_differences import (
    SECOND_ORDER,
    Differences,
    bump,
    check_bumps_are_few,
    outputs,
)
from quietpath.risk.frozen_exercise import FrozenExercise
from quietpath.risk.jacobian import Jacobian
from quietpath.risk.spline_derivatives import SplineDerivatives, has_spline_derivatives
from quietpath.techniques.pricer import Pricer
from quietpath.value.splines.induction import Spline
from quietpath.value.tables.induction import Table

_HELD_SIZE, _HELD_GAMMA_SIZE = 0.02, 0.06  # of a bump, where each path holds its stopping date
_FREE_SIZE, _FREE_GAMMA_SIZE = 0.06, 0.2  # and where the policy decides afresh
_ADJOINT_GAMMA_SIZE = 0.12  # as far as a held gamma reaches
_RUNS = {"gamma": 5, "cross_gamma": 10}  # for each output; a first difference takes two
_PAYOFF_SIZE = 1e-3  # for differences of the exercise value itself, which has no noise


@dataclass(frozen=True)
class _Bumped:
    bermudan: StoppingProblem
    policy: Policy
    martingale: Martingale | None

    def rows(self, outcome: Outcome, stopping: Indices | None = None) -> Matrix:
        """Return the hedged reward and any martingale: on the given dates, or else where the policy stops."""
        trajectory = self.bermudan.simulate(outcome.draws)
        stopping = self.policy.stopping_dates(trajectory) if stopping is None else stopping
        rewards = self.bermudan.rewards(trajectory)
        reward = at_dates(rewards if outcome.ratios is None else rewards * outcome.ratios, stopping)
        if not self.martingale:
            return reward[None]
        hedge = at_dates(accumulate(self.martingale, trajectory), stopping)
        return np.array([reward - hedge, hedge])


def _freezes_exercise(strategy: Strategy) -> bool:
    """Return whether the bumps keep each path's exercise time frozen.

    Under a tensor spline's martingale it hardly matters to a path when it stops, so there is no need.
    """
    return strategy.bermudan.exercise_can_be_frozen and not strategy.is_a_tensor_spline


def _differences_deltas(strategy: Strategy, names: Sequence[str]) -> bool:
    """Return whether gammas and cross gammas are taken as differences of swept deltas.

    That is done for cross gammas, which otherwise take many runs. It is not done with a tilt, which would
    move with each bump.
    """
    can_be_held = _freezes_exercise(strategy) and not strategy.tilt
    return "cross_gamma" in names and can_be_held and _sweeps(strategy, names)


class _BumpedGreeks:
    """All the Greeks, at one width of bump."""

    def __init__(self, strategy: Strategy, names: Sequence[str], doubled: bool) -> None:
        self.strategy, problem = strategy, strategy.bermudan.problem
        self.freezes_exercise = _freezes_exercise(strategy)
        size, gamma_size = (
            (_HELD_SIZE, _HELD_GAMMA_SIZE) if self.freezes_exercise else (_FREE_SIZE, _FREE_GAMMA_SIZE)
        )
        self.differences = {
            name: Differences(
                problem, name, gamma_size if name in SECOND_ORDER else size, self._bumped, doubled
            )
            for name in names
        }
        self.of_deltas = None
        if _differences_deltas(strategy, names):
            self.of_deltas = DeltaDifferences(strategy, _ADJOINT_GAMMA_SIZE, doubled)
        self.around: dict[Shift, list[_Bumped]] = {}
        for name in set(SECOND_ORDER) & set(names) if self.freezes_exercise and not self.of_deltas else ():
            for each in self.differences[name].bumps:
                for shift in (each.up, each.down):
                    self.around[shift] = [self._bumped(problem.shifted(shift.times(x))) for x in (1.5, 0.5)]

    def _bumped(self, problem: Problem) -> _Bumped:
        bermudan, martingale = self.strategy.bermudan.on(problem), self.strategy.martingale
        return _Bumped(bermudan, self.strategy.policy, martingale and martingale.on(bermudan))

    def rows(self, outcome: Outcome) -> dict[str, Cube]:
        held = outcome.stopping if self.freezes_exercise else None
        found = self.of_deltas.rows(outcome.draws) if self.of_deltas else {}
        for name, differences in self.differences.items():
            if name not in SECOND_ORDER:
                found[name] = differences.first(lambda side, _: side.rows(outcome, held))
            elif not self.of_deltas:
                gamma = self._held_gamma if self.freezes_exercise else self._free_gamma
                found[name] = gamma(differences, outcome)
        if not self.strategy.martingale:
            return found
        hedge = outcome.payoff - outcome.estimate  # the unbumped martingale is a control too
        return {name: np.hstack([rows, np.tile(hedge, (len(rows), 1, 1))]) for name, rows in found.items()}

    def _held_gamma(self, gamma: Differences[_Bumped], outcome: Outcome) -> Cube:
        def outward_change(shift: Shift, centre: _Bumped) -> Matrix:
            """Return the change from half a bump inside `shift` to half a bump outside it.

            Exercise times are frozen where the policy stops at `shift` itself.
            """
            outer, inner = self.around[shift]
            stopping = self.strategy.policy.stopping_dates(centre.bermudan.simulate(outcome.draws))
            return outer.rows(outcome, stopping) - inner.rows(outcome, stopping)

        rows = []
        for each, (up, down) in zip(gamma.bumps, gamma.sides, strict=True):
            rows.append(2 * (outward_change(each.up, up) + outward_change(each.down, down)) / each.width**2)
        return gamma.by_output(np.array(rows))

    def _free_gamma(self, gamma: Differences[_Bumped], outcome: Outcome) -> Cube:
        centre = [outcome.estimate]
        if self.strategy.martingale:
            centre.append(outcome.payoff - outcome.estimate)
        return gamma.second(lambda side: side.rows(outcome), np.array(centre))


def _sweeps(strategy: Strategy, names: Sequence[str]) -> bool:
    """Return whether the first-order Greeks come from a reverse sweep.

    A value function that is worked out afresh under each bump leaves less noise, if the bumps are few.
    """
    bermudan, case = strategy.bermudan, strategy.bermudan.problem.case
    knows_its_value = case.one_dimensional and isinstance(strategy.martingale, Spline | Table)
    is_better_bumped = knows_its_value and "sensitivities" not in names
    return (
        (case.is_exercisable_option or bool(case.contract))
        and not is_better_bumped
        and has_adjoint(bermudan.problem)
    )


class EarlyGreeks:
    def __init__(self, strategy: Strategy, names: Sequence[str]) -> None:
        self.strategy, self.names, problem = strategy, names, strategy.bermudan.problem
        self.spline = SplineDerivatives(strategy, names) if has_spline_derivatives(strategy, names) else None
        self.methods = dict.fromkeys(names, "likelihood_ratio") if self.spline else {}
        self.cost = self.spline.cost if self.spline else 0.0  # relative to the price's
        self.sweep: Sweep | None = None
        self.has_call_spreads = False
        first_order = [name for name in names if name not in SECOND_ORDER and not self.spline]
        if first_order and _sweeps(strategy, names):
            self._sweep(first_order)
        self.bumped = [name for name in names if name not in self.methods]
        if "sensitivities" in self.bumped:
            check_bumps_are_few(problem)
        self.methods |= dict.fromkeys(self.bumped, "bump")
        self.narrow = _BumpedGreeks(strategy, self.bumped, doubled=False)
        runs: dict[str, float] = {
            name: _RUNS.get(name, 2) * len(outputs(problem, name)) for name in self.bumped
        }
        if self.narrow.of_deltas:
            runs |= {
                "gamma": 0,
                "cross_gamma": 2 * problem.model.assets * (1 + FrozenExercise(strategy).cost),
            }
        self.cost += sum(runs.values())

    def _sweep(self, names: list[str]) -> None:
        problem, self.held = self.strategy.bermudan.problem, FrozenExercise(self.strategy)
        jacobian = Jacobian(problem, names, lambda shifted: Pricer(shifted).terms())
        is_hedged = self.strategy.martingale is not None
        terms, rows = Pricer(problem).terms(), problem.layout.size
        self.sweep = Sweep(jacobian, terms, self.held.sample, rows, {}, [1] * is_hedged, is_hedged)
        self.methods |= dict.fromkeys(names, "adjoint")
        self.has_call_spreads = problem.product.has_call_spreads(problem.model)
        self.cost += self.held.cost

    @cached_property
    def wide(self) -> _BumpedGreeks:
        return _BumpedGreeks(self.strategy, self.bumped, doubled=True)

    def rows(self, draws: Cube, outcome: Outcome) -> dict[str, Any]:
        """Return the Greeks' rows for this outcome, by name. `draws` are those before any tilt."""
        found: dict[str, Any] = (self.spline or self.narrow).rows(outcome)
        if not self.sweep:
            return found
        return found | {ADJOINT_ROWS: AdjointRows.of(self.sweep, draws, self.held.of(outcome))}

    def gains(self, name: str) -> Vector | float:
        differences = (self.spline or self.narrow).differences.get(name)
        return differences.gains(second=name in SECOND_ORDER) if differences else 0.0

    def truncation(self, outcome: Outcome, rows: dict[str, Cube]) -> dict[str, Cube]:
        """Return the truncation error of each finite difference among the `rows` of this outcome."""
        wide = self.wide.rows(outcome)
        return {
            name: each.truncation(rows[name], wide[name]) for name, each in self.narrow.differences.items()
        }

    def if_exercised_today(self, name: str) -> list[float]:
        """Return the exercise value's own Greeks, rounded to drop the floating-point noise of differences."""
        bermudan = self.strategy.bermudan

        def value(problem: Problem) -> Matrix:
            return np.array([bermudan.on(problem).value_today])

        problem = bermudan.problem
        if name == "sensitivities":  # no quote moves it, and there may be thousands
            slopes = [0.0] * len(problem.inputs)
            for output, each in enumerate(problem.inputs):
                if each.role is not Role.QUOTE:
                    moved = bump(problem, name, output, _PAYOFF_SIZE)
                    change = value(problem.shifted(moved.up)) - value(problem.shifted(moved.down))
                    slopes[output] = float(change.item() / moved.width)
            return slopes
        differences = Differences(problem, name, _PAYOFF_SIZE, value)
        if name in SECOND_ORDER:
            return differences.second(np.asarray, value(problem)).ravel().round(7).tolist()
        return differences.first(lambda value, _: value).ravel().round(9).tolist()
