"""A model: a market on a time grid, and a way from normal draws to paths."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from quietpath.api.models.base import ModelSpec
from quietpath.api.models.inputs import Input
from quietpath.api.traits import ModelTrait
from quietpath.market.curves import TermStructure
from quietpath.market.market import Market
from quietpath.models.calibrations import Calibrations
from quietpath.models.coupling import Halving
from quietpath.models.paths import DrawLayout, Paths
from quietpath.models.shared_paths import SharedPaths
from quietpath.numerics.arrays import Cube, Indices, Matrix, Vector
from quietpath.numerics.functions import SPOT_FLOOR
from quietpath.planning.case import Case
from quietpath.planning.timeline import Accruals, Timeline

ALL_ASSETS = -1
LEAST_SPOT_LEFT = 0.05  # after dividends, where a grid is being laid out
_A_MOMENT = 1e-9  # years, in which a scenario's passed dates all fall: a spot moves by about a millionth


@dataclass(frozen=True)
class Shift:
    """A move of the market, for Greeks. `spot` is relative; it and `volatility` move one asset, or all."""

    spot: float = 0.0
    volatility: float = 0.0
    rate: float = 0.0
    time: float = 0.0
    # The time after which no node moves as time passes, if before the first fixed date.
    within: float = np.inf
    elapsed: float = 0.0  # years that pass in a scenario. Unlike `time`, they may pass the contract's dates
    asset: int = 0
    bucket: int | None = None  # of vega. If there is one, `volatility` is the rise at the top of its tent
    second_spot: float = 0.0  # of the asset `second`, for a cross gamma
    second: int = 0
    input: Input | None = None  # any one market input, which the model's case has already moved by `amount`
    amount: float = 0.0

    def times(self, multiple: float) -> "Shift":
        sizes = "spot", "volatility", "rate", "time", "second_spot", "amount"
        return replace(self, **{name: multiple * getattr(self, name) for name in sizes})


class Model(ABC):
    """A state is [log spots and then factors, path].

    The per-step arrays made here already hold the `Shift`. So a model that builds its steps from them
    has all five Greeks.
    """

    schema: ClassVar[type[ModelSpec]]
    layout: DrawLayout
    calibrations: Calibrations  # those of its request, which it is given once it has been made
    shared_paths: SharedPaths | None = None
    has_one_path = False  # whether a bump is valued on a single path, which then takes no likelihood ratio
    factors_today: Vector = np.zeros(0)  # what the state holds beside the spots
    expected_jumps = 0.0  # of a spot, by maturity
    jump_reach = 0.0  # how far a large jump takes a log spot
    step_cost = 40.0  # nanoseconds a path and step, roughly. Counted, never timed, so that runs repeat

    def __init__(self, case: Case, timeline: Timeline, scale: float, shift: Shift) -> None:
        self.case, self.timeline, self.scale, self.shift = case, timeline, scale, shift
        self.spec: Any = case.model
        self.market = market = _after_a_bucket_rises(case.market, timeline, shift)
        self.assets, self.correlation = market.spot.size, market.correlation
        self.moved = (np.arange(self.assets) == shift.asset) | (shift.asset == ALL_ASSETS)
        self.calendar_times = _as_time_passes(timeline, shift)  # [node]
        self.lengths = np.diff(self.calendar_times)  # [step]
        spot_moves = shift.spot * self.moved + shift.second_spot * (np.arange(self.assets) == shift.second)
        self.log_spot = np.log(market.spot * (1 + spot_moves) / scale)  # [asset], today
        self.parallel_rises = shift.volatility * self.moved * (shift.bucket is None)  # [asset]
        rises = self.parallel_rises.tolist()
        variances = self._by_asset(market.volatilities, timeline.volatilities, rises)
        self.variance = np.maximum(variances, 0.0)  # [step, asset]; expected, if random

        self.interest = self._accrued(market.rate, shift.rate)  # [step]
        # [step, asset]: all that keeps its growth below the rate
        self.yields = self._by_asset(market.yields, timeline.yields)
        self.dividend = np.zeros_like(self.yields)  # [step, asset], the cash off at the start of the step
        paid_at = np.searchsorted(timeline.times, market.dividends.times)
        np.add.at(self.dividend, paid_at, market.dividends.amounts / scale)
        np.add.at(self.yields, paid_at, -np.log1p(-market.dividends.fractions))
        self.carry = self.own_carry = self.interest[:, None] - self.yields  # the second, in its own currency
        if market.quanto:
            own_rates = zip(market.quanto.rates, shift.rate * market.quanto.is_domestic, strict=True)
            own_interest = np.stack([self._accrued(curve, rise) for curve, rise in own_rates], axis=1)
            self.own_carry = own_interest - self.yields
            averaged = [curve.averaged(rise) for curve, rise in zip(market.volatilities, rises, strict=True)]
            volatility_time = np.stack([self._accrued(curve, 0.0) for curve in averaged], axis=1)
            self.carry = self.own_carry - market.quanto.loading * volatility_time
            self.yields = self.interest[:, None] - self.carry
        # A payment after maturity is discounted as if the last step earned that much more, but no spot did.
        self.deferral = 0.0
        if case.payment > case.maturity:
            maturity, payment = np.array([case.maturity]), np.array([case.payment])
            [[self.deferral]] = Model.interest_ahead(self, maturity, payment)
            self.interest[-1] += self.deferral

    def interest_ahead(self, starts: Vector, ends: Vector, factors: Cube | None = None) -> Matrix:
        """Return -log of each period's bond price, [start, path], given the `factors` at each start."""
        rate, rise = self.market.rate, self.shift.rate
        starts, ends = self._periods_left(starts, ends)
        return (rate.integral(ends, rise) - rate.integral(starts, rise))[:, None]

    def _periods_left(self, starts: Vector, ends: Vector) -> tuple[Vector, Vector]:
        """Return what is left of some periods as time passes. One that starts today moves with today."""
        starts, ends = np.maximum(starts, self.shift.elapsed), np.maximum(ends, self.shift.elapsed)
        return np.where(starts == 0, self.shift.time, starts), ends

    def _by_asset(self, curves: list[TermStructure], today: Accruals, rises: Sequence[float] = ()) -> Matrix:
        """Return what each curve accrues, [step, asset]. Most bumps leave all but one as they are `today`."""
        accrued, time_passes = today.by_step.copy(), self.shift.time or self.shift.elapsed
        for asset, curve in enumerate(curves):
            rise = rises[asset] if rises else 0.0
            if rise or time_passes or curve is not today.curves[asset]:
                accrued[:, asset] = self._accrued(curve, rise, today.power)
        return accrued

    def _accrued(self, curve: TermStructure, rise: float, power: int = 1) -> Vector:
        """Return each step's interest, or with `power` 2 its variance, after the curve has risen.

        An American's steps, and those on a surface, move along the curve as time passes. Any other contract
        cares only for their total up to its first fixed date, which loses what accrues at today's rate.
        Theta's bump then feels no knot of the curve, however wide it is.
        """
        timeline, passed = self.timeline, self.shift.time
        if self.case.style == "american" or self.case.has_surfaces or not passed:
            accrued = curve.integral(self.calendar_times, rise, power)
            return accrued[1:] - accrued[:-1]
        by_step = np.diff(curve.integral(timeline.times, rise, power))
        # A variance gives in proportion to what it has, so that none falls below zero.
        shares = by_step if power == 2 else np.diff(timeline.times)
        shares = shares * (timeline.times[1:] <= timeline.first_fixed_date)
        return by_step - passed * (curve.today + rise) ** power * shares / (shares.sum() or 1.0)

    @abstractmethod
    def walk(self, draws: Cube, steps: slice, start: Matrix) -> Paths:
        """Take `steps` from the state `start`, one for each row of `draws`."""

    def simulate(self, draws: Cube, first_step: int = 0, start: Matrix | None = None) -> Paths:
        """Return the paths that the draws give from a given node and state, or else from today."""
        steps = slice(first_step, first_step + len(draws))

        def walk() -> Paths:
            return self.walk(draws, steps, self.today(draws.shape[2]) if start is None else start)

        shared = self.shared_paths if start is None else None
        paths = shared.once(self.identity, self, draws, walk) if shared else walk()
        paths.model = self
        return paths

    def simulate_to(self, draws: Cube, nodes: Indices) -> Paths:
        """Return paths from today with their discounting, and their log spots at these nodes at least."""
        return self.simulate(draws)

    def with_normal_steps(self, nodes: Indices) -> Self:
        """Return the model with a step into each node that is normal given the past, to be conditioned on."""
        return self

    def joined_draws(self, fine: Self, draws: Cube) -> Cube:
        """Return its own draws for the paths that `fine` makes of these, on steps half as long."""
        return Halving(self.lengths).joined(draws)

    def halved_draws(self, fine: Self, draws: Cube, noise: Cube) -> Cube:
        """Return the draws of `fine` for the paths that it makes of these. The `noise` decides the rest."""
        return Halving(self.lengths).halved(draws, noise)

    def with_more_jumps(self, draws: Cube, times: float) -> Vector:
        """Change `draws` in place, so that any jumps come `times` as often, and return the weights."""
        return np.ones(draws.shape[2])

    def with_earlier_jumps(self, draws: Cube) -> Vector:
        """Change `draws` in place, so that more of any jumps come at the start, and return the weights."""
        return np.ones(draws.shape[2])

    def score_control(self, draws: Cube) -> Vector | float:
        """Return a control with mean zero for the noise of any likelihood ratio in the model's adjoint."""
        return 0.0

    @cached_property
    def identity(self) -> Hashable:
        """Return a key that two positions' models share just when the same draws give the same paths."""
        case = self.case
        contract = (
            case.style,
            case.continuous,
            case.payment,
            self.timeline.first_fixed_date * bool(self.shift.time),
        )
        return id(self.spec), self.scale, self.shift, self.calendar_times.tobytes(), contract

    def serving(self, case: Case, timeline: Timeline) -> Self:
        """Return a copy for another position whose model would be the same. This one must still be unused."""
        other = copy.copy(self)
        other.case, other.timeline = case, timeline
        return other

    def today(self, count: int) -> Matrix:
        state = np.concatenate([self.log_spot, self.factors_today])
        return np.repeat(state[:, None], count, axis=1)

    def has(self, trait: ModelTrait) -> bool:
        return trait in self.schema.traits

    @cached_property
    def pays_cash(self) -> bool:
        return bool(self.dividend.any())

    @cached_property
    def terminal_deviation(self) -> Vector:
        """Return the approximate standard deviation of each log spot at maturity."""
        return np.sqrt(self.variance.sum(axis=0))

    def log_forward_range(self) -> tuple[float, float]:
        """Return roughly the least and the greatest log forward of the first spot."""
        log_forwards = self.log_spot[0] + np.append(0.0, np.cumsum(self.carry[:, 0]))
        spot_left = 1 - self.dividend[:, 0].sum() / math.exp(self.log_spot[0])
        log_forwards[-1] += math.log(max(spot_left, LEAST_SPOT_LEFT))
        return log_forwards.min(), log_forwards.max()

    @property
    def diffusion_deviation(self) -> Vector:
        """Return `terminal_deviation` without any jumps. It is this part that smooths the value."""
        return self.terminal_deviation

    @property
    def deterministic(self) -> bool:
        """Return whether all paths are sure to be the same."""
        return False

    def calibrate(self) -> None:
        """Run any calibration now, which would otherwise be run when it is first needed."""
        return

    def volatility_range(self) -> tuple[float, float] | None:
        """Return the least and greatest root of a random variance that a grid must span, if there is one."""
        return None

    def spot_reach(self, asset: int) -> float:
        """Return how far a log spot can move before the model itself changes much."""
        return np.inf

    def bond_prices(self) -> Vector:
        """Return today's price of one unit paid at each node."""
        interest = np.append(0.0, np.cumsum(self.interest))
        interest[-1] -= self.deferral
        return np.exp(-interest)

    def diagnostics(self) -> dict[str, Any]:
        return {}

    def warnings(self) -> list[str]:
        return []

    def after_dividend(self, log_spot: Matrix, step: int) -> Matrix:
        """Return the log spots from which `step` sets out, after any cash dividend."""
        if not self.dividend[step].any():
            return log_spot
        return np.log(np.maximum(np.exp(log_spot) - self.dividend[step, :, None], SPOT_FLOOR))


def _after_a_bucket_rises(market: Market, timeline: Timeline, shift: Shift) -> Market:
    """Return the market with any bucket's rise in its volatility curve. A surface is its model's to move."""
    if shift.bucket is None or market.surfaces:
        return market
    assert timeline.tents
    curves = list(market.volatilities)
    curves[shift.asset] = timeline.tents.raised(
        curves[shift.asset], shift.bucket, shift.volatility, timeline.times
    )
    return replace(market, volatilities=curves)


def _as_time_passes(timeline: Timeline, shift: Shift) -> Vector:
    """Return the nodes' calendar times after the shift.

    The nodes before the first fixed date close up as time passes; the others stay.
    """
    if shift.elapsed:
        return _after(timeline, shift.elapsed)
    if not shift.time:
        return timeline.times
    share = np.maximum(1 - timeline.times / min(timeline.first_fixed_date, shift.within), 0)
    return timeline.times + shift.time * share


def _after(timeline: Timeline, elapsed: float) -> Vector:
    """Return the nodes' calendar times once `elapsed` years have passed.

    The dates that have passed all fall now, in their order. The nodes before the next one close up.
    """
    times = timeline.times
    dates = np.concatenate([[0.0], times[timeline.dated], times[timeline.exercisable], times[-1:]])
    dates = np.unique(np.append(dates, timeline.market.dividends.times))
    now = elapsed + _A_MOMENT
    passed, to_come = dates[dates < now + _A_MOMENT], dates[dates >= now + _A_MOMENT]
    moved = elapsed + _A_MOMENT * passed / (passed[-1] or 1.0)
    return np.interp(times, dates, np.append(moved, to_come))
