"""The change of a contract with early exercise: each market's hedged reward, under that market's own policy.

The base's policy is moved and checked (shocked_strategy.py), so the two stop together on most paths. The
change is that of the value of waiting; whether to exercise today is left to the caller.
"""

from abc import abstractmethod
from dataclasses import replace

from quietpath.changes.change import (
    FINEST,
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
from quietpath.changes.european import ledger_rows
from quietpath.changes.shocked_strategy import ShockedStrategy, StrategyMover
from quietpath.estimators.early_valuation import EarlyValuation, extrapolated
from quietpath.estimators.estimator import DUAL
from quietpath.exercise.strategy import Strategy
from quietpath.numerics.arrays import Cube
from quietpath.planning.choice import Choice
from quietpath.problem import Problem
from quietpath.risk.route import Rows
from quietpath.techniques.samplers import SAMPLERS, Pseudo


class _Side:
    """One market's rows. An American has three sets of dates."""

    def __init__(self, strategies: list[Strategy], choice: Choice, for_a_reply: bool) -> None:
        if choice.technique.type == "plain":
            strategies = [replace(each, martingale=None) for each in strategies]
        self.bermudan, self.for_a_reply = strategies[0].bermudan, for_a_reply
        self.valuations = [EarlyValuation(each, choice.greeks) for each in strategies]
        greeks = self.valuations[0].greeks
        self.methods = greeks.methods if greeks else {}
        self.path_cost = sum(each.cost for each in strategies) * (1 + (greeks.cost if greeks else 0))

    def as_side(self) -> Side:
        finest = self.valuations[0]
        fit_check = finest.fit_check(finest.strategy.policy)
        return Side(LatestBlock(self), finest.checks + ([fit_check] if fit_check else []), self.methods)

    def __call__(self, draws: Cube, start: int) -> Rows:
        finest, *coarser = self.valuations
        outcome = finest.strategy.play(draws, start)
        rows = on_dates = finest.rows(draws, start, outcome)
        if coarser:
            half, quarter = (valuation(draws, start) for valuation in coarser)
            rows, checks = extrapolated(on_dates, half, quarter, self.bermudan.problem.case)
            rows |= checks | {FINEST + name: each for name, each in on_dates.items()}
        if not self.for_a_reply:
            return rows

        rows = rows | {DUAL: finest.controlled(outcome.dual, outcome) + rows["price"] - on_dates["price"]}
        problem = self.bermudan.problem
        if problem.product.ledger_times.size and start < LEDGER_PATHS:
            ends = self.bermudan.nodes[outcome.stopping]
            rows[LEDGER] = ledger_rows(problem.product.ledger(problem.model.simulate(draws), ends))
        return rows


class _StoppingBase(BaseValuation):
    """The changes from some strategies in the base market to those that `strategies_in` gives."""

    def __init__(self, strategies: list[Strategy], choice: Choice, for_a_reply: bool) -> None:
        self.choice, self.for_a_reply = choice, for_a_reply
        self.problem = strategies[0].bermudan.problem
        self._side = _Side(strategies, choice, for_a_reply)
        self.at_base = self._side.as_side()

    @abstractmethod
    def strategies_in(self, shocked: Problem) -> list[Strategy]:
        """Return a strategy in the shocked market for each set of exercise dates, the finest first."""

    def sampler(self, grid: Problem) -> Pseudo:
        return SAMPLERS[self.choice.sampler](grid, scales_variance=grid.case.has_spline)

    def change_to(self, shocked: Problem, how_far: float | None = None) -> Change:
        there = _Side(self.strategies_in(shocked), self.choice, self.for_a_reply)
        before, after = self.at_base, there.as_side()
        return Change(
            base=self.problem,
            shocked=shocked,
            rows=lambda draws, start: less(after.rows(draws, start), before.rows(draws, start)),
            checks=checks_of_the_change(before, after),
            path_cost=self._side.path_cost + there.path_cost,
            distance=distance(self.problem, shocked) if how_far is None else how_far,
            methods=there.methods,
            price=self._roughness,
        )

    @property
    def _roughness(self) -> Roughness:
        """Return how rough one path's price is, as a function of the market.

        A spline's martingale takes out nearly all of the reward, and its kink too.
        """
        case = self.problem.case
        if case.has_spline and self.choice.technique.type != "plain":
            return Roughness.SMOOTH
        return Roughness.CORNERS if case.is_exercisable_option else Roughness.JUMPS


class EarlyBase(_StoppingBase):
    def __init__(self, movers: list[StrategyMover], choice: Choice, for_a_reply: bool = False) -> None:
        super().__init__([each.at_base for each in movers], choice, for_a_reply)
        self.finest, self._movers = movers[0].at_base, movers
        self._shocked: dict[tuple[int, float], list[ShockedStrategy]] = {}

    def on(self, grid: Problem) -> BaseValuation:
        return _OnAnotherGrid(self, grid)

    def strategies_in(self, shocked: Problem) -> list[Strategy]:
        market = _market_of(shocked)
        if market not in self._shocked or self._shocked[market][0].strategy.bermudan.problem is not shocked:
            is_far = distance(self.problem, shocked) > NEAR
            self._shocked[market] = [each.shocked_to(shocked, is_far) for each in self._movers]
        return [each.strategy for each in self._shocked[market]]

    def finest_in(self, shocked: Problem) -> ShockedStrategy:
        """Return the strategy on the finest dates, which has already been moved to that market."""
        return self._shocked[_market_of(shocked)][0]

    def forget_moves(self) -> None:
        self._shocked.clear()

    @property
    def may_exercise_today(self) -> bool:
        return bool(self.finest.bermudan.allowed[0])


class _OnAnotherGrid(_StoppingBase):
    """For a check on the steps. It takes the main grid's decisions, on the finest set of dates alone."""

    def __init__(self, main: EarlyBase, grid: Problem) -> None:
        super().__init__([main.finest.on(grid)], main.choice, for_a_reply=False)
        self._main = main

    def on(self, grid: Problem) -> BaseValuation:
        return self._main.on(grid)

    def strategies_in(self, shocked: Problem) -> list[Strategy]:
        return [self._main.finest_in(shocked).strategy.on(shocked)]


def _market_of(shocked: Problem) -> tuple[int, float]:
    """Return a key for the shocked market, which is the same on every time grid."""
    return id(shocked.case.model), shocked.model.shift.elapsed
