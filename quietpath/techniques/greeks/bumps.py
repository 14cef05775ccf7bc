"""Common-random-number bumps: the general way to a Greek."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from quietpath.models.base import ALL_ASSETS, Shift
from quietpath.numerics.arrays import Cube, Matrix
from quietpath.problem import Problem
from quietpath.products.levels import Sum

PER_ASSET = ("delta", "gamma", "vega")
T = TypeVar("T")


@dataclass(frozen=True)
class Bump:
    up: Shift
    down: Shift
    width: float  # between them, in the Greek's own unit


def _reach(problem: Problem, asset: int) -> float:
    """How far the log spot can move before the value's curvature changes much."""
    model, timeline, level = problem.model, problem.timeline, problem.product.level
    horizon = timeline.times[max(level.nodes.max(initial=0), problem.product.strike.nodes.max(initial=0))]
    if problem.request.product.style != "european":  # an exercise date is a corner, sharpest at a dividend
        first_dividend = timeline.market.dividend_times.min(initial=horizon)
        horizon = min(math.sqrt(timeline.anchor * horizon), 4 * first_dividend)
    reach = model.spread[asset] * math.sqrt(horizon / (timeline.maturity or 1))
    if isinstance(level, Sum) and model.assets > 1:  # the assets of a spread may nearly cancel
        risks = level.weights[0] * np.exp(model.log_spot) * model.spread
        reach *= min(
            max(math.sqrt(max(risks @ model.correlation @ risks, 0)) / (abs(risks[asset]) + 1e-300), 0.1), 1
        )
    return float(reach)


def has_steady_vega(problem: Problem) -> bool:
    """False if a volatility curve leaves a step so little variance that a small shift would swamp it."""
    volatilities = problem.model.market.volatilities
    if all(curve.knots.size == 1 for curve in volatilities):
        return True
    step = 0.02 * max(curve.values.max() for curve in volatilities)
    here, there = (
        problem.model.variance,
        problem.shifted(Shift(volatility=step, asset=ALL_ASSETS)).model.variance,
    )
    return bool(np.all(np.abs(there - here) <= 0.5 * here + 1e-15))


def bump(problem: Problem, name: str, asset: int, size: float) -> Bump:
    """`size` is a fraction of how far the market moves by maturity, and the bias is about its square."""
    model, timeline = problem.model, problem.timeline
    move = size * min(max(_reach(problem, asset), 0.001), 1.0)
    match name:
        case "delta" | "gamma":
            move = min(move, problem.product.room(model) / 2)
            width = 2 * move * np.exp(model.log_spot[asset])
            return Bump(Shift(spot=move, asset=asset), Shift(spot=-move, asset=asset), width)
        case "vega":
            least = model.market.volatilities[asset].values.min()
            rise = size * max(least, 0.01)
            fall = min(rise, least) if has_steady_vega(problem) else 0.0  # no variance may fall below zero
            return Bump(
                Shift(volatility=rise, asset=asset), Shift(volatility=-fall, asset=asset), rise + fall
            )
        case "rho":
            rise = move / max(timeline.maturity, 1.0)
            fall = min(rise, model.market.rate.values.min()) if model.random_rates else rise
            return Bump(Shift(rate=rise), Shift(rate=-fall), rise + fall)
    passed = size * timeline.anchor
    return Bump(Shift(time=passed), Shift(time=-passed), 2 * passed or 1.0)


def outputs(problem: Problem, name: str) -> range:
    return range(problem.model.assets if name in PER_ASSET else 1)


def spot_moved(shift: Shift, times: float) -> Shift:
    return replace(shift, spot=shift.spot * times)


class Differences(Generic[T]):
    """One Greek of whatever `build` makes of a problem."""

    def __init__(self, problem: Problem, name: str, size: float, build: Callable[[Problem], T]) -> None:
        self.bumps = [bump(problem, name, asset, size) for asset in outputs(problem, name)]
        self.sides = [(build(problem.shifted(b.up)), build(problem.shifted(b.down))) for b in self.bumps]

    def first(self, value: Callable[[T, int], Matrix]) -> Cube:
        """[output, row, path], given the rows of a side and an output."""
        pairs = enumerate(zip(self.bumps, self.sides, strict=True))
        return np.array([(value(up, i) - value(down, i)) / b.width for i, (b, (up, down)) in pairs])

    def second(self, value: Callable[[T], Matrix], centre: Matrix) -> Cube:
        pairs = zip(self.bumps, self.sides, strict=True)
        return np.array(
            [(value(up) - 2 * centre + value(down)) / (b.width / 2) ** 2 for b, (up, down) in pairs]
        )
