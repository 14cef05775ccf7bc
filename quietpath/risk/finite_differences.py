"""The bump of each Greek and of each market input, and finite differences of whatever they move.

A difference of order q, with a bump e, is off by about (G(2e) - G(e)) / (2^q - 1). So every bump leaves room
for one twice as wide, with which the run measures that.

A cross gamma is the second difference with both spots moving together, less that with them moving apart:

    V_ij = (V(+, +) + V(-, -) - V(+, -) - V(-, +)) / (4 e_i e_j)
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from quietpath.api.errors import InvalidRequestError
from quietpath.api.limits import LIMITS
from quietpath.api.models.inputs import Input
from quietpath.api.models.quantities import RATE, Role
from quietpath.api.requests import VEGA_BUCKETS
from quietpath.api.traits import ModelTrait
from quietpath.models.model import ALL_ASSETS, Shift
from quietpath.numerics.arrays import Cube, Matrix, Vector
from quietpath.pauses import pause_point
from quietpath.planning.moves import may_move
from quietpath.problem import Problem

PER_ASSET = ("delta", "gamma", "vega")
SECOND_ORDER = ("gamma", "cross_gamma")
T = TypeVar("T")

_LEAST_NET_RISK = 0.1  # of a spread whose assets nearly cancel; a narrower bump would be mostly noise
_LEAST_MOVE = 1e-6  # a second difference of a narrower bump would be mostly rounding
_HIGHER_ORDERS = 1.5  # the leading term alone would fall just short of the error half of the time
_AN_HOUR = 1 / (365 * 24)
_USUAL_VOLATILITY = 0.01  # sizes a bump where there is none
_SHARE_OF_DISTANCE = 0.4  # twice this still stops short of a corner
_WIDER_ON_ONE_SIDE = 2  # times a central bump, before a one-sided one is worth its error of first order
_TRIAL_SHIFT, _STEADY = 0.04, 0.75  # the widest bump of a volatility may move a step's variance by this share
_TRIAL_SHARE = 1e-3  # of a volatility: a rise in which its variance is linear to three digits
_FIRST_JUMPS = 0.02  # expected by maturity, after a bump from an intensity of zero; fewer would not be seen
_NARROWINGS = 8  # each by a factor of 4, of a bump that would leave no valid market either way


@dataclass(frozen=True)
class Bump:
    up: Shift
    down: Shift
    width: float  # between them, in the Greek's own unit
    order: int = 2  # of its error: 2 if it is central, 1 if it is one-sided

    def doubled(self) -> "Bump":
        return Bump(self.up.times(2), self.down.times(2), 2 * self.width, self.order)

    def one_sided(self) -> "Bump":
        return self if self.order == 1 else _either_way(self.up, self.width / 2, may_fall=False)


def outputs(problem: Problem, name: str) -> range:
    if name == "sensitivities":
        return range(len(problem.inputs))
    if name == VEGA_BUCKETS:
        return range(problem.model.assets * problem.tents.size)
    if name == "cross_gamma":
        return range(len(pairs_of(problem.model.assets)))
    return range(problem.model.assets if name in PER_ASSET else 1)


def pairs_of(assets: int) -> list[tuple[int, int]]:
    """Return the pairs of assets that are the outputs of `cross_gamma`. The diagonal is left to gamma."""
    return list(itertools.combinations(range(assets), 2))


def unit_of(name: str, problem: Problem) -> float:
    """Return the factor that takes a Greek from units of the problem's scale to the request's currency."""
    if name in SECOND_ORDER:
        return 1 / problem.scale
    return 1.0 if name == "delta" else problem.scale


def _reach(problem: Problem, asset: int) -> float:
    """Return how far the log spot can move before the value's curvature changes much."""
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
    """Return False if a volatility curve leaves a step so little variance that a small shift swamps it."""
    volatilities = problem.model.market.volatilities
    if problem.case.has_surfaces or all(curve.is_flat for curve in volatilities):
        return True
    step = _TRIAL_SHIFT * max(curve.values.max() for curve in volatilities)
    here = problem.model.variance
    there = problem.shifted(Shift(volatility=step, asset=ALL_ASSETS)).model.variance
    return bool(np.all(np.abs(there - here) <= _STEADY * here + 1e-15))


def bump(problem: Problem, name: str, output: int, size: float) -> Bump:
    """Return the bump for one output of a Greek.

    `size` is a fraction of how far the market moves before the value's curvature changes.
    """
    pause_point()
    model, timeline = problem.model, problem.timeline
    match name:
        case "delta" | "gamma":
            return _spot_bump(problem, output, size)
        case "vega":
            return _vega_bump(problem, output, size)
        case "vega_buckets":
            return _bucket_bump(problem, output, size)
        case "rho":
            rise = _rate_move(problem, size)
            least = model.spec.market_inputs.get("rate", RATE).least
            may_fall = model.market.rate.values.min() - 2 * rise >= least
            return _either_way(Shift(rate=rise), rise, may_fall)
        case "sensitivities":
            return _input_bump(problem, problem.inputs[output], size)
    passed = size * timeline.first_fixed_date
    if problem.case.style == "american" or problem.case.has_surfaces:  # whose steps move along the curves
        passed = min(passed, _SHARE_OF_DISTANCE * model.market.knots.min(initial=np.inf))
        passed = min(passed, size * model.market.first_surface_time)
    return Bump(Shift(time=passed), Shift(time=-passed), 2 * passed or 1.0)


def _vega_bump(problem: Problem, asset: int, size: float) -> Bump:
    least = problem.model.market.volatilities[asset].values.min()
    rise = max(size * (least or _USUAL_VOLATILITY), _LEAST_MOVE)
    may_fall = 2 * rise <= least and has_steady_vega(problem)  # no variance may fall below zero
    return _either_way(Shift(volatility=rise, asset=asset), rise, may_fall)


def _bucket_bump(problem: Problem, output: int, size: float) -> Bump:
    """Return vega's bump under one bucket's tent, narrowed where that is steep."""
    if not problem.felt_buckets[output]:
        return Bump(Shift(), Shift(), 1.0)
    asset, bucket = divmod(output, problem.tents.size)
    parallel = _vega_bump(problem, asset, size)
    narrowed = parallel.up.volatility / _steepness_of_a_tent(problem, asset, bucket)
    return _either_way(Shift(volatility=narrowed, asset=asset, bucket=bucket), narrowed, parallel.order == 2)


def _steepness_of_a_tent(problem: Problem, asset: int, bucket: int) -> float:
    """Return how many times as fast a bucket moves some forward variance as vega moves a flat one.

    Both are relative moves, so a bump that is narrowed by this factor leaves every variance positive. A
    surface needs none: a local grid moves by no more than the bump, and a fit moves in logs.
    """
    curve, times = problem.model.market.volatilities[asset], problem.timeline.times
    if problem.case.has_surfaces or not (least := curve.values.min()):
        return 1.0
    raised = problem.tents.raised(curve, bucket, _TRIAL_SHARE * least, times)
    edges = np.union1d(times, [] if curve.is_flat else curve.knots[curve.knots < times[-1]])
    before, after = (np.diff(each.integral(edges, power=2)) for each in (curve, raised))
    moves = np.abs(after - before)[before > 0] / before[before > 0]
    return max(float(moves.max(initial=0.0)) / (2 * _TRIAL_SHARE), 1.0)


class _SpotMove(NamedTuple):
    """A spot's bump is from `middle` - `half` to `middle` + `half`, both relative."""

    half: float
    middle: float = 0.0

    @property
    def order(self) -> int:
        return 1 if self.middle else 2


def _spot_move(problem: Problem, asset: int, size: float) -> _SpotMove:
    """Return a spot's bump, which stops short of any kink that today's events make.

    Beside a kink it is all on the other side. A central one would be so narrow that no path would cross any
    later trigger, and the Greek would miss what those add.
    """
    model = problem.model
    usual = min(max(size * _reach(problem, asset), _LEAST_MOVE), size * model.spot_reach(asset))
    above, below = _SHARE_OF_DISTANCE * problem.product.distances_to_kinks(model)[asset]
    central, on_one_side = min(usual, above, below), min(usual, max(above, below)) / 2
    if on_one_side <= _WIDER_ON_ONE_SIDE * central:
        return _SpotMove(central)
    return _SpotMove(on_one_side, math.copysign(on_one_side, above - below))


def _spot_bump(problem: Problem, asset: int, size: float) -> Bump:
    move = _spot_move(problem, asset, size)
    up, down = (Shift(spot=move.middle + side * move.half, asset=asset) for side in (1, -1))
    return Bump(up, down, 2 * move.half * np.exp(problem.model.log_spot[asset]), move.order)


def _rate_move(problem: Problem, size: float) -> float:
    """Return the size of a rate's bump.

    It moves the forward as far as a spot's bump does, unless so large a rate would do more in a short life.
    """
    does_more = problem.case.early or not problem.model.has(ModelTrait.DETERMINISTIC_RATES)
    move = max(size * _reach(problem, 0), _LEAST_MOVE)
    return move / max(problem.timeline.maturity, 1.0 if does_more else _AN_HOUR)


def _either_way(up: Shift, rise: float, may_fall: bool) -> Bump:
    return Bump(up, up.times(-1), 2 * rise) if may_fall else Bump(up, up.times(0), rise, order=1)


def _asset_of(spot: Input) -> int:
    return sum(part for part in spot.path if isinstance(part, int))


def input_move(problem: Problem, moved: Input, size: float) -> float:
    """Return the size of a market input's bump, chosen as for a Greek, in the input's own unit."""
    match moved.role:
        case Role.SPOT:
            return moved.value * _spot_move(problem, _asset_of(moved), size).half
        case Role.RATE:
            return _rate_move(problem, size)
        case Role.CASH:
            return problem.model.market.spot.min() * max(size * _reach(problem, 0), _LEAST_MOVE)
        case Role.FRACTION:
            return max(size * _reach(problem, 0), _LEAST_MOVE)
        case Role.INTENSITY if moved.value == 0:
            return _FIRST_JUMPS / max(problem.timeline.maturity, _AN_HOUR)
    return size * max(abs(moved.value), moved.quantity.usual)


def _input_bump(problem: Problem, moved: Input, size: float) -> Bump:
    """Return a market input's bump, which is central unless the input is at the edge of what is valid."""
    if moved.role is Role.SPOT and (move := _spot_move(problem, _asset_of(moved), size)).middle:
        up, down = (
            Shift(input=moved, amount=moved.value * (move.middle + way * move.half)) for way in (1, -1)
        )
        return Bump(up, down, 2 * moved.value * move.half, move.order)
    rise = input_move(problem, moved, size)
    for _ in range(_NARROWINGS):
        may_rise, may_fall = (may_move(problem.case, moved, 2 * side * rise) for side in (1, -1))
        if may_rise:
            return _either_way(Shift(input=moved, amount=rise), rise, may_fall)
        if may_fall:
            return Bump(Shift(), Shift(input=moved, amount=-rise), rise, order=1)
        rise /= 4
    message = "can neither rise nor fall and leave a valid market, so the price has no sensitivity to it"
    raise InvalidRequestError.at(moved.name, message)


def _pair_bumps(problem: Problem, first: int, second: int, size: float) -> list[Bump]:
    """Return the bumps that move two spots together, and apart.

    The square of half of their width is 4 e_i e_j.
    """
    i, j = (_spot_move(problem, asset, size) for asset in (first, second))
    width = 4 * math.sqrt(i.half * j.half * np.exp(problem.model.log_spot[[first, second]].sum()))

    def corner(way_i: int, way_j: int) -> Shift:
        return Shift(
            spot=i.middle + way_i * i.half, asset=first, second_spot=j.middle + way_j * j.half, second=second
        )

    return [Bump(corner(1, way), corner(-1, -way), width, min(i.order, j.order)) for way in (1, -1)]


def usual_greek(problem: Problem, name: str, output: int) -> float:
    """Return a Greek's size, for a value of 1 that changes by its own size in a usual move of the market."""
    if name == "sensitivities":
        return 1 / input_move(problem, problem.inputs[output], size=1.0)
    if name == VEGA_BUCKETS:  # any one of them may hold all of an asset's vega
        return problem.felt_buckets[output] * usual_greek(problem, "vega", output // problem.tents.size)
    if name == "cross_gamma":
        return math.prod(
            usual_greek(problem, "delta", asset) for asset in pairs_of(problem.model.assets)[output]
        )
    move = bump(problem, name, output, size=1.0).width / 2
    return move**-2 if name == "gamma" else 1 / move


class Differences(Generic[T]):
    """One Greek of whatever `build` makes of a problem."""

    def __init__(
        self,
        problem: Problem,
        name: str,
        size: float,
        build: Callable[[Problem], T],
        doubled: bool = False,
        one_sided: bool = False,
    ) -> None:
        self.name, size = name, size / 2**problem.case.resolution.bump
        if name == "cross_gamma":
            bumps = [
                each for pair in pairs_of(problem.model.assets) for each in _pair_bumps(problem, *pair, size)
            ]
        else:
            bumps = [bump(problem, name, output, size) for output in outputs(problem, name)]
        bumps = [each.one_sided() for each in bumps] if one_sided else bumps
        self.bumps = [each.doubled() for each in bumps] if doubled else bumps
        self.sides = [(build(problem.shifted(b.up)), build(problem.shifted(b.down))) for b in self.bumps]
        # A one-sided gamma has a centre of its own, half way between its sides.
        self.own_centres = [
            build(problem.shifted(replace(b.up, spot=(b.up.spot + b.down.spot) / 2)))
            if name == "gamma" and b.order == 1
            else None
            for b in self.bumps
        ]

    def first(self, value: Callable[[T], Matrix]) -> Cube:
        """Return the first differences, [output, row, path]. `value` gives a side's rows."""
        rows = []
        for each, (up, down) in zip(self.bumps, self.sides, strict=True):
            pause_point()
            rows.append((value(up) - value(down)) / each.width)
        return np.array(rows)

    def second(self, value: Callable[[T], Matrix], centre: Matrix) -> Cube:
        """Return the second differences, [output, row, path], given the rows in the request's own market."""
        rows = []
        for each, (up, down), own in zip(self.bumps, self.sides, self.own_centres, strict=True):
            middle = centre if own is None else value(own)
            rows.append((value(up) - 2 * middle + value(down)) / (each.width / 2) ** 2)
        by_bump = np.array(rows)
        return by_bump[::2] - by_bump[1::2] if self.name == "cross_gamma" else by_bump

    @property
    def _of_each_output(self) -> list[Bump]:
        return self.bumps[:: 2 if self.name == "cross_gamma" else 1]

    def gains(self, second: bool) -> Vector:
        """Return by how much each output's difference multiplies the rounding of what it differences."""
        widths = np.array([each.width for each in self._of_each_output])
        return 4 / (widths / 2) ** 2 if second else 2 / widths

    def truncation(self, narrow: Cube, wide: Cube) -> Cube:
        """Return a bound on the truncation error of `narrow`, given the same rows from doubled bumps."""
        return truncation_error(narrow, wide, np.array([each.order for each in self._of_each_output]))


def truncation_error(narrow: Cube, wide: Cube, orders: Vector) -> Cube:
    return _HIGHER_ORDERS * (wide - narrow) / (2**orders - 1)[:, None, None]


def check_bumps_are_few(problem: Problem, name: str) -> None:
    """Reject a request that has too many market inputs, or buckets of vega, to bump.

    Each bump has models of its own, and runs every path again.
    """
    if (count := len(outputs(problem, name))) > LIMITS.bumped_sensitivities:
        what = "buckets" if name == VEGA_BUCKETS else "market inputs"
        message = (
            f"must be taken by bumps for {problem.case} with this technique, and it has {count} "
            f"{what}; the limit for bumps is {LIMITS.bumped_sensitivities}"
        )
        raise InvalidRequestError.at(name, message)
