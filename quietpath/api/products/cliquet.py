"""The schema of `cliquet`, and the script that it stands for."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from quietpath.api.dates import Calendar
from quietpath.api.errors import InvalidRequestError
from quietpath.api.fields import Fault, Number, Price, Schedule, Time
from quietpath.api.products.base import CacheCoordinates, PaidAtMaturity
from quietpath.api.script.contract import Contract, Event, build_contract
from quietpath.market.market import Market

Return = Annotated[Number, Field(ge=-100, le=100)]
_ROUNDING = 1e-9  # of a sum of returns that are each at a bound


class Cliquet(PaidAtMaturity):
    """Pays at maturity the bounded sum of the bounded returns between resets. A return of 0.05 is 5%."""

    type: Literal["cliquet"] = "cliquet"
    maturity: Time
    """When it pays."""
    resets: Schedule
    """The end of each period. The first period starts today, unless `last_fixing` is given."""
    local_floor: Return | None = None
    """The least that one period's return counts for."""
    local_cap: Return | None = None
    """The most that one period's return counts for."""
    global_floor: Return | None = None
    """Of the sum."""
    global_cap: Return | None = None
    """Of the sum."""
    notional: Price = 1.0
    """What the sum is multiplied by."""
    last_fixing: Price | None = None
    """For a running trade: the spot at which the present period started."""
    accrued: Return | None = None
    """For a running trade: the sum of the bounded returns of the periods that have ended."""

    schedule_field = "resets"
    cache_coordinates = CacheCoordinates(amounts=(), schedules=("resets",))
    specimens = {"cliquet": {"resets": 3, "local_floor": -0.03, "local_cap": 0.05, "global_floor": 0}}

    def contract(self, calendar: Calendar, maturity: float, market: Market) -> Contract:
        resets = self.scheduled_times(calendar, maturity)
        for name in ("accrued", "last_fixing") if resets[-1] >= 0 else ("accrued",):
            if resets[0] < 0 and getattr(self, name) is None:
                raise InvalidRequestError.at(f"product.{name}", "is required, since a reset has passed")
        events = [
            Event([] if self.last_fixing else [0.0], "last = S"),
            Event(resets, f"total += {self._bounded('S / last - 1', 'local')}\nlast = S"),
            Event([maturity], f"pay(notional * {self._bounded('total', 'global')})"),
        ]
        variables = {"total": self.accrued or 0.0, "last": self.last_fixing or 0.0, "notional": self.notional}
        return build_contract(self.deferred(events, calendar, maturity), variables, market.spot)

    def check_state(self, calendar: Calendar, maturity: float, market: Market) -> None:
        gone = self.past_schedule("resets", calendar).size
        if gone and self.accrued is not None:
            least = -gone if self.local_floor is None else gone * max(self.local_floor, -1)
            most = math.inf if self.local_cap is None else gone * self.local_cap
            if not min(least, most) - _ROUNDING <= self.accrued <= most + _ROUNDING:
                message = f"is {self.accrued:g}, but {gone} periods give from {least:g} to {most:g}"
                raise InvalidRequestError.at("product.accrued", message)
        if gone or self.awaits_payment(calendar):  # and its contract has asked for all that it needs
            return
        if self.accrued and self.last_fixing is None:
            raise InvalidRequestError.at("product.last_fixing", "is required, since a return has accrued")
        has_moved = self.last_fixing is not None and self.last_fixing != market.spot[0]
        if self.accrued is None and has_moved and self.hides_past_dates(self.resets):
            message = "is required, since the cliquet is running; write 0 if it is in its first period"
            raise InvalidRequestError.at("product.accrued", message)

    def amount_due(self, calendar: Calendar, market: Market) -> float:
        if self.accrued is None:
            raise InvalidRequestError.at("product.accrued", "is required, since the maturity has passed")
        floor = -math.inf if self.global_floor is None else self.global_floor
        cap = math.inf if self.global_cap is None else self.global_cap
        return self.notional * min(max(self.accrued, floor), cap)

    def _bounded(self, value: str, scope: str) -> str:
        for function, bound in (
            ("max", getattr(self, f"{scope}_floor")),
            ("min", getattr(self, f"{scope}_cap")),
        ):
            value = value if bound is None else f"{function}({value}, {bound!r})"
        return value

    @model_validator(mode="after")
    def _check(self) -> Self:
        for scope in ("local", "global"):
            floor, cap = getattr(self, f"{scope}_floor"), getattr(self, f"{scope}_cap")
            if floor is not None and cap is not None and floor > cap:
                raise Fault(f"{scope}_cap", f"is {cap:g}, below the {scope}_floor of {floor:g}")
        return self
