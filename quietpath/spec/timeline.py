"""One time grid for a request: the product's dates, the dividends, and the steps that the model needs.

A node is an index into `times`. A dividend has two nodes at one time, before and after the drop.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from quietpath.spec import resolution
from quietpath.spec.calendar import Calendar
from quietpath.spec.errors import InvalidRequestError
from quietpath.spec.limits import LIMITS
from quietpath.spec.market import Market, read_market
from quietpath.spec.products import Asian, Barrier, Lookback
from quietpath.spec.requests import Request

_SAME_TIME = 1e-10  # years; rounding must not put a fixing after its maturity


@dataclass(frozen=True)
class Timeline:
    times: np.ndarray  # [node], from 0 to maturity
    observed: np.ndarray  # nodes of the fixings, monitoring dates or exercise dates still to come
    coarse: np.ndarray  # for an American option, every second exercise node; else empty
    continuous: bool  # whether the product also watches the spot between nodes
    past: list[float]  # an Asian's known fixings
    anchor: float  # the first time that stays put in the calendar as today moves towards it
    markets: dict[str, Market]  # by field: the pricing model, and any that a policy trains under
    warnings: list[str]

    @property
    def market(self) -> Market:
        return self.markets["model"]

    @property
    def maturity(self) -> float:
        return float(self.times[-1])

    @property
    def steps(self) -> int:
        return self.times.size - 1


def build_timeline(request: Request) -> Timeline:
    calendar, product = Calendar(request.valuation_date, request.day_count), request.product
    maturity = calendar.years(product.maturity, "product.maturity")
    if not 0 <= maturity <= LIMITS.maturity_years:
        reason = "has passed" if maturity < 0 else f"is more than {LIMITS.maturity_years} years away"
        raise InvalidRequestError.at("product.maturity", f"{reason}; it must be today (0) or later")
    models = {
        f"{field}.model": policy.model for field, policy in request.named_policies.items() if policy.model
    }
    markets = {
        field: read_market(model, calendar, maturity, field)
        for field, model in ({"model": request.model} | models).items()
    }
    warnings = [warning for market in markets.values() for warning in market.warnings]
    dividends = np.unique(np.concatenate([market.dividend_times for market in markets.values()]))

    dates, past = _contract_dates(request, calendar, maturity, warnings)
    dates = _snap(dates, np.concatenate([[0], dividends, [maturity]]))
    fixed = np.unique(np.concatenate([[0, maturity], dates, dividends]))
    anchor = float(fixed[min(1, fixed.size - 1)])
    if isinstance(product, Barrier):
        beyond = (markets["model"].spot[0] - product.barrier) * (1 if product.direction == "up" else -1) >= 0
        warnings += [
            f"The spot is at or beyond the barrier, so the option is knocked {product.knock}."
        ] * int(beyond)
    continuous = product.schedule[1] == "continuous"
    coarse = np.zeros(0)
    if product.style == "american":
        count = resolution.american_dates(request, markets["model"], maturity)
        dates, coarse = _american_dates(fixed, count, 1.5 if resolution.has_one_factor(request) else 1.0)
    elif product.style == "bermudan":
        dates = np.union1d(dates, [maturity])
    knots = markets["model"].knots if continuous else np.zeros(0)  # a bridge needs a constant drift
    marks = np.unique(np.concatenate([fixed, dates, knots[knots < maturity]]))

    steps_per_year = resolution.steps_per_year(request, markets["model"], maturity, warnings)
    times = np.sort(np.concatenate([_subdivide(marks, steps_per_year), dividends]))

    def nodes(at: np.ndarray) -> np.ndarray:
        after_any_drop = np.searchsorted(times, at, "right") - 1
        if product.style == "european":
            return after_any_drop
        return np.union1d(np.searchsorted(times, at, "left"), after_any_drop)

    observed = np.arange(times.size) if continuous else nodes(dates)
    return Timeline(times, observed, nodes(coarse), continuous, past, anchor, markets, warnings)


def _contract_dates(
    request: Request, calendar: Calendar, maturity: float, warnings: list[str]
) -> tuple[np.ndarray, list[float]]:
    """The product's dates from today on, and the prices of an Asian's earlier ones."""
    product = request.product
    name, schedule = product.schedule
    if isinstance(schedule, list):
        dates = calendar.schedule(schedule, f"product.{name}")
    else:
        dates = maturity * np.arange(1, schedule + 1) / schedule if isinstance(schedule, int) else np.zeros(0)
    if dates.size and dates[-1] > maturity + _SAME_TIME:
        message = f"is {dates[-1]:.6g} years away, after the maturity of {maturity:.6g}"
        raise InvalidRequestError.at(f"product.{name}.{dates.size - 1}", message)
    gone = int(np.sum(dates < 0))

    if isinstance(product, Asian):
        given, fixes_today = len(product.past_fixings), gone < dates.size and dates[gone] == 0
        names_them = bool(gone or fixes_today)  # or else the prices are of fixings before the schedule
        if names_them and given != gone and not (fixes_today and given == gone + 1):
            message = f"has {given} prices, but {gone} of the fixings are in the past; give one for each"
            raise InvalidRequestError.at("product.past_fixings", message)
        return dates[given if names_them else 0 :], product.past_fixings
    if gone and isinstance(product, Lookback) and product.running_extreme is None:
        message = f"is needed, since {gone} of the monitoring dates are in the past"
        raise InvalidRequestError.at("product.running_extreme", message)
    if gone and isinstance(product, Barrier):
        warnings.append(f"The barrier is taken not to have been hit on the {gone} past monitoring dates.")
    elif gone and product.style == "bermudan":
        warnings.append(f"{gone} of the exercise dates have passed; the option is taken to be unexercised.")
    return dates[gone:], []


def _snap(dates: np.ndarray, marks: np.ndarray) -> np.ndarray:
    nearest = marks[np.minimum(np.searchsorted(marks, dates - _SAME_TIME), marks.size - 1)]
    return np.where(np.abs(nearest - dates) <= _SAME_TIME, nearest, dates)


def _american_dates(fixed: np.ndarray, count: int, haste: float) -> tuple[np.ndarray, np.ndarray]:
    """Fine and coarse dates, packed towards today, expiry and dividends, where the value bends most.

    A `haste` above 1 packs them harder towards today, which matters for a spot near the exercise boundary.
    """
    fine = [fixed[:1]]
    for start, end in pairwise(fixed):
        pairs = math.ceil(count / 2 * ((end - start) / fixed[-1]) ** 0.75)
        inner = np.pi * np.linspace(0, 1, 2 * pairs + 1)[1:-1] ** (haste if start == 0 else 1)
        fine += [start + (end - start) * (1 - np.cos(inner)) / 2, np.array([end])]
    dates = np.concatenate(fine)
    return dates, dates[::2]


def _subdivide(marks: np.ndarray, steps_per_year: float) -> np.ndarray:
    lengths = np.diff(marks)
    counts = np.maximum(np.ceil(lengths * steps_per_year - 1e-6), 1).astype(int)
    if counts.sum() > LIMITS.time_steps:
        message = f"the request needs {counts.sum()} time steps, and the limit is {LIMITS.time_steps}"
        raise InvalidRequestError.at(
            "steps_per_year", f"{message}; ask for fewer a year, or a shorter maturity"
        )
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.append(np.repeat(marks[:-1], counts) + within * np.repeat(lengths / counts, counts), marks[-1])
