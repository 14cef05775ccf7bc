"""The schema of `script`."""

import keyword
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, TypeAdapter, ValidationError, model_validator

from quietpath.api.dates import Calendar
from quietpath.api.errors import InvalidRequestError
from quietpath.api.fields import (
    EachAsset,
    Fault,
    Number,
    Schedule,
    Shapes,
    Spec,
    Time,
    entries,
    require_increasing,
)
from quietpath.api.limits import LIMITS
from quietpath.api.products.base import CacheCoordinates, ProductSpec
from quietpath.api.script.contract import Contract, Event, build_contract
from quietpath.api.script.expressions import RESERVED
from quietpath.api.script.receivables import receivables
from quietpath.api.script.syntax import Place
from quietpath.market.market import Market

_Text = Annotated[str, Field(strict=True, max_length=LIMITS.script_characters)]
_Name = Annotated[str, Field(strict=True, max_length=60)]
_TIME: TypeAdapter = TypeAdapter(Time)
_WORST = "worst = min(S / 100)"


class ScriptEvent(Spec):
    """Code that runs at each of some times. Events at one time run in the order written."""

    times: Schedule
    """A list of times, or with the script's `maturity` any schedule.
    A past time counts only for what it has fixed and is yet to be paid."""
    code: Annotated[_Text | Annotated[list[_Text], entries(1, LIMITS.script_lines)], Shapes("text", "list")]
    """A string, or a list of lines, in a subset of Python's syntax. It is parsed, and never executed."""

    @property
    def text(self) -> str:
        return (self.code if isinstance(self.code, str) else "\n".join(self.code)).replace("\r\n", "\n")


class Script(ProductSpec):
    """Any contract, as events that read the spots `S`, keep variables, `pay` and `stop`."""

    type: Literal["script"] = "script"
    variables: Annotated[
        dict[_Name, Annotated[Number | Annotated[list[Number], EachAsset], Shapes("number", "list")]],
        entries(0, LIMITS.script_variables),
    ] = {}
    """The state as of today: by name, a number or one number an asset."""
    events: Annotated[list[ScriptEvent], entries(1, LIMITS.script_events)]
    """The contract's code, and when each part of it runs."""
    maturity: Time | None = None
    """Needed only by events whose `times` are a count or a frequency, which run up to it."""

    takes_several_assets = True
    cache_coordinates = CacheCoordinates(amounts=(), schedules=("times",))
    specimens = {
        "script": {
            "events": [
                {"times": 2, "code": [_WORST, "if worst > 1.1:", "    pay(0.2)", "    stop()"]},
                {"times": 1, "code": "pay(worst - 0.9)"},
            ]
        },
        "script, a right to stop": {
            "variables": {"total": 0},
            "events": [{"times": 3, "code": [_WORST, "total += 1 - worst", "holder_may_stop(total)"]}],
        },
    }

    def years_to_maturity(self, calendar: Calendar) -> float:
        """Return the years to maturity.

        That is 0 for a script whose events have all passed, which may yet have payments to make.
        """
        if not all(isinstance(event.times, list) for event in self.events):
            return super().years_to_maturity(calendar)
        if self.maturity is not None:
            has_matured = calendar.event_time(self.maturity, "product.maturity") < 0
            return 0.0 if has_matured else super().years_to_maturity(calendar)
        last_time = max(
            calendar.event_time(event.times[-1], f"product.events.{index}.times.{len(event.times) - 1}")
            for index, event in enumerate(self.events)
            if isinstance(event.times, list)
        )
        if last_time > LIMITS.maturity_years:
            raise InvalidRequestError.at("product.events", f"run past {LIMITS.maturity_years} years")
        return max(last_time, 0.0)

    def contract(self, calendar: Calendar, maturity: float, market: Market) -> Contract:
        def read_date(text: str, place: Place) -> float:
            try:
                return calendar.event_time(_TIME.validate_python(text), place.field)
            except ValidationError:
                raise place.fault("a time in quotes must be a date, a timestamp or a tenor") from None
            except InvalidRequestError as error:
                raise place.fault(f"the time in quotes {error.errors[0].message}") from None

        events, count = [], 0
        for index, event in enumerate(self.events):
            field = f"product.events.{index}"
            times = calendar.schedule(event.times, maturity, f"{field}.times")
            if (count := count + times.size) > LIMITS.script_event_times:
                message = f"brings the events' times to {count}; the limit is {LIMITS.script_event_times}"
                raise InvalidRequestError.at(f"{field}.times", message)
            events.append(Event(times, event.text, f"{field}.code"))
        gone = sum(int(np.sum(np.array(event.times) < 0)) for event in events)
        owed = receivables(events, self.variables, market.spot.size, read_date)
        if gone == count and not owed:
            raise InvalidRequestError.at("product.events", "have all passed")

        contract = build_contract([*owed, *events], self.variables, market.spot, read_date=read_date)
        if gone:
            contract.warnings.append(
                f"{gone} of the events' times have passed, so variables must hold the state as of today."
            )
        if unused := [name for name in self.variables if name not in contract.logic.names]:
            contract.warnings.append(f"No event mentions the variables {', '.join(unused)}.")
        if not (contract.payment_dates.size or contract.logic.side):
            contract.warnings.append("No event from today on pays anything.")
        return contract

    def check_assets(self, assets: int) -> None:
        for name, value in self.variables.items():
            if isinstance(value, list) and len(value) != assets:
                raise Fault(f"product.variables.{name}", f"has {len(value)} entries for {assets} assets")

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name in self.variables:
            if not (name.isascii() and name.isidentifier()) or keyword.iskeyword(name) or name in RESERVED:
                raise Fault(
                    "variables",
                    f"{name!a} cannot be a name; use letters, digits and _, and no word of the language",
                )
        for index, event in enumerate(self.events):
            if isinstance(event.times, list):
                require_increasing(f"events.{index}.times", event.times)
            elif self.maturity is None:
                raise Fault(
                    f"events.{index}.times", "must be a list of times, unless the script has a maturity"
                )
        if (size := sum(len(event.text) for event in self.events)) > LIMITS.script_characters:
            raise Fault("events", f"have {size} characters of code; the limit is {LIMITS.script_characters}")
        return self
