"""The reverse sweep with early exercise, where each path keeps its stopping date.

Near the best policy, a small change of that date is worth nothing. The martingale gives two controls. Both
are seeds whose mean is zero, given all that came before them:

    on the state at a period's start    the slope of the period's increment, as that state moves on the same
                                        draws. It cancels what the period adds to the path's delta.
    on each step's deviation            the delta so far x the step's shock: a hedge held through the period
"""

from functools import cached_property

import numpy as np

from quietpath.api.traits import ModelTrait, ProductTrait
from quietpath.exercise.bermudan_option import BermudanOption
from quietpath.exercise.policies.policy import at_dates
from quietpath.exercise.strategy import Outcome, Strategy
from quietpath.models.adjoint import Adjoint, Gradient
from quietpath.models.conditionally_gaussian import GaussianPaths
from quietpath.numerics.arrays import Cube, Indices, Matrix, Vector
from quietpath.numerics.philox import Stream
from quietpath.techniques.pricer import ESTIMATE, Sample, Seeds

MARTINGALE = "martingale"

# Of a period's deviation, and of a factor's usual size. A basis may jump where two assets change places, and
# a narrower move would turn that into rare and large slopes. Its width costs a little of the control's fit.
_SPOT_MOVE, _FACTOR_MOVE = 0.1, 0.02
_MOST_DIRECTIONS = 2  # of the spots; each costs another run of the martingale
_PILOT_PATHS = 512


class HeldDates:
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
        def pull_back(seeds: Seeds, gradient: Gradient) -> None:
            adjoint = self._seeded(outcome, seeds[ESTIMATE], gradient)
            if MARTINGALE in seeds:
                self._seed_martingale(outcome, seeds[MARTINGALE], adjoint)
            adjoint.sweep()

        return Sample(np.array([outcome.payoff, outcome.payoff - outcome.estimate]), pull_back=pull_back)

    def _seeded(self, outcome: Outcome, weights: Vector, gradient: Gradient) -> Adjoint:
        bermudan, trajectory, stopping = self.bermudan, outcome.trajectory, outcome.stopping
        adjoint = Adjoint(trajectory.paths or self.model.simulate(outcome.draws), gradient)
        lapses = (stopping == bermudan.last) & (trajectory.payoffs[-1] <= 0)
        weights = weights if outcome.ratios is None else weights * at_dates(outcome.ratios, stopping)
        bermudan.product.pull_back_stopped(bermudan.nodes[stopping] + lapses, weights, adjoint)
        return adjoint

    @cached_property
    def _delta_today(self) -> Matrix:
        """In each log spot, roughly, [asset, 1]."""
        problem = self.bermudan.problem
        draws = problem.draws(Stream.PILOT, np.arange(min(_PILOT_PATHS, problem.block_paths)))
        gradient = Gradient(self.model.terms() | problem.product.terms(self.model))
        adjoint = self._seeded(self.strategy.play(draws, 0), np.ones(draws.shape[2]), gradient)
        return adjoint.log_spot.sum(axis=0).mean(axis=1, keepdims=True)

    def _seed_martingale(self, outcome: Outcome, weights: Vector, adjoint: Adjoint) -> None:
        assert outcome.increments is not None
        bermudan, assets, paths = self.bermudan, self.model.assets, adjoint.paths
        to_start = np.broadcast_to(outcome.trajectory.to_start, outcome.trajectory.payoffs.shape)
        deltas, held = np.repeat(self._delta_today, paths.count, axis=1), np.zeros(paths.log_spot[1:].shape)
        goes_on = np.arange(bermudan.last)[:, None] < outcome.stopping
        adjoint.pay(bermudan.nodes[:-1], goes_on * weights * to_start[:-1] * outcome.increments)
        for period in np.flatnonzero(self.spot_moves * goes_on.any(axis=1)):
            alive, node = np.flatnonzero(goes_on[period]), bermudan.nodes[period]
            slopes = np.zeros((bermudan.model_rows, paths.count))
            slopes[:, alive] = self._slopes(outcome, period, alive) * to_start[period, alive]
            adjoint.log_spot[node] += weights * slopes[:assets]
            if self.moves_factor:
                adjoint.factors[node] += weights * slopes[assets:]
            held[bermudan.steps(period)] = deltas * (weights * goes_on[period])
            deltas += slopes[:assets]
        if (
            assets == 1 or self.model.lognormal or self.model.case.local
        ):  # each shock is free of its deviation
            deviations = paths.law.deviation if isinstance(paths, GaussianPaths) else np.sqrt(paths.variances)
            adjoint.seed_loadings(held, paths.shocks[:, :assets], deviations)

    def _slopes(self, outcome: Outcome, period: int, alive: Indices) -> Matrix:
        """Of the period's increment in the model's state, [state, path]."""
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
        if self.moves_factor:
            usual = self.model.variance.sum() / self.model.lengths.sum()
            slopes[assets] = slope(slice(assets, assets + 1), 1.0, _FACTOR_MOVE * usual)
        return slopes

    def _directions(self, log_spots: Matrix) -> list[tuple[Matrix, Matrix]]:
        """Moves of the log spots, and how the slope along each is shared among them.

        Of many assets, a best or a worst moves its first two. Anything else moves all together.
        """
        bermudan, each = self.bermudan, np.eye(len(log_spots))
        if len(each) <= _MOST_DIRECTIONS:
            return [(row[:, None], row[:, None]) for row in each]
        if not isinstance(bermudan, BermudanOption):
            sizes = self._delta_today
            return [(np.sign(sizes), sizes / (np.abs(sizes).sum() or 1.0))]
        if bermudan.rainbow:
            side = 1.0 if bermudan.has(ProductTrait.ON_MAXIMUM) else -1.0
            leaders = np.argsort(-side * (log_spots + np.log(bermudan.weights)[:, None]), axis=0)
            return [(each[:, who], each[:, who]) for who in leaders[:_MOST_DIRECTIONS]]
        sizes = bermudan.weights[:, None] * (1.0 if bermudan.geometric else np.exp(log_spots))
        return [(np.sign(sizes), sizes / np.abs(sizes).sum(axis=0))]
