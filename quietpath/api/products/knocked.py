"""What the schemas with barriers share: their monitoring, whether they have been hit, and their scripts."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import ConfigDict, Field, model_validator

from quietpath.api.dates import SAME_TIME, Calendar
from quietpath.api.errors import InvalidRequestError
from quietpath.api.fields import (
    DateCount,
    Fault,
    FrequencyOrContinuous,
    Shapes,
    Spec,
    Time,
    Times,
)
from quietpath.api.products.base import Events, PaidAtMaturity
from quietpath.api.script.contract import UNTOUCHED, Contract, Event, Level, Watch, build_contract
from quietpath.api.script.knock_terms import AtExpiry, KnockTerms
from quietpath.market.market import Market, Outlook

DATED_SHIFT = 0.5826  # of a step's deviation: dates act as a barrier so much further (Broadie et al. 1997)


class Window(Spec):
    """A stretch of time in which a barrier is watched continuously."""

    model_config = ConfigDict(serialize_by_alias=True)

    start: Annotated[Time | None, Field(alias="from")] = None
    """Default: today. It may be in the past."""
    to: Time | None = None
    """Default: the maturity."""


BarrierMonitoring = Annotated[
    DateCount | Times | FrequencyOrContinuous | Window,
    Shapes("number", "list", "text", "object"),
]


class Knocked(PaidAtMaturity):
    """One spot, with a barrier below it, above it, or both. A spot at or beyond a barrier is a hit."""

    if TYPE_CHECKING:
        monitoring: Any
        breached: Any

    schedule_field = "monitoring"

    @property
    def barriers(self) -> tuple[float | None, float | None]:
        """Return the lower and the upper barrier, with None for one that it lacks."""
        raise NotImplementedError

    @property
    def when_hit(self) -> str:
        """Return the words in which a warning says what a hit has done to the contract."""
        raise NotImplementedError

    @property
    def paid_at_hit(self) -> tuple[str, float]:
        """Return the name and the amount of what is paid at once when a barrier is hit."""
        raise NotImplementedError

    @property
    def paid_at_expiry(self) -> tuple[AtExpiry, AtExpiry | None]:
        """Return the payoffs at expiry without a hit and after one. The second is None if a hit ends it.

        By default the product is a call or put.
        """
        option: Any = self
        vanilla = AtExpiry(sign=option.sign, strike=option.strike)
        return (AtExpiry(cash=option.rebate), vanilla) if option.knock == "in" else (vanilla, None)

    @property
    def watches_continuously(self) -> bool:
        return self.monitoring == "continuous" or isinstance(self.monitoring, Window)

    def scheduled_times(self, calendar: Calendar, maturity: float) -> np.ndarray:
        """Return the monitoring times, past ones included; or the two ends of a monitoring window."""
        if not isinstance(window := self.monitoring, Window):
            return super().scheduled_times(calendar, maturity)
        end = maturity if window.to is None else calendar.event_time(window.to, "product.monitoring.to")
        start = (
            min(end, 0.0)
            if window.start is None
            else calendar.event_time(window.start, "product.monitoring.from")
        )
        if end > maturity + SAME_TIME:
            message = f"is {end:.6g} years away, after the maturity of {maturity:.6g}"
            raise InvalidRequestError.at("product.monitoring.to", message)
        if start > end:
            raise InvalidRequestError.at("product.monitoring.from", "is after the window's end")
        return np.array([start, min(end, maturity)])

    def is_beyond(self, spot: float) -> bool:
        lower, upper = self.barriers
        return not (lower or 0) < spot < (upper or math.inf)

    def is_hit(self, market: Market, times: np.ndarray) -> bool:
        """Return whether a barrier has been hit by now.

        `times` is the whole schedule, past dates included.
        """
        return bool(self.breached) or (self.is_beyond(market.spot[0]) and self._watches_now(times))

    def _watches_now(self, times: np.ndarray) -> bool:
        if isinstance(self.monitoring, Window):
            return bool(times[0] <= 0 <= times[1])
        return self.watches_continuously or 0 in times

    def check_state(self, calendar: Calendar, maturity: float, market: Market) -> None:
        if self.awaits_payment(calendar):  # and `amount_due` has checked it
            return
        is_window, is_beyond = isinstance(self.monitoring, Window), self.is_beyond(market.spot[0])
        is_listed = is_window or isinstance(self.monitoring, list)
        times = self.scheduled_times(calendar, maturity) if is_listed else np.zeros(0)
        if self.breached and is_window and times[0] > 0:
            raise InvalidRequestError.at("product.breached", "is true, but the window has yet to open")
        if self.breached is not None:
            return
        # After a hit today, an earlier one changes only whether the sum that is due at the hit has been paid.
        is_settled = is_beyond and self._watches_now(times) and not self.paid_at_hit[1]
        if np.any(times < 0) and not is_settled:
            message = "is required, since the barrier has been watched before now; say whether it was hit"
            raise InvalidRequestError.at("product.breached", message)
        if is_beyond and self.monitoring == "daily":  # which is watched today too, but may not list today
            message = "is required, since the spot is beyond a daily barrier; say whether it has been hit"
            raise InvalidRequestError.at("product.breached", message)

    def amount_due(self, calendar: Calendar, market: Market) -> float:
        if self.breached is None:
            message = "is required, since the maturity has passed; say whether the barrier was hit"
            raise InvalidRequestError.at("product.breached", message)
        untouched, touched = self.paid_at_expiry
        claim = (touched or AtExpiry()) if self.breached else untouched
        return super().amount_due(calendar, market) if claim.sign else claim.cash

    def upcoming(self, market: Market, times: np.ndarray) -> Events:
        warnings, (name, amount) = [], self.paid_at_hit
        if self.breached and amount:
            warnings.append(f"The {name} fell due when the barrier was hit, and is no part of the price.")
        elif self.is_hit(market, times) and not self.breached:
            advice = "It is watched today; set breached to true if it was hit before now."
            warnings.append(f"The spot is at or beyond the barrier, so {self.when_hit}. {advice}")
        elif self.breached is None and self.is_beyond(market.spot[0]):
            warnings.append("The spot is past the barrier, but that is no hit, since today is not watched.")
        return Events(times[times >= 0], warnings)

    def scripted(
        self,
        calendar: Calendar,
        maturity: float,
        market: Market,
        at_maturity: str,
        terms: dict[str, float],
        ends_at_hit: bool,
    ) -> Contract:
        """Return the product as a script that monitors its barriers and then runs `at_maturity`.

        `at_maturity` is code in the `terms` and `untouched`; if it `ends_at_hit`, a hit makes that 0.
        """
        times = self.scheduled_times(calendar, maturity)
        (lower, upper), (_, amount) = self.barriers, self.paid_at_hit
        is_hit, watch, events = self.is_hit(market, times), None, []
        if is_hit:
            events = [Event([] if self.breached else [0.0], f"pay({amount!r})")]
        elif self.watches_continuously:
            start, end = times if times.size else (0.0, maturity)
            if end > 0:
                watch = Watch(Level(0, np.ones(1)), lower, upper, max(start, 0.0), end, amount)
        else:
            sides = [f"S {sign} {level!r}" for sign, level in (("<=", lower), (">=", upper)) if level]
            action = f"pay({amount!r})\n    stop()" if ends_at_hit else f"{UNTOUCHED} = 0"
            events = [Event(times, f"if {' or '.join(sides)}:\n    {action}")]
        last = Event([maturity], "" if is_hit and ends_at_hit else at_maturity)
        events += self.deferred([last], calendar, maturity)
        warnings = self.upcoming(market, times).warnings
        contract = build_contract(
            events, terms | {UNTOUCHED: float(not is_hit)}, market.spot, watch, warnings
        )
        if is_hit:
            return contract
        dates = times[:0] if self.watches_continuously else times[times > 0]
        is_watched_at_expiry = not times.size or abs(times[-1] - maturity) <= SAME_TIME
        knock = KnockTerms(lower, upper, *self.paid_at_expiry, amount, dates, bool(is_watched_at_expiry))
        return replace(contract, knock=knock)

    def scripted_option(self, calendar: Calendar, maturity: float, market: Market) -> Contract:
        """Return the script of a product that is a call or put, with `knock` and `rebate`."""
        option: Any = self
        payoff = "max(S - strike, 0)" if option.option == "call" else "max(strike - S, 0)"
        amount = f"untouched * {payoff}"
        if option.knock == "in":
            amount = f"(1 - untouched) * {payoff} + untouched * rebate"
        terms = {"strike": option.strike, "rebate": option.rebate}
        contract = self.scripted(calendar, maturity, market, f"pay({amount})", terms, option.knock == "out")
        deviation = min(market.average(maturity)[2][0] * math.sqrt(maturity), 1.0)
        return replace(contract, size=max(market.spot[0] * deviation, option.rebate))

    def nearest_barrier(self, outlook: Outlook) -> float:
        (lower, upper), spot = self.barriers, outlook.spot[0]
        to_lower = math.log(spot / lower) if lower else math.inf
        to_upper = math.log(upper / spot) if upper else math.inf
        return min(to_lower, to_upper) / outlook.deviations[0]

    def staying_probability(self, outlook: Outlook, dates: float) -> float:
        """Return the approximate probability that the spot stays between two barriers.

        It comes from the heat equation's first eigenfunction. With one barrier, or once breached, return 1.
        """
        lower, upper = self.barriers
        if not (lower and upper) or self.breached:
            return 1.0
        width = math.log(upper / lower) / outlook.deviations[0] + 2 * DATED_SHIFT / max(dates, 1) ** 0.5
        return min(4 / math.pi * math.exp(-((math.pi / width) ** 2) / 2), 1.0)

    @model_validator(mode="after")
    def _check_barriers(self) -> Self:
        lower, upper = self.barriers
        if lower is None and upper is None:
            raise Fault("lower", "is required, or else upper")
        if lower and upper and lower >= upper:
            raise Fault("upper", f"is {upper:g}, but must be above lower, which is {lower:g}")
        return self
