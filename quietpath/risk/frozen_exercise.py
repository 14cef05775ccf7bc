"""The reverse sweep with early exercise, where each path keeps its stopping date.

Near the best policy, a small change of that date is worth nothing. The martingale gives a control. Each
period's increment has mean zero from any state, and so has its slope as that state moves on the same draws.
Seeded on the state, those slopes cancel what each period adds to the noise of the path's delta.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from quietpath.api.traits import ModelTrait, ProductTrait
from quietpath.exercise.bermudan_option import BermudanOption
from quietpath.exercise.policies.policy import at_dates
from quietpath.exercise.stopping_problem import Trajectory
from quietpath.exercise.strategy import Outcome, Strategy
from quietpath.models.adjoint import Adjoint, Gradient
from quietpath.numerics.arrays import Cube, Indices, Matrix, Vector
from quietpath.products.product import Stopping
from quietpath.techniques.pricer import ESTIMATE, MARTINGALE, Sample, Seeds

# Of a period's deviation, and of a factor's usual size. A basis may jump where two assets change places, and
# a narrower move would turn that into rare and large slopes. Its width costs a little of the control's fit.
_SPOT_MOVE, _FACTOR_MOVE = 0.1, 0.02
_MOST_DIRECTIONS = 2  # of the spots; each costs another run of the martingale


class FrozenExercise:
    def __init__(self, strategy: Strategy) -> None:
        self.strategy, self.bermudan = strategy, strategy.bermudan
        self.model = model = self.bermudan.problem.diffusion
        variances = self.bermudan.by_period(model.variance).mean(axis=1)
        self.spot_moves = _SPOT_MOVE * np.sqrt(variances)
        self.moves_factor = model.assets == 1 and model.has(ModelTrait.STOCHASTIC_VARIANCE)
        directions = min(model.assets, _MOST_DIRECTIONS) + self.moves_factor
        self.cost = 0.5 + directions * bool(strategy.martingale)  # relative to the price's

    def sample(self, draws: Cube, start: int) -> Sample:
        return self.of(self.strategy.play(draws, start))

    def of(self, outcome: Outcome) -> Sample:
        rows = np.array([outcome.payoff, outcome.payoff - outcome.estimate])
        return Sample(rows, pull_back=partial(self.pull_back, outcome))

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
