"""Common-random-number bumps: the general way to a Greek.

A difference of order q, with a bump e, is off by about (G(2e) - G(e)) / (2^q - 1). So every bump leaves room
for one twice as wide, with which the run measures that.
"""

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
_LEAST_MOVE = 1e-6  # a second difference of a narrower bump would be mostly rounding
_HIGHER_ORDERS = 1.5  # the leading term alone would fall just short of the error half of the time
_AN_HOUR = 1 / (365 * 24)
_USUAL_VOLATILITY = 0.01  # sizes a bump where there is none
_SHARE_OF_ROOM = 0.4  # twice this still stops short of a corner
_TRIAL_SHIFT, _STEADY = 0.04, 0.75  # the widest bump of a volatility may move a step's variance by this share


@dataclass(frozen=True)
class Bump:
    up: Shift
    down: Shift
    width: float  # between them, in the Greek's own unit
    order: int = 2  # of its error: 2 if it is central, 1 if it is one-sided

    def doubled(self) -> "Bump":
        return Bump(scaled(self.up, 2), scaled(self.down, 2), 2 * self.width, self.order)


def scaled(shift: Shift, times: float) -> Shift:
    moves = {name: times * getattr(shift, name) for name in ("spot", "volatility", "rate", "time")}
    return replace(shift, **moves)


def _reach(problem: Problem, asset: int) -> float:
    """How far the log spot can move before the value's curvature changes much."""
    model, timeline = problem.model, problem.timeline
    horizon = timeline.times[problem.product.horizon(problem.steps)]
    if problem.case.early:  # an exercise date is a corner, sharpest at a dividend
        first_dividend = timeline.market.dividends.times.min(initial=horizon)
        horizon = min(math.sqrt(timeline.first_fixed_date * horizon), 4 * first_dividend)
    if problem.case.style == "american":
        horizon = min(horizon, problem.case.diffusion_time)
    deviation = model.diffusion_deviation[asset] * math.sqrt(horizon / (timeline.maturity or 1))
    reach = float(deviation * min(max(problem.product.net_risk(model, asset), _LEAST_NET_RISK), 1))
    return min(reach, 1.0)


def has_steady_vega(problem: Problem) -> bool:
    """False if a volatility curve leaves a step so little variance that a small shift would swamp it."""
    volatilities = problem.model.market.volatilities
    if problem.case.local or all(curve.is_flat for curve in volatilities):
        return True
    step = _TRIAL_SHIFT * max(curve.values.max() for curve in volatilities)
    here = problem.model.variance
    there = problem.shifted(Shift(volatility=step, asset=ALL_ASSETS)).model.variance
    return bool(np.all(np.abs(there - here) <= _STEADY * here + 1e-15))


def bump(problem: Problem, name: str, asset: int, size: float) -> Bump:
    """`size` is a fraction of how far the market moves before the value's curvature changes."""
    model, timeline = problem.model, problem.timeline
    move = max(size * _reach(problem, asset), _LEAST_MOVE)
    match name:
        case "delta" | "gamma":
            move = min(move, size * model.spot_reach(asset), _SHARE_OF_ROOM * problem.product.room(model))
            width = 2 * move * np.exp(model.log_spot[asset])
            return Bump(Shift(spot=move, asset=asset), Shift(spot=-move, asset=asset), width)
        case "vega":
            least = model.market.volatilities[asset].values.min()
            rise = max(size * (least or _USUAL_VOLATILITY), _LEAST_MOVE)
            may_fall = 2 * rise <= least and has_steady_vega(problem)  # no variance may fall below zero
            return _either_way(Shift(volatility=rise, asset=asset), rise, may_fall)
        case "rho":
            # It moves the forward by `move`, unless so large a rate would do more than that in a short life.
            does_more = problem.case.early or model.has(ModelTrait.STOCHASTIC_RATE)
            rise = move / max(timeline.maturity, 1.0 if does_more else _AN_HOUR)
            may_fall = not model.has(ModelTrait.STOCHASTIC_RATE) or 2 * rise <= model.market.rate.values.min()
            return _either_way(Shift(rate=rise), rise, may_fall)
    passed = size * timeline.first_fixed_date
    if problem.case.style == "american" or problem.case.local:  # whose steps move along the curves
        passed = min(passed, _SHARE_OF_ROOM * model.market.knots.min(initial=np.inf))
        passed = min(passed, size * model.market.first_surface_time)
    return Bump(Shift(time=passed), Shift(time=-passed), 2 * passed or 1.0)


def _either_way(up: Shift, rise: float, may_fall: bool) -> Bump:
    return Bump(up, scaled(up, -1), 2 * rise) if may_fall else Bump(up, scaled(up, 0), rise, order=1)


def usual_greek(problem: Problem, name: str, output: int) -> float:
    """Its size, for a value of 1 that changes by its own size when the market makes a usual move."""
    move = bump(problem, name, output, size=1.0).width / 2
    return move**-2 if name == "gamma" else 1 / move


def outputs(problem: Problem, name: str) -> range:
    return range(problem.model.assets if name in PER_ASSET else 1)


class Differences(Generic[T]):
    """One Greek of whatever `build` makes of a problem."""

    def __init__(
        self, problem: Problem, name: str, size: float, build: Callable[[Problem], T], doubled: bool = False
    ) -> None:
        bumps = [bump(problem, name, asset, size) for asset in outputs(problem, name)]
        self.bumps = [each.doubled() for each in bumps] if doubled else bumps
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

    def gain(self, output: int, second: bool) -> float:
        """By how much the difference multiplies the rounding of what it differences."""
        width = self.bumps[output].width
        return 4 / (width / 2) ** 2 if second else 2 / width

    def truncation(self, narrow: Cube, wide: Cube) -> Cube:
        """A bound on the error of `narrow`, given the same rows from doubled bumps."""
        orders = np.array([each.order for each in self.bumps])
        return _HIGHER_ORDERS * (wide - narrow) / (2**orders - 1)[:, None, None]
