"""The reverse sweep with early exercise, where each path keeps its stopping date.

Near the best policy, a small change of that date is worth nothing. The martingale gives a control. Each
period's increment has mean zero from any state, and so has its slope as that state moves on the same draws.
Seeded on the state, those slopes cancel what each period adds to the noise of the path's delta.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from quietpath.api.traits import ModelTrait, ProductTrait
from quietpath.exercise.bermudan_option import BermudanOption
from quietpath.exercise.policies.policy import at_dates
from quietpath.exercise.stopping_problem import StoppingProblem, Trajectory
from quietpath.exercise.strategy import Outcome, Strategy
from quietpath.models.adjoint import Adjoint, Gradient
from quietpath.models.diffusion import Diffusion
from quietpath.numerics.arrays import Cube, Indices, Matrix, Vector
from quietpath.problem import Problem
from quietpath.products.product import Stopping
from quietpath.techniques.pricer import ESTIMATE, MARTINGALE, Pricer, Sample, Seeds
from quietpath.value.splines.induction import Spline
from quietpath.value.tables.induction import Table

# Of a period's deviation, and of a factor's usual size. A basis may jump where two assets change places, and
# a narrower move would turn that into rare and large slopes. Its width costs a little of the control's fit.
_SPOT_MOVE, _FACTOR_MOVE = 0.1, 0.02
_REWARD_COST = 0.5  # counted: of sweeping the reward, relative to the price's
_MOST_DIRECTIONS = 2  # of the spots; each costs another run of the martingale


@dataclass(frozen=True, kw_only=True)
class Played(Sample):
    outcome: Outcome


class FrozenExercise(Pricer):
    """A strategy as a pricer. Its rows are the reward, and then any martingale."""

    def __init__(self, strategy: Strategy, market: Problem | None = None) -> None:
        """In a bumped `market` the strategy keeps its policy, and its tilt moves the draws as it did."""
        super().__init__(market or strategy.bermudan.problem)
        self._at_base, self._is_bumped = strategy, market is not None
        self.names = [MARTINGALE] if strategy.martingale else []

    def in_market(self, market: Problem) -> "FrozenExercise":
        return FrozenExercise(self._at_base, market)

    @cached_property
    def strategy(self) -> Strategy:
        base = self._at_base
        return replace(replace(base, tilt=None).on(self.problem), tilt=base.tilt) if self._is_bumped else base

    @property
    def bermudan(self) -> StoppingProblem:
        return self.strategy.bermudan

    @property
    def model(self) -> Diffusion:
        return self.problem.diffusion

    @property
    def sweeps(self) -> bool:  # type: ignore[override]
        """Return whether to sweep it. A value function in one spot is instead worked out again under each of
        a few bumps, which leaves from a quarter to a fortieth of the variance."""
        case = self.problem.case
        knows_its_value = case.one_dimensional and isinstance(self._at_base.martingale, Spline | Table)
        is_better_bumped = knows_its_value and not case.request.has_many_risks
        return (case.is_exercisable_option or bool(case.contract)) and not is_better_bumped

    @property
    def has_corners(self) -> bool:
        """Return whether its deltas jump. Under a tensor spline it hardly matters to a path when it stops."""
        return self.has_continuous_payoff and not self._at_base.is_a_tensor_spline

    @property
    def sweep_cost(self) -> float:  # type: ignore[override]
        directions = min(self.model.assets, _MOST_DIRECTIONS) + self.moves_factor
        return _REWARD_COST + directions * len(self.names)

    @cached_property
    def moves_factor(self) -> bool:
        return self.model.assets == 1 and self.model.has(ModelTrait.STOCHASTIC_VARIANCE)

    @cached_property
    def spot_moves(self) -> Vector:
        return _SPOT_MOVE * np.sqrt(self.bermudan.by_period(self.model.variance).mean(axis=1))

    def sample(self, draws: Cube) -> Played:
        return self.sample_from(draws, 0)

    def sample_from(self, draws: Cube, start: int) -> Played:
        return self.of(self.strategy.play(draws, start))

    def of(self, outcome: Outcome) -> Played:
        if self.names:
            rows = np.array([outcome.payoff, outcome.payoff - outcome.estimate])
        else:
            rows = outcome.estimate[None]
        return Played(rows, pull_back=partial(self.pull_back, outcome), outcome=outcome)

    def pull_back(self, outcome: Outcome, seeds: Seeds, gradient: Gradient) -> None:
        adjoint = Adjoint(outcome.trajectory.paths or self.model.simulate(outcome.draws), gradient)
        if ESTIMATE in seeds:
            self._seed_reward(outcome, seeds[ESTIMATE], adjoint)
        if MARTINGALE in seeds:
            self._seed_martingale(outcome, seeds[MARTINGALE], adjoint)
        adjoint.sweep()

    def _seed_reward(self, outcome: Outcome, weights: Vector, adjoint: Adjoint) -> None:
        weights = weights if outcome.ratios is None else weights * at_dates(outcome.ratios, outcome.stopping)
        ends = self._ends(outcome.trajectory, outcome.stopping)
        stopping = Stopping(ends, partial(self._ends_given, outcome.trajectory))
        self.bermudan.product.pull_back_stopped(stopping, weights, adjoint)

    def _ends(self, trajectory: Trajectory, dates: Indices) -> Indices:
        lapses = (dates == self.bermudan.last) & (trajectory.payoffs[-1] <= 0)
        return self.bermudan.nodes[dates] + lapses

    def _ends_given(
        self, trajectory: Trajectory, paths: Indices, product_states: Mapping[int, Matrix]
    ) -> Indices:
        bermudan = self.bermudan
        states, payoffs = trajectory.states.take(paths, axis=2), trajectory.payoffs.take(paths, axis=1)
        for date, node in enumerate(bermudan.nodes.tolist()):
            if node in product_states:
                states[date, bermudan.model_rows :] = product_states[node]
                payoffs[date] = bermudan.payoff(date, states[date])
        other = replace(trajectory, states=states, payoffs=payoffs)
        return self._ends(other, self.strategy.policy.stopping_dates(other))

    def _seed_martingale(self, outcome: Outcome, weights: Vector, adjoint: Adjoint) -> None:
        assert outcome.increments is not None
        bermudan, assets = self.bermudan, self.model.assets
        goes_on = np.arange(bermudan.last)[:, None] < outcome.stopping
        weights = goes_on * weights * outcome.trajectory.to_start[:-1]
        adjoint.pay(bermudan.nodes[:-1], weights * outcome.increments)
        for period in np.flatnonzero(self.spot_moves * goes_on.any(axis=1)).tolist():
            alive, node = np.flatnonzero(goes_on[period]), bermudan.nodes[period]
            slopes = self._slopes(outcome, period, alive) * weights[period, alive]
            adjoint.log_spot[node][:, alive] += slopes[:assets]
            if self.moves_factor:
                adjoint.factors[node][:, alive] += slopes[assets:]

    def _slopes(self, outcome: Outcome, period: int, alive: Indices) -> Matrix:
        """Return the slopes of the period's martingale increment in the model's state, [state, path]."""
        bermudan, martingale, assets = self.bermudan, self.strategy.martingale, self.model.assets
        assert martingale and outcome.increments is not None
        draws = outcome.draws[bermudan.steps(period)].take(alive, axis=2)
        state, here = outcome.trajectory.states[period].take(alive, axis=1), outcome.increments[period, alive]

        def slope(rows: slice, move: Matrix | float, size: float) -> Vector:
            moved = state.copy()
            moved[rows] += move * size
            return (martingale.increments(bermudan.simulate(draws, period, moved))[0] - here) / size

        slopes = np.zeros((bermudan.model_rows, alive.size))
        for direction, shares in self._directions(state[:assets]):
            slopes[:assets] += shares * slope(slice(assets), direction, self.spot_moves[period])
        if self.moves_factor and period:  # today's fit has seen only today's variance
            usual = self.model.variance.sum() / self.model.lengths.sum()
            slopes[assets] = slope(slice(assets, assets + 1), 1.0, _FACTOR_MOVE * usual)
        return slopes

    def _directions(self, log_spots: Matrix) -> list[tuple[Matrix, Matrix]]:
        """Return moves of the log spots, and how the slope along each is shared among the spots.

        With many assets, a best-of or a worst-of moves its two leaders. Anything else moves all together.
        """
        bermudan, each = self.bermudan, np.eye(len(log_spots))
        if len(each) <= _MOST_DIRECTIONS:
            return [(row[:, None], row[:, None]) for row in each]
        if not isinstance(bermudan, BermudanOption):
            return [(np.ones((1, 1)), np.full((len(each), 1), 1 / len(each)))]
        if bermudan.rainbow:
            side = 1.0 if bermudan.has(ProductTrait.ON_MAXIMUM) else -1.0
            leaders = np.argsort(-side * (log_spots + np.log(bermudan.weights)[:, None]), axis=0)
            return [(each[:, who], each[:, who]) for who in leaders[:_MOST_DIRECTIONS]]
        sizes = bermudan.weights[:, None] * (1.0 if bermudan.geometric else np.exp(log_spots))
        return [(np.sign(sizes), sizes / np.abs(sizes).sum(axis=0))]
