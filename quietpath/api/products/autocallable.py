"""The schema of `autocallable`, and the script that it stands for."""

from dataclasses import replace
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
from quietpath.api.script.note_terms import NoteTerms
from quietpath.market.market import Market

_MOST_SHARE = 10  # of the initial level; more is a percentage or a price, typed by mistake
Share = Annotated[Number, Field(ge=0, le=_MOST_SHARE)]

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
    initial: Annotated[Price | Annotated[list[Price], EachAsset], Shapes("number", "list")] | None = None
    """Each asset's reference level. Default: today's spots, which then stay put under the Greeks."""
    notional: Price = 1.0
    """What is repaid."""
    missed_coupons: Annotated[int, Field(strict=True, ge=0, le=LIMITS.dates), Whole] | None = None
    """For a running note with memory: how many coupons are owed."""
    breached: Flag | None = None
    """For a running note: whether the protection was lost before now."""

    schedule_field = "observations"
    takes_several_assets = True
    cache_coordinates = CacheCoordinates(
        amounts=(), schedules=("observations", "protection_monitoring", "issuer_call")
    )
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
        warnings = self._assumptions(observations, watched)
        events = self.deferred(events, calendar, maturity)
        contract = build_contract(events, variables, market.spot, watch, warnings)
        if watch or calls.size or observations.max() < 0 or (not side and initial.size > 1):
            return contract
        side = side or -1  # the average of one asset is also the worst
        watched = watched if is_watched_earlier else np.array([maturity])
        terms = self._terms(contract, side, initial, observations, watched)
        shares_a_date = np.any(np.diff(terms.observations) == 0)  # as two may under a day count
        return contract if shares_a_date else replace(contract, note=terms)

    def _terms(
        self,
        contract: Contract,
        side: int,
        initial: np.ndarray,
        observations: np.ndarray,
        watched: np.ndarray,
    ) -> NoteTerms:
        def dates(times: np.ndarray) -> np.ndarray:
            return np.searchsorted(contract.times, times[times >= 0], side="right") - 1

        # Protection that can no longer change is watched at maturity, at a level that settles it.
        is_open = not self.breached and (watched >= 0).any()
        settled = np.inf if self.breached else 0.0
        call_levels = self._call_levels(observations)[observations >= 0]
        return NoteTerms(
            side=side,
            weights=1 / initial,
            times=contract.times,
            observations=dates(observations),
            call_levels=np.where(np.isnan(call_levels), np.inf, call_levels),
            coupon=self.coupon,
            coupon_barrier=self.coupon_barrier,
            has_memory=self.memory,
            owed=self.coupon * (self.missed_coupons or 0),
            watched=dates(watched if is_open else contract.times[-1:]),
            protection=self.protection if is_open else settled,
            notional=self.notional,
        )

    def _dates(self, name: str, calendar: Calendar, maturity: float) -> np.ndarray:
        if (schedule := getattr(self, name)) in (None, "continuous"):
            return np.zeros(0)
        return calendar.schedule(schedule, maturity, f"product.{name}")

    def _call_levels(self, observations: np.ndarray) -> np.ndarray:
        """By observation; NaN where there is no call."""
        if isinstance(self.autocall, list) and len(self.autocall) != observations.size:
            which = "past ones included" if isinstance(self.observations, list) else "which are all to come"
            message = f"has {len(self.autocall)} entries for {observations.size} observations, {which}"
            raise InvalidRequestError.at("product.autocall", message)
        return np.broadcast_to(np.array(self.autocall, float), observations.shape)

    def _calls(self, observations: np.ndarray) -> list[tuple[float, np.ndarray]]:
        """Each level of `autocall`, and its observations."""
        levels = self._call_levels(observations)
        return [(level, observations[levels == level]) for level in np.unique(levels[levels >= 0]).tolist()]

    def _assumptions(self, observations: np.ndarray, watched: np.ndarray) -> list[str]:
        warnings = []
        if (gone := np.sum(observations < 0)) and self.memory and self.missed_coupons is None:
            warnings.append(
                f"No coupon is taken to be owed from the {gone} past observations; see missed_coupons."
            )
        was_watched = np.any(watched < 0) or (gone and self.protection_monitoring == "continuous")
        if was_watched and self.breached is None:
            warnings.append(
                "The protection is taken not to have been lost before now; breached says whether it was."
            )
        return warnings

    def check_assets(self, assets: int) -> None:
        if isinstance(self.initial, list) and len(self.initial) != assets:
            raise Fault("product.initial", f"has {len(self.initial)} entries for {assets} assets")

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
