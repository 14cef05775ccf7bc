"""Early exercise when nothing is random: the best time is known today.

An American's may lie between two dates. It is then the peak of the parabola through the three best rewards,
and what that adds to the best of them bounds the bias.
"""

import numpy as np

from quietpath.estimators.bias import Check, Source
from quietpath.estimators.cash_flows import record_cash_flows
from quietpath.estimators.estimator import UpperBound
from quietpath.estimators.european import EuropeanEstimator, EuropeanValuation
from quietpath.exercise.bermudan_option import stopping_problem
from quietpath.numerics.arrays import Cube, Vector
from quietpath.numerics.moments import Accumulator
from quietpath.planning.choice import Choice
from quietpath.problem import Problem
from quietpath.risk.route import Rows
from quietpath.techniques.pricer import Pricer, Sample
from quietpath.techniques.samplers import Block


class BestDate(Pricer):
    closed_form = True
    sweeps = False

    def sample(self, draws: Cube) -> Sample:
        bermudan = stopping_problem(self.problem)
        rewards = bermudan.rewards(bermudan.simulate(np.zeros((*draws.shape[:2], 1))))[bermudan.allowed, 0]
        times = self.problem.timeline.times[bermudan.nodes[bermudan.allowed]]
        return Sample(np.full((1, draws.shape[2]), self.best(times, rewards)))

    def best(self, times: Vector, rewards: Vector) -> float:
        return float(rewards.max())


class BestTime(BestDate):
    def best(self, times: Vector, rewards: Vector) -> float:
        date, timeline = int(rewards.argmax()), self.problem.timeline
        if not 0 < date < rewards.size - 1:
            return float(rewards[date])
        before, now, after = times[date - 1 : date + 2]
        events = timeline.times[timeline.observed]
        corners = np.concatenate([timeline.market.knots, timeline.market.dividends.times, events])
        is_smooth = before < now < after and not np.any((before < corners) & (corners < after))
        if not (is_smooth and rewards[date - 1] and rewards[date + 1]):
            return float(rewards[date])
        curvature, slope, height = np.polyfit([before - now, 0, after - now], rewards[date - 1 : date + 2], 2)
        return float(height - slope**2 / (4 * curvature))


class DeterministicExercise(EuropeanEstimator):
    def __init__(self, problem: Problem, choice: Choice) -> None:
        self.american = problem.case.style == "american"
        super().__init__(problem, choice, BestTime if self.american else BestDate)
        self.on_dates = EuropeanValuation(problem, choice, BestDate, None)
        if self.american:
            self.checks.append(Check(Source.DATES, self._added_between_dates))

    def _added_between_dates(self, block: Block, rows: Rows) -> Rows:
        return {name: rows[name] - on_dates for name, on_dates in self.on_dates(block.draws).items()}

    def record_cash_flows(self, accumulator: Accumulator, block: Block) -> None:
        bermudan, draws = stopping_problem(self.problem), np.zeros_like(block.draws)
        best = bermudan.rewards(bermudan.simulate(draws))[bermudan.allowed].argmax(axis=0)
        ends = bermudan.nodes[bermudan.allowed][best]
        record_cash_flows(accumulator, block, bermudan.product.ledger(bermudan.model.simulate(draws), ends))

    def upper_bound(self, accumulator: Accumulator) -> UpperBound | None:
        dates = self.problem.timeline.exercisable.size
        contract = "american" if self.american else f"bermudan with {dates} exercise dates"
        method = self.choice.upper_bound
        return None if method == "none" else UpperBound(self.sampled_price(accumulator), method, contract)
