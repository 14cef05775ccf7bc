"""The schema of `cliquet`, and the script that it stands for."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from quietpath.api.dates import Calendar
from quietpath.api.errors import InvalidRequestError
from quietpath.api.fields import Fault, Number, Price, Schedule, Time
from quietpath.api.products.base import CacheCoordinates, PaidAtMaturity
from quietpath.api.script.contract import Contract, Event, build_contract
from quietpath.market.market import Market

Return = Annotated[Number, Field(ge=-100, le=100)]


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
