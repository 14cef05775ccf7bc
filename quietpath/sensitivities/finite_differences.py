"""Common-random-number bumps: the general way to a Greek."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from quietpath.api.traits import ModelTrait
from quietpath.models.model import ALL_ASSETS, Shift
from quietpath.numerics.arrays import Cube, Matrix
from quietpath.problem import Problem

PER_ASSET = ("delta", "gamma", "vega")
T = TypeVar("T")

_LEAST_NET_RISK = 0.1  # of a spread whose assets nearly cancel; a narrower bump would be mostly noise
_LEAST_REACH, _LEAST_VOLATILITY = 0.001, 0.01  # so that a bump has a size even where nothing is random


@dataclass(frozen=True)
class Bump:
    up: Shift
    down: Shift
    width: float  # between them, in the Greek's own unit


def _reach(problem: Problem, asset: int) -> float:
    """How far the log spot can move before the value's curvature changes much."""
    model, timeline = problem.model, problem.timeline
    horizon = timeline.times[problem.product.horizon(problem.steps)]
    if problem.case.early:  # an exercise date is a corner, sharpest at a dividend
        first_dividend = timeline.market.dividend_times.min(initial=horizon)
        horizon = min(math.sqrt(timeline.first_fixed_date * horizon), 4 * first_dividend)
    deviation = model.terminal_deviation[asset] * math.sqrt(horizon / (timeline.maturity or 1))
    return float(deviation * min(max(problem.product.net_risk(model, asset), _LEAST_NET_RISK), 1))


def has_steady_vega(problem: Problem) -> bool:
    """False if a volatility curve leaves a step so little variance that a small shift would swamp it."""
    volatilities = problem.model.market.volatilities
    if all(curve.is_flat for curve in volatilities):
        return True
    step = 0.02 * max(curve.values.max() for curve in volatilities)
    here = problem.model.variance
    there = problem.shifted(Shift(volatility=step, asset=ALL_ASSETS)).model.variance
    return bool(np.all(np.abs(there - here) <= 0.5 * here + 1e-15))


def bump(problem: Problem, name: str, asset: int, size: float) -> Bump:
    """`size` is a fraction of how far the market moves by maturity, and the bias is about its square."""
    model, timeline = problem.model, problem.timeline
    move = size * min(max(_reach(problem, asset), _LEAST_REACH), 1.0)
    match name:
        case "delta" | "gamma":
            move = min(move, problem.product.room(model) / 2)
            width = 2 * move * np.exp(model.log_spot[asset])
            return Bump(Shift(spot=move, asset=asset), Shift(spot=-move, asset=asset), width)
        case "vega":
            least = model.market.volatilities[asset].values.min()
            rise = size * max(least, _LEAST_VOLATILITY)
            fall = min(rise, least) if has_steady_vega(problem) else 0.0  # no variance may fall below zero
            return Bump(
                Shift(volatility=rise, asset=asset), Shift(volatility=-fall, asset=asset), rise + fall
            )
        case "rho":
            rise = move / max(timeline.maturity, 1.0)
            fall = (
                min(rise, model.market.rate.values.min()) if model.has(ModelTrait.STOCHASTIC_RATE) else rise
            )
            return Bump(Shift(rate=rise), Shift(rate=-fall), rise + fall)
    passed = size * timeline.first_fixed_date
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
