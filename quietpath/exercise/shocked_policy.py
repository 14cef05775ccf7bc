"""A default policy that was trained in the base market, taken to a shocked market.

A spline or a table is simply worked out again there; after a large move, a spline gets new knots too.

A regression is too dear for that, and as it stands it loses too much. So its martingale is kept, and its
continuation value C is corrected by two quick fits Q, which are made on the same few paths in the base market
and in the shocked market:

    C_moved = C_base + Q_moved - Q_base

The quick fits' noise is nearly the same, so it cancels, and the moved policy is about as good as the first.
After a large move their noise has little in common, and one fit on more paths takes the place of all three.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from quietpath.exercise.bermudan_option import BermudanOption
from quietpath.exercise.policies import longstaff_schwartz
from quietpath.exercise.policies.longstaff_schwartz import Regression
from quietpath.exercise.policies.policy import Policy
from quietpath.exercise.policies.spline_induction import SplineValueFunction
from quietpath.exercise.policies.spline_knots import choose_knots
from quietpath.exercise.policies.tabulated_induction import TabulatedValueFunction
from quietpath.exercise.policies.tensor_induction import TensorValueFunction
from quietpath.exercise.policies.variance_induction import VarianceValueFunction
from quietpath.exercise.stopping_problem import StoppingProblem
from quietpath.exercise.strategy import Strategy
from quietpath.exercise.training import ValueFunction
from quietpath.numerics.arrays import Matrix, Vector
from quietpath.problem import Problem

_QUICK_PATHS = 2048  # some thirty to each coefficient of the largest basis
_KNOTS_REACH = 0.15  # of a deviation: about as far as a neighbour's knots are lent
_FAR_DIVISOR = 3  # of the training paths; with the martingale given, only the policy is left to fit


class _Corrected(Policy):
    def __init__(self, base: Regression, quick_at_base: Matrix, quick: Regression) -> None:
        super().__init__(quick.bermudan)
        self.base, self.quick, self.cost = base, quick, base.cost + quick.cost
        self.quick_at_base = quick_at_base
        self.correction = base.arrays["policy"] - quick_at_base

    def rival(self) -> "_Corrected":
        return _Corrected(self.base.rival(), self.quick_at_base, self.quick)

    def continuation_value(self, date: int, state: Matrix) -> Vector:
        correction = self.base.basis.fitted(self.correction[date], date, state)
        quick = self.quick.basis.fitted(self.quick.arrays["policy"][date], date, state)
        return np.maximum(quick + correction, self.quick.basis.floor)


def _refitted(regression: Regression, bermudan: StoppingProblem, paths: int) -> Regression:
    basis = regression.basis.on(bermudan)
    return Regression(basis, longstaff_schwartz.fit(basis, True, paths, lambda: None, regression.arrays))


def policy_follower(strategy: Strategy) -> Callable[[Strategy], Policy]:
    """Return what gives a default policy on a surface again, for the strategy in a bumped market."""
    policy = strategy.policy
    if isinstance(policy, TabulatedValueFunction):
        return _table_of
    if isinstance(policy, _Corrected):
        base, quick_at_base = policy.base, policy.quick_at_base
    else:
        assert isinstance(policy, Regression)
        base, quick_at_base = policy, _refitted(policy, strategy.bermudan, _QUICK_PATHS).arrays["policy"]
    return lambda bumped: _Corrected(base, quick_at_base, _refitted(base, bumped.bermudan, _QUICK_PATHS))


def _table_of(strategy: Strategy) -> TabulatedValueFunction:
    if isinstance(strategy.martingale, TabulatedValueFunction):
        return strategy.martingale
    assert isinstance(strategy.bermudan, BermudanOption)
    return TabulatedValueFunction(strategy.bermudan)


class MovablePolicy:
    """The default value function on one set of dates, with all that it takes to move it."""

    def __init__(self, value_function: ValueFunction) -> None:
        self.value_function, self.bermudan = value_function, value_function.bermudan

    @cached_property
    def quick_at_base(self) -> Matrix:
        return self._refitted(self.bermudan, _QUICK_PATHS).arrays["policy"]

    def _refitted(self, bermudan: StoppingProblem, paths: int) -> Regression:
        assert isinstance(self.value_function, Regression)
        return _refitted(self.value_function, bermudan, paths)

    def at_base(self) -> Strategy:
        return Strategy(self.bermudan, self.value_function, self.value_function)

    def shocked_to(self, problem: Problem, is_far: bool) -> Strategy:
        """Return the strategy in the shocked market. `problem` must have the base market's dates."""
        bermudan, base = self.bermudan.on(problem), self.value_function
        if not isinstance(base, Regression):
            assert isinstance(bermudan, BermudanOption)
            deviations = problem.model.terminal_deviation, self.bermudan.model.terminal_deviation
            has_left_them = is_far or not np.allclose(*deviations, rtol=_KNOTS_REACH, atol=0)
            needs_other_knots = (
                has_left_them and isinstance(base, SplineValueFunction) and not problem.deterministic
            )
            again: ValueFunction
            if needs_other_knots:
                again = SplineValueFunction(bermudan, choose_knots(bermudan, lambda: None))
            elif isinstance(base, VarianceValueFunction):  # whose `on` would keep the base market's tables
                again = VarianceValueFunction(bermudan)
            elif isinstance(base, TensorValueFunction):
                again = TensorValueFunction(bermudan, None if has_left_them else base.arrays)
            else:
                again = base.on(bermudan)
            return Strategy(bermudan, again, again)
        if is_far:
            refit = self._refitted(bermudan, max(bermudan.training_paths // _FAR_DIVISOR, _QUICK_PATHS))
            return Strategy(bermudan, refit, refit)
        quick = self._refitted(bermudan, _QUICK_PATHS)
        return Strategy(bermudan, _Corrected(base, self.quick_at_base, quick), quick)
