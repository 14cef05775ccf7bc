"""The schema of `touch`."""

from dataclasses import replace
from typing import Annotated, Literal, Self

from pydantic import model_validator

from quietpath.api.dates import Calendar
from quietpath.api.fields import Amount, AnySpelling, Fault, Flag, Price, Time
from quietpath.api.products.base import CacheCoordinates
from quietpath.api.products.knocked import BarrierMonitoring, Knocked
from quietpath.api.script.contract import Contract
from quietpath.api.script.knock_terms import AtExpiry
from quietpath.market.market import Market, Outlook


class Touch(Knocked):
    """Pays a fixed amount if the spot reaches a barrier, or if it never does."""

    type: Literal["touch"] = "touch"
    maturity: Time
    """When it expires."""
    kind: Annotated[Literal["one_touch", "no_touch"], AnySpelling]
    """Whether it pays for a hit, or for none."""
    lower: Price | None = None
    """A spot at or below it when watched is a hit. Give this, `upper`, or both."""
    upper: Price | None = None
    """A spot at or above it when watched is a hit."""
    cash: Amount = 1.0
    """What it pays."""
    pay: Annotated[Literal["at_hit", "at_maturity"], AnySpelling] = "at_maturity"
    """When a one-touch pays."""
    monitoring: BarrierMonitoring = "continuous"
    """A schedule, `continuous`, or a window `{"from", "to"}` in which it is continuous."""
    breached: Flag | None = None
    """Whether a barrier was hit before now. It is required once some of the monitoring has passed."""

    cache_coordinates = CacheCoordinates(amounts=(), schedules=("monitoring",))
    specimens = {
        "touch": {"kind": "no_touch", "lower": 85, "upper": 115, "monitoring": 4},
        "touch, continuous": {
            "kind": "one_touch",
            "upper": 115,
            "pay": "at_hit",
            "monitoring": {"from": 0.2},
        },
    }

    @property
    def barriers(self) -> tuple[float | None, float | None]:
        return self.lower, self.upper

    @property
    def when_hit(self) -> str:
        return "it has been touched"

    @property
    def paid_at_hit(self) -> tuple[str, float]:
        return "cash", self.cash if self.pay == "at_hit" else 0.0

    @property
    def paid_at_expiry(self) -> tuple[AtExpiry, AtExpiry | None]:
        if self.kind == "no_touch":
            return AtExpiry(cash=self.cash), None
        return AtExpiry(), None if self.pay == "at_hit" else AtExpiry(cash=self.cash)

    def contract(self, calendar: Calendar, maturity: float, market: Market) -> Contract:
        if self.kind == "no_touch":
            at_maturity, ends_at_hit = "pay(untouched * cash)", True
        elif self.pay == "at_hit":
            at_maturity, ends_at_hit = "", True
        else:
            at_maturity, ends_at_hit = "pay((1 - untouched) * cash)", False
        contract = self.scripted(calendar, maturity, market, at_maturity, {"cash": self.cash}, ends_at_hit)
        return replace(contract, size=self.cash)

    def standardised_moneyness(self, outlook: Outlook) -> float:
        return 0.0 if self.breached else self.nearest_barrier(outlook)

    def paying_probability(self, outlook: Outlook, dates: float) -> float:
        if self.kind == "no_touch":
            return self.staying_probability(outlook, dates)
        return super().paying_probability(outlook, dates)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.pay == "at_hit" and self.kind == "no_touch":
            raise Fault("pay", "must be at_maturity for a no_touch, which pays only if there is no hit")
        if self.pay == "at_hit" and self.payment is not None:
            raise Fault("payment", "has no effect on a touch that pays at the hit; leave it out")
        return self
