"""A model's step, written once on symbolic values. Its paths and its adjoint are both derived from that.

A model says how one asset's log spot moves, given its state and its draws:

    x' = x + mean + deviation z + curvature (z^2 - 1)

where x is the log spot after any cash dividend, and z is a standard normal. The same code runs for each
asset, on draws that have been correlated already.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any, TypeAlias

from quietpath.compiler.recurrence import Recurrence, Results
from quietpath.graph.values import Operand, Table, Value, exp, log, maximum, seldom, sqrt, where
from quietpath.numerics.black import LEAST_DEVIATION
from quietpath.numerics.functions import SPOT_FLOOR

DRAW = "_draw"  # ends the name of each argument that is a draw

# Records of symbolic values, which a step reads by name.
State: TypeAlias = Any  # `log_spot`, and each factor
Draws: TypeAlias = Any  # `spot`, and each factor's
Terms: TypeAlias = Any  # the model's `step_terms`


@dataclass(frozen=True)
class Step:
    mean: Value
    deviation: Value
    curvature: Value | None = None
    factors: Mapping[str, Value] = field(default_factory=dict)  # after the step
    shock: Value | None = None  # z, if it is not `draws.spot`
    variance: Value | None = None  # of the spot's path between the nodes, if it is not deviation^2
    skew: Value | None = None  # as in `Bridges`, if it is not 2 x curvature
    further: Mapping[str, Value] = field(default_factory=dict)  # results, which `Law` describes

    def move(self, z: Value) -> Value:
        move = self.mean + self.deviation * z
        return move if self.curvature is None else move + self.curvature * (z * z - 1)

    def shock_that_moves(self, move: Value) -> Value:
        """Return the z that gives this move. A parabola's other root lies beyond five standard deviations."""
        if self.curvature is None:
            return (move - self.mean) / maximum(self.deviation, LEAST_DEVIATION)
        rest = move - self.mean + self.curvature
        root = sqrt(maximum(self.deviation**2 + 4 * self.curvature * rest, 0.0))
        return 2 * rest / maximum(self.deviation + root, LEAST_DEVIATION)


ModelStep = Callable[[State, Draws, Terms], Step]
# Given a step, its start, its shock and any further arguments, returns another shock and further results.
Rewrite = Callable[..., tuple[Value, Results]]


def given_step(state: State, draws: Draws, terms: Terms) -> Step:
    """Return the step of a log spot whose mean and standard deviation have been worked out already."""
    return Step(draws.mean, draws.deviation)


@functools.cache
def recurrence_of(
    model_step: ModelStep, factors: tuple[str, ...], rewrite: Rewrite | None = None
) -> Recurrence:
    """Return the loop over a model's steps, with its dividends and its bridges."""

    def whole_step(log_spot: Value, terms: Terms, tables: Table | None = None, **others: Any) -> Results:
        start = _after_dividend(log_spot, terms)
        state = SimpleNamespace(log_spot=start, **{name: others.pop(name) for name in factors})
        drawn = [name for name in others if name.endswith(DRAW)]
        draws = SimpleNamespace(**{name.removesuffix(DRAW): others.pop(name) for name in drawn})

        step = model_step(state, draws, SimpleNamespace(tables=tables, **vars(terms)))
        shock = draws.spot if step.shock is None else step.shock
        rewritten: Results = {}
        if rewrite:
            shock, rewritten = rewrite(step, start, shock, **others)
        move = step.move(shock)
        results = {"log_spot": start + move, "shock": shock, **step.factors, **step.further, **rewritten}
        return results | _law_of(step, move)

    return Recurrence(whole_step)


def _after_dividend(log_spot: Value, terms: Terms) -> Value:
    if not hasattr(terms, "dividend"):
        return log_spot
    dropped = log(maximum(exp(log_spot) - terms.dividend, SPOT_FLOOR))
    return where(seldom(terms.is_ex_date), dropped, log_spot)


def _law_of(step: Step, move: Value) -> dict[str, Operand]:
    """Return the step's law. A curvature c raises the variance by 4c a unit of log spot, and a bridge is on
    average half way to where it goes."""
    variance = step.deviation**2 if step.variance is None else step.variance
    curvature = 0.0 if step.curvature is None else step.curvature
    return {
        "mean": step.mean,
        "deviation": step.deviation,
        "curvature": curvature,
        "path_variance": variance,
        "bridge_variance": variance
        if step.curvature is None
        else maximum(variance + 2 * curvature * move, 0.0),
        "skew": 2 * curvature if step.skew is None else step.skew,
    }
