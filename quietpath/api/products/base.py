"""What the schema of a product declares, and the cautious answers of one that declares nothing."""

import datetime
import math
import re
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import model_validator

from quietpath.api.dates import SAME_TIME, Calendar
from quietpath.api.errors import InvalidRequestError
from quietpath.api.fields import (
    DateCount,
    Fault,
    FrequencyOrContinuous,
    LeftOutIfNone,
    Shapes,
    Time,
    Times,
    require_increasing,
)
from quietpath.api.limits import LIMITS
from quietpath.api.products.exercise import American, Bermudan, European
from quietpath.api.script.contract import Contract, Event, build_contract, payment_event
from quietpath.api.traits import Declaring, ProductTrait
from quietpath.market.market import Market, Outlook

_EUROPEAN = European()

Monitoring = Annotated[DateCount | Times | FrequencyOrContinuous, Shapes("number", "list", "text")]


@dataclass(frozen=True)
class Events:
    """When a product looks at the spots, from today on."""

    times: np.ndarray
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class CacheCoordinates:
    """The fields in which a product may differ from one whose trained artifacts it borrows."""

    amounts: tuple[str, ...]  # prices, which must be near once they are divided by the scale
    others: tuple[str, ...] = ()  # those that the time grid speaks for, or that only scale the payoff
    # Those that only say when it looks at the spots. They may differ from an anchor's, as a day later.
    schedules: tuple[str, ...] = ()


class ProductSpec(Declaring):
    """Every product has `type` and `maturity`. One with an `exercise` field gives the holder that right."""

    if TYPE_CHECKING:  # each schema declares these for itself, with its own descriptions
        type: Any
        maturity: Any

    schedule_field: ClassVar[str | None] = None  # the field that says when it looks at the spots
    takes_several_assets: ClassVar[bool] = False
    is_for_several_assets: ClassVar[bool] = False  # whether on one it would be only another product
    cache_coordinates: ClassVar[CacheCoordinates | None] = None  # None: exact reuse only
    specimens: ClassVar[dict[str, dict[str, Any]]] = {}  # fields for the capability table, by variant

    def traits(self, market: Market, times: np.ndarray) -> set[ProductTrait]:
        """Return the product's traits, which may depend on today's market and on its `scheduled_times`."""
        return set()

    def scale(self, spot: np.ndarray) -> float:
        """Return the unit of money in which it is simulated.

        Its implementation must divide every amount by that unit.
        """
        return 1.0

    promises = {
        "traits": traits,
        "scale": scale,
        "cache_coordinates": cache_coordinates,
        "specimens": specimens,
    }

    @property
    def name(self) -> str:
        """Return the name by which messages call the product."""
        return self.type

    @property
    def right(self) -> European | Bermudan | American:
        return getattr(self, "exercise", _EUROPEAN)

    @property
    def schedule(self) -> Any:
        return getattr(self, self.schedule_field) if self.schedule_field else None

    @property
    def watches_continuously(self) -> bool:
        return self.schedule == "continuous"

    @property
    def known_fixings(self) -> list[float]:
        return []

    def years_to_maturity(self, calendar: Calendar) -> float:
        maturity = calendar.event_time(self.maturity, "product.maturity")
        if not 0 <= maturity <= LIMITS.maturity_years:
            reason = "has passed" if maturity < 0 else f"is more than {LIMITS.maturity_years} years away"
            raise InvalidRequestError.at("product.maturity", f"{reason}; it must be today (0) or later")
        return maturity

    def payment_time(self, calendar: Calendar, maturity: float) -> float:
        return maturity

    def check_state(self, calendar: Calendar, maturity: float, market: Market) -> None:
        """Refuse a running trade that leaves out state which moves its price, or has impossible state."""

    def after_maturity(self, calendar: Calendar, market: Market) -> Contract | None:
        """Return what is left of a contract that has matured and is yet to be paid, or else None."""
        return None

    def contract(self, calendar: Calendar, maturity: float, market: Market) -> Contract | None:
        """Return the script that the product stands for, or None.

        A product with a script needs no implementation, traits, scale or events.
        """
        return None

    @property
    def stands_for_a_script(self) -> bool:
        return type(self).contract is not ProductSpec.contract

    def scheduled_times(self, calendar: Calendar, maturity: float) -> np.ndarray:
        """Return the times of its schedule in years, past ones included."""
        if self.schedule is None or self.watches_continuously:
            return np.zeros(0)
        return calendar.schedule(self.schedule, maturity, f"product.{self.schedule_field}")

    def upcoming(self, market: Market, times: np.ndarray) -> Events:
        """Return its events from today on. By default, refuse a schedule that begins in the past.

        A product that can be priced part way through its schedule overrides this to account for the past.
        """
        if times.size and times[0] < 0:
            message = f"is in the past, and a {self.name} cannot be told what happened then"
            raise InvalidRequestError.at(f"product.{self.schedule_field}.0", message)
        return Events(times)

    def check_assets(self, assets: int) -> None:
        if assets > 1 and not self.takes_several_assets:
            raise Fault(
                "model.spot", f"has {assets} assets, but a {self.name} takes one; a basket takes several"
            )

    def standardised_moneyness(self, outlook: Outlook) -> float:
        """Return roughly how many standard deviations the market must move for it to pay."""
        return 0.0

    def nearest_barrier(self, outlook: Outlook) -> float:
        """Return the standard deviations to the nearest barrier, negative if the spot is beyond it."""
        return math.inf

    def paying_probability(self, outlook: Outlook, dates: float) -> float:
        """Return the approximate probability that it pays, if it is monitored on this many `dates`."""
        return NormalDist().cdf(-self.standardised_moneyness(outlook))

    def usual_size(self, usual_move: float) -> float:
        """Return roughly what it pays near the money, given how far the spot usually moves by maturity."""
        return usual_move

    @model_validator(mode="after")
    def _check_schedules(self) -> Self:
        if self.schedule_field and isinstance(self.schedule, list):
            require_increasing(self.schedule_field, self.schedule)
        if isinstance(self.right, Bermudan) and isinstance(self.right.dates, list):
            require_increasing("exercise.dates", self.right.dates)
        return self


class PaidAtMaturity(ProductSpec):
    payment: Annotated[Time | None, LeftOutIfNone] = None
    """When what falls due at maturity is paid, if that is later."""

    def years_to_maturity(self, calendar: Calendar) -> float:
        return 0.0 if self.awaits_payment(calendar) else super().years_to_maturity(calendar)

    def awaits_payment(self, calendar: Calendar) -> bool:
        """Return whether its maturity has passed and its payment has not."""
        if self.payment is None or calendar.event_time(self.maturity, "product.maturity") >= 0:
            return False
        return calendar.event_time(self.payment, "product.payment") >= 0

    def after_maturity(self, calendar: Calendar, market: Market) -> Contract | None:
        if not self.awaits_payment(calendar):
            return None
        payment = payment_event(self.amount_due(calendar, market), self.payment_time(calendar, 0.0))
        return build_contract([payment], {}, market.spot)

    def amount_due(self, calendar: Calendar, market: Market) -> float:
        """Return what was fixed at a maturity that has passed. Most contracts' state does not tell."""
        message = f"has passed, and what this {self.name} pays depends on the spot then"
        raise InvalidRequestError.at("product.maturity", f"{message}; price that sum as a script's payment")

    def past_schedule(self, name: str, calendar: Calendar) -> np.ndarray:
        """Return the times that a schedule lists before now. A count or a frequency lists none."""
        if not isinstance(schedule := getattr(self, name), list):
            return np.zeros(0)
        if calendar.event_time(schedule[0], f"product.{name}.0") >= 0:
            return np.zeros(0)
        times = calendar.event_times(schedule, f"product.{name}")
        return times[times < 0]

    def hides_past_dates(self, schedule: Any) -> bool:
        """Return whether a schedule is counted back from a date, and so says nothing of when it began."""
        return isinstance(schedule, str) and isinstance(self.maturity, datetime.date)

    def payment_time(self, calendar: Calendar, maturity: float) -> float:
        payment = maturity if self.payment is None else calendar.event_time(self.payment, "product.payment")
        if not maturity - SAME_TIME <= payment <= LIMITS.maturity_years:
            rule = f"from the maturity, at {maturity:.6g}, to {LIMITS.maturity_years}"
            raise InvalidRequestError.at("product.payment", f"is {payment:.6g} years away; it must be {rule}")
        return max(payment, maturity)

    def deferred(self, events: list[Event], calendar: Calendar, maturity: float) -> list[Event]:
        """Return the events of its script, with what they pay at maturity put off until `payment`."""
        if (payment := self.payment_time(calendar, maturity)) == maturity:
            return events
        split = []
        for event in events:
            times = np.array(event.times)
            is_last = times >= maturity - SAME_TIME
            text = re.sub(r"pay\((.*)\)$", rf"pay(\1, at={payment!r})", event.text, flags=re.MULTILINE)
            split += [replace(event, times=times[~is_last]), replace(event, times=times[is_last], text=text)]
        return split

    @model_validator(mode="after")
    def _check_payment(self) -> Self:
        if self.payment is not None and not isinstance(self.right, European):
            raise Fault("payment", "is for European exercise; an option that is exercised early pays at once")
        return self
