"""One time grid for a request: the product's dates, the dividends, and the steps that the model needs.

A node is an index into `times`. A dividend has two nodes at one time, before and after the drop.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

from quietpath.api.dates import SAME_TIME, snapped
from quietpath.api.errors import InvalidRequestError
from quietpath.api.limits import LIMITS
from quietpath.api.products.base import Events
from quietpath.api.products.exercise import Bermudan
from quietpath.api.requests import Request
from quietpath.api.script.contract import Contract
from quietpath.market.curves import TermStructure
from quietpath.market.market import Market
from quietpath.market.tents import Tents
from quietpath.pauses import pause_point
from quietpath.planning.barrier_tables import steps_per_year_for_tables
from quietpath.planning.case import Case
from quietpath.planning.discretisation import step_counts, surface_marks
from quietpath.planning.exercise_dates import american_dates, bermudan_dates, curve_steps
from quietpath.planning.markets import market_of
from quietpath.planning.resolution import DEFAULT_RESOLUTION, Resolution
from quietpath.planning.vega_buckets import read_tents

# Each costs a regression, and about ten plain steps on every path. A date that is left out is hardly hedged,
# so up to twice as many are kept where that leaves none of an event's dates out.
_USUAL_REBALANCINGS = 32
_MOST_REBALANCINGS = 2 * _USUAL_REBALANCINGS
_EVE = 1e-7  # of the time to an event: too short for the spot to move, and well above rounding


@dataclass(frozen=True)
class Accruals:
    """What each asset's curve accumulates in each step of a grid."""

    curves: list[TermStructure]
    power: int  # 1 for a rate, and 2 for a volatility
    by_step: np.ndarray  # [step, asset]

    @classmethod
    def of(cls, curves: list[TermStructure], times: np.ndarray, power: int) -> Self:
        totals = np.array([curve.integral(times, power=power) for curve in curves])
        return cls(curves, power, (totals[:, 1:] - totals[:, :-1]).T)


@dataclass(frozen=True, eq=False)
class Timeline:
    times: np.ndarray  # [node], from 0 to maturity
    observed: np.ndarray  # nodes of the fixings or monitoring dates still to come
    dated: np.ndarray  # the same, but without those that only a continuous watch adds
    exercisable: np.ndarray  # nodes at which the holder may exercise; none for a European
    coarser: list[np.ndarray]  # for an American, those of every second and of every fourth exercise date
    step_counts: np.ndarray  # of each period between the dates that the grid must have
    step_multiple: float  # of the run's own steps; other than 1 on a grid that measures their bias
    first_fixed_date: float  # the first time that stays put in the calendar as today moves towards it
    cases: dict[str, Case]  # by field: under the pricing model, and any that a policy trains under
    tents: Tents | None  # of any buckets of vega
    warnings: list[str]

    @property
    def case(self) -> Case:
        return self.cases["model"]

    @property
    def market(self) -> Market:
        return self.case.market

    @property
    def maturity(self) -> float:
        return float(self.times[-1])

    @property
    def steps(self) -> int:
        return self.times.size - 1

    @cached_property
    def volatilities(self) -> Accruals:
        return Accruals.of(self.market.volatilities, self.times, power=2)

    @cached_property
    def yields(self) -> Accruals:
        return Accruals.of(self.market.yields, self.times, power=1)

    @property
    def can_be_coarsened(self) -> bool:
        """Return whether half the steps would still fall on every date and be short enough for the scheme."""
        rule, longest = self.case.step_rule, np.diff(self.times).max()
        is_defined = rule is None or 2 * longest * rule.needed_per_year <= 1 + SAME_TIME
        return is_defined and not np.any(self.step_counts % 2)

    @cached_property
    def rebalanced(self) -> np.ndarray:
        """Return the nodes where a script's martingale takes new loadings.

        They are the dates of its rarer events, such as coupons, and enough of its frequent ones between them.
        """
        assert self.case.contract
        _, program, uses = np.unique(self.case.contract.program_of, return_inverse=True, return_counts=True)
        rarest_first = np.argsort(uses, kind="stable")
        kept_programs = rarest_first[np.cumsum(uses[rarest_first]) <= _MOST_REBALANCINGS]
        ends = np.union1d([-1, program.size - 1], np.flatnonzero(np.isin(program, kept_programs)))
        stride = program.size / _USUAL_REBALANCINGS
        stretches = (
            np.linspace(start, end, max(round((end - start) / max(stride, 1)), 1) + 1)[1:]
            for start, end in pairwise(ends)
        )
        return np.append(self.dated[np.concatenate([*stretches, []]).round().astype(int)], self.steps)

    @property
    def events(self) -> np.ndarray:
        """Return the nodes at which the contract observes the spots or may be exercised."""
        nodes = np.concatenate([self.observed, self.exercisable])
        nodes.sort()
        return nodes


def build_timeline(
    request: Request,
    resolution: Resolution = DEFAULT_RESOLUTION,
    step_multiple: float = 1,
    tightness: float | None = None,
    markets: dict[str, Market] | None = None,
) -> Timeline:
    """Return the request's time grid, with its cases and the nodes of its dates.

    `step_multiple` is for the coarser and finer grids on which a run measures its bias. `tightness` is the
    `refinement` of another request, whose grid this one should match. `markets` are the request's own, by
    field, if they have been read.
    """
    pause_point()
    calendar, product = request.read_calendar(), request.product
    maturity = product.years_to_maturity(calendar)
    markets = markets or {
        field: market_of(model, calendar, maturity, field) for field, model in request.models.items()
    }
    market = markets["model"]
    contract = product.after_maturity(calendar, market) or product.contract(calendar, maturity, market)
    schedule = contract.times if contract else product.scheduled_times(calendar, maturity)
    payment = maturity if contract else product.payment_time(calendar, maturity)  # a script defers its own
    cases = {
        field: Case(
            request, model, markets[field], maturity, schedule, resolution, payment, contract, None, tightness
        )
        for field, model in request.models.items()
    }
    case = cases["model"]
    warnings = [warning for each in cases.values() for warning in each.market.warnings]
    dividends = _union(*(each.market.dividends.times for each in cases.values()))
    landmarks = np.concatenate([[0], dividends, [maturity]])

    events = Events(schedule, contract.warnings) if contract else product.upcoming(case.market, schedule)
    observations = snapped(events.times, landmarks)
    warnings += events.warnings
    exercises, coarser = np.zeros(0), []
    if isinstance(product.right, Bermudan):
        listed = bermudan_dates(product.right, calendar, case)
        exercises = snapped(listed.times, _union(landmarks, observations))
        warnings += listed.warnings
    elif contract and case.early:
        exercises = np.append(observations[contract.dates_where(lambda program: program.has_right)], maturity)
    fixed = _union(landmarks, observations, exercises)
    if case.continuous:  # a Brownian bridge needs a constant drift and volatility
        fixed = _union(fixed, snapped(case.market.knots[case.market.knots < maturity], fixed))
    if case.style == "american":
        fixed = _union(fixed, snapped(curve_steps(case), fixed))
        exercises = american_dates(case, fixed)
        # The last chance to exercise before each of the product's events.
        eves = observations * (1 - _EVE)
        exercises, *coarser = (_union(exercises[::stride], eves) for stride in (1, 2, 4))

    marks = _joined(fixed, exercises)
    marks = _joined(marks, surface_marks(case, marks))
    if request.steps_per_year and case.exact_steps:
        warnings.append(
            "steps_per_year has no effect: this model is simulated exactly on the product's dates."
        )
    counts = step_counts(case, marks, steps_per_year_for_tables(case))
    _check_steps(counts.sum())
    counts = (counts * step_multiple).astype(int)
    times = np.concatenate([_subdivide(marks, counts), dividends])
    times.sort()
    if payment > maturity == 0:  # a step of no length, to carry the interest until then
        times = np.zeros(2)

    def after_any_drop(dates: np.ndarray) -> np.ndarray:
        return times.searchsorted(dates, "right") - 1

    def either_side_of_any_drop(dates: np.ndarray) -> np.ndarray:
        """Return the nodes of these exercise dates, both before and after any dividend's drop.

        A date with events has only the node after it. Exercise comes after the events of its date, and those
        see the price after the drop.
        """
        if not (dates.size and dividends.size):
            return _union(after_any_drop(dates))
        uneventful = np.setdiff1d(dates, observations)
        return _union(np.searchsorted(times, uneventful, "left"), after_any_drop(dates))

    dated = after_any_drop(observations)
    return Timeline(
        times=times,
        observed=np.arange(times.size) if case.continuous else dated,
        dated=dated,
        exercisable=either_side_of_any_drop(exercises),
        coarser=[either_side_of_any_drop(dates) for dates in coarser],
        step_counts=counts,
        step_multiple=step_multiple,
        first_fixed_date=float(fixed[1]) if maturity else _next_payment(contract),
        cases=cases,
        tents=read_tents(request, calendar),
        warnings=warnings + calendar.warnings,
    )


def _next_payment(contract: Contract | None) -> float:
    """Return the time of a script's first payment after today, or 0 if it has none."""
    return min((float(time) for time in contract.payment_times if time > 0), default=0.0) if contract else 0.0


def _union(*arrays: np.ndarray) -> np.ndarray:
    """Return the sorted union of the arrays. NumPy's takes several times as long on a few dates."""
    merged = np.concatenate(arrays)
    merged.sort()
    if merged.size < 2:
        return merged
    is_new = merged[1:] != merged[:-1]
    return merged if is_new.all() else np.concatenate([merged[:1], merged[1:][is_new]])


def _joined(marks: np.ndarray, more: np.ndarray) -> np.ndarray:
    """Return the sorted union of `more` and the `marks`, which must be in order and have no repeats."""
    return _union(marks, more) if more.size else marks


def _check_steps(steps: int) -> None:
    if steps > LIMITS.time_steps:
        message = f"the request needs {steps} time steps, and the limit is {LIMITS.time_steps}"
        raise InvalidRequestError.at(
            "steps_per_year", f"{message}; ask for fewer a year, or a shorter maturity"
        )


def _subdivide(marks: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the times that cut each period between marks into its count of equal steps."""
    if (counts == 1).all():
        return marks
    lengths = np.diff(marks)
    period = np.repeat(np.arange(counts.size), counts)
    steps_before = np.cumsum(counts) - counts
    within = np.arange(period.size) - steps_before[period]
    return np.append(marks[period] + within * (lengths / counts)[period], marks[-1])
