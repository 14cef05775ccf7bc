"""The schema of `autocallable`, and the script that it stands for."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from quietpath.api.dates import SAME_TIME, Calendar
from quietpath.api.errors import InvalidRequestError
from quietpath.api.fields import (
    AnySpelling,
    EachAsset,
    Fault,
    Flag,
    LeftOutIfNone,
    Number,
    Price,
    Schedule,
    Shapes,
    Time,
    Whole,
    entries,
    require_increasing,
)
from quietpath.api.limits import LIMITS
from quietpath.api.products.base import CacheCoordinates, Monitoring, PaidAtMaturity
from quietpath.api.script.contract import UNTOUCHED, Contract, Event, Level, Watch, build_contract
from quietpath.market.market import Market

_MOST_SHARE = 10  # of the initial level; more is a percentage or a price, typed by mistake
Share = Annotated[Number, Field(ge=0, le=_MOST_SHARE)]
Levels = Annotated[Price | Annotated[list[Price], EachAsset], Shapes("number", "list")]

# The function of the performance, and the side of its `Level`.
_COMBINATIONS = {"min": ("min", -1), "max": ("max", 1), "sum": ("mean", 0)}
_COUPON_WITH_MEMORY = """
owed += coupon
if performance >= coupon_barrier:
    pay(notional * owed)
    owed = 0
"""
_COUPON = """
if performance >= coupon_barrier:
    pay(notional * coupon)
"""
_AUTOCALL = """
if performance >= {level!r}:
    pay(notional)
    stop()
"""
_PROTECTION = """
if performance < protection:
    untouched = 0
"""
_REDEMPTION = "pay(notional * (untouched + (1 - untouched) * min(performance, 1)))"
_REDEMPTION_WATCHED_THEN = "pay(notional * (1 if performance >= protection else min(performance, 1)))"

_SCHEDULES = "observations", "protection_monitoring", "issuer_call"
_NOTE = {"observations": 3, "autocall": 1.05, "coupon": 0.02, "coupon_barrier": 0.9, "protection": 0.85}


class Autocallable(PaidAtMaturity):
    """A note with conditional coupons, which is repaid early if its assets do well, and is at risk if not.

    Levels are shares of `initial`, and are compared with the performance."""

    type: Literal["autocallable"] = "autocallable"
    maturity: Time
    """When the note is repaid, unless it has been called."""
    observations: Schedule
    """When a coupon may be paid, and the note called. A list may begin in the past."""
    autocall: (
        Annotated[Share | Annotated[list[Share | None], entries(1, LIMITS.dates)], Shapes("number", "list")]
        | None
    ) = None
    """At or above it the note is repaid and ends. Or one for each observation, with `null` for no call."""
    coupon: Annotated[Number, Field(ge=0, le=1)] = 0.0
    """For each observation, as a share of the notional: 0.02 is 2%."""
    coupon_barrier: Share = 0.0
    """The coupon is paid at or above it. By default it is always paid."""
    memory: Flag = False
    """Whether a coupon that is paid brings those that were missed before it."""
    protection: Share = 0.0
    """If the performance is below it when watched, the note repays that performance at maturity, up to 1."""
    protection_monitoring: Monitoring | None = None
    """A schedule, or `continuous`. Default: maturity alone."""
    issuer_call: Schedule | None = None
    """When the issuer may repay at par, after that date's coupon."""
    combine: Annotated[Literal["min", "max", "sum"], AnySpelling] = "min"
    """The performance is that of the worst asset, that of the best, or their average."""
    initial: Levels | None = None
    """Each asset's reference level. Default: today's spots, which then stay put under the Greeks."""
    notional: Price = 1.0
    """What is repaid."""
    missed_coupons: Annotated[int, Field(strict=True, ge=0, le=LIMITS.dates), Whole] | None = None
    """For a running note with memory, how many coupons are owed. It is then required."""
    breached: Flag | None = None
    """Whether the protection was lost before now. It is required once that has been watched."""
    final_fixing: Annotated[Levels | None, LeftOutIfNone] = None
    """For a note that has matured and awaits its `payment`: each asset's spot at maturity."""

    schedule_field = "observations"
    takes_several_assets = True
    cache_coordinates = CacheCoordinates(amounts=(), schedules=_SCHEDULES)
    specimens = {
        "autocallable": _NOTE | {"memory": True},
        "autocallable, continuous": _NOTE | {"protection_monitoring": "continuous"},
        "autocallable, issuer's call": _NOTE | {"autocall": None, "issuer_call": 3},
    }

    def contract(self, calendar: Calendar, maturity: float, market: Market) -> Contract:
        observations = self.scheduled_times(calendar, maturity)
        watched = self._dates("protection_monitoring", calendar, maturity)
        calls = self._dates("issuer_call", calendar, maturity)
        is_running = np.concatenate([observations, watched, calls]).min() < 0
        if self.initial is None and (is_running or self.missed_coupons or self.breached):
            raise InvalidRequestError.at("product.initial", "is required for a note that is already running")
        calls = calls[calls < maturity - SAME_TIME]  # at maturity it repays no more than par as it is
        initial = np.ones(market.spot.size) * (market.spot if self.initial is None else self.initial)

        function, side = _COMBINATIONS[self.combine]
        performance = f"performance = {function}(S / initial)\n"
        events = [Event(np.unique([*observations, *watched, maturity]), performance)]
        if self.coupon:
            events.append(Event(observations, _COUPON_WITH_MEMORY if self.memory else _COUPON))
        events += [Event(times, _AUTOCALL.format(level=level)) for level, times in self._calls(observations)]
        events += [Event(watched, _PROTECTION), Event(calls, "issuer_may_stop(notional)")]
        is_watched_earlier = self.protection_monitoring is not None or self.breached
        events.append(Event([maturity], _REDEMPTION if is_watched_earlier else _REDEMPTION_WATCHED_THEN))

        watch = None
        if self.protection_monitoring == "continuous" and not self.breached:
            weights = 1 / (initial if side else initial.size * initial)
            watch = Watch(Level(side, weights), self.protection, None, 0.0, maturity)
        variables = {
            name: getattr(self, name) for name in ("coupon", "coupon_barrier", "protection", "notional")
        }
        variables |= {"initial": initial, "owed": self.coupon * (self.missed_coupons or 0)}
        variables |= {UNTOUCHED: float(not self.breached)}
        events = self.deferred(events, calendar, maturity)
        return build_contract(events, variables, market.spot, watch)

    def _dates(self, name: str, calendar: Calendar, maturity: float) -> np.ndarray:
        if (schedule := getattr(self, name)) in (None, "continuous"):
            return np.zeros(0)
        return calendar.schedule(schedule, maturity, f"product.{name}")

    def _call_levels(self, observations: np.ndarray) -> np.ndarray:
        """Return the autocall level of each observation, or NaN where there is no call."""
        if isinstance(self.autocall, list) and len(self.autocall) != observations.size:
            which = "past ones included" if isinstance(self.observations, list) else "which are all to come"
            message = f"has {len(self.autocall)} entries for {observations.size} observations, {which}"
            raise InvalidRequestError.at("product.autocall", message)
        return np.broadcast_to(np.array(self.autocall, float), observations.shape)

    def _calls(self, observations: np.ndarray) -> list[tuple[float, np.ndarray]]:
        """Return each distinct level of `autocall`, with the observation times at which it applies."""
        levels = self._call_levels(observations)
        return [(level, observations[levels == level]) for level in np.unique(levels[levels >= 0]).tolist()]

    def check_state(self, calendar: Calendar, maturity: float, market: Market) -> None:
        has_matured = self.awaits_payment(calendar)
        if self.final_fixing is not None and not has_matured:
            raise InvalidRequestError.at("product.final_fixing", "is not known until maturity; leave it out")
        is_running = has_matured or self._is_running(calendar, market.spot)
        self._check_missed_coupons(calendar, is_running)
        if self.breached and self.protection_monitoring is None and not has_matured:
            message = "is true, but the protection is watched at maturity alone; give protection_monitoring"
            raise InvalidRequestError.at("product.breached", message)
        if self.breached is None and is_running and self._has_had_a_date("protection_monitoring", calendar):
            is_lost_now = (
                self.protection_monitoring == "continuous"
                and not has_matured
                and self._performance(market.spot) < self.protection
            )
            if not is_lost_now:
                message = "is required, since the note is running; say whether its protection has been lost"
                raise InvalidRequestError.at("product.breached", message)

    def _is_running(self, calendar: Calendar, spot: np.ndarray) -> bool:
        """Return whether anything in its terms shows that it began before now."""
        if self.missed_coupons or self.breached:
            return True
        if any(self.past_schedule(name, calendar).size for name in _SCHEDULES):
            return True
        has_moved = self.initial is not None and bool(np.any(spot != self.initial))
        return has_moved and any(self.hides_past_dates(getattr(self, name)) for name in _SCHEDULES)

    def _has_had_a_date(self, name: str, calendar: Calendar) -> bool:
        """Return whether a schedule of a running note may have had a date before now."""
        schedule = getattr(self, name)
        if isinstance(schedule, list):
            return self.past_schedule(name, calendar).size > 0
        return schedule not in (None, 1)  # both of which are the maturity alone

    def _check_missed_coupons(self, calendar: Calendar, is_running: bool) -> None:
        if not self.memory:
            return
        field, past = "product.missed_coupons", self.past_schedule("observations", calendar)
        # Once it has matured, the coupon of the last observation is still to be paid or missed.
        maturity = calendar.event_time(self.maturity, "product.maturity")
        gone = int(np.sum(past < maturity - SAME_TIME))
        if self.missed_coupons is None:
            if is_running and self.coupon_barrier and self._has_had_a_date("observations", calendar):
                message = "is required, since the note is running and has memory; write 0 if none is owed"
                raise InvalidRequestError.at(field, message)
        elif self.missed_coupons and not self.coupon_barrier:
            message = f"is {self.missed_coupons}, but with no coupon_barrier every coupon has been paid"
            raise InvalidRequestError.at(field, message)
        elif 0 < gone < self.missed_coupons:
            message = f"is {self.missed_coupons}, but only {gone} coupons can have been missed"
            raise InvalidRequestError.at(field, message)

    def amount_due(self, calendar: Calendar, market: Market) -> float:
        """Return the last coupon, with any that it brings, and the redemption."""
        maturity = calendar.event_time(self.maturity, "product.maturity")

        def is_at_maturity(name: str) -> bool:
            past = self.past_schedule(name, calendar)
            return not isinstance(getattr(self, name), list) or np.any(past >= maturity - SAME_TIME).item()

        is_observed = is_at_maturity("observations")
        coupons = self.coupon * (1 + (self.missed_coupons or 0)) if is_observed else 0.0
        if self.final_fixing is None or self.initial is None:
            may_be_lost = self.protection and self.breached is not False
            if may_be_lost or (coupons and self.coupon_barrier):
                missing = "final_fixing" if self.final_fixing is None else "initial"
                message = "is required, since the note has matured and its performance decides what it pays"
                raise InvalidRequestError.at(f"product.{missing}", message)
            return self.notional * (1 + coupons)

        performance = self._performance(np.ones(market.spot.size) * self.final_fixing)
        call_level = self.autocall[-1] if isinstance(self.autocall, list) else self.autocall
        is_called = is_observed and call_level is not None and performance >= call_level
        is_lost = self.breached or (is_at_maturity("protection_monitoring") and performance < self.protection)
        redemption = min(performance, 1.0) if is_lost and not is_called else 1.0
        return self.notional * (redemption + (coupons if performance >= self.coupon_barrier else 0.0))

    def _performance(self, spot: np.ndarray) -> float:
        function, _ = _COMBINATIONS[self.combine]
        return float(getattr(np, function)(spot / np.array(self.initial)))

    def check_assets(self, assets: int) -> None:
        for name in ("initial", "final_fixing"):
            if isinstance(levels := getattr(self, name), list) and len(levels) != assets:
                raise Fault(f"product.{name}", f"has {len(levels)} entries for {assets} assets")

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name in ("protection_monitoring", "issuer_call"):
            if isinstance(times := getattr(self, name), list):
                require_increasing(name, times)
        needs = {
            "missed_coupons": "memory",
            "memory": "coupon",
            "coupon_barrier": "coupon",
            "protection_monitoring": "protection",
            "breached": "protection",
        }
        for name, needed in needs.items():
            if getattr(self, name) and not getattr(self, needed):
                raise Fault(name, f"has no effect without {needed}; give that too, or leave this out")
        return self
