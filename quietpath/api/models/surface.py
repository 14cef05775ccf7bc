"""The schema of a volatility surface, and reading it. A fault names its quote."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import model_validator

from quietpath.api.dates import Calendar
from quietpath.api.errors import InvalidRequestError
from quietpath.api.fields import (
    AnySpelling,
    Fault,
    LeftOutIfEmpty,
    Price,
    Shapes,
    Spec,
    Time,
    Volatility,
    entries,
    require_increasing,
)
from quietpath.api.limits import LIMITS
from quietpath.api.models.screening import refuse_percent, screened
from quietpath.market.forwards import ForwardCurve
from quietpath.market.surfaces import SHORTEST_EXPIRY, ImpliedSurface, LocalSurface, Surface

_MOST_MONEYNESS = 20  # a larger one is a strike, or was typed in percent

_EachTime, _EachStrike = entries(1, LIMITS.surface_times), entries(1, LIMITS.surface_strikes)
_Levels = Annotated[
    list[Annotated[Price | Annotated[list[Price], _EachStrike], Shapes("number", "list")]],
    entries(0, LIMITS.surface_strikes),
    LeftOutIfEmpty,
]
_Row = Annotated[list[Volatility | None], _EachStrike]


class VolatilitySurface(Spec):
    """Volatilities by time and strike, as annual decimals."""

    kind: Annotated[Literal["implied", "local"], AnySpelling] = "implied"
    """`implied`: Black volatilities on the forward. `local`: linear in spot and in time, and flat outside."""
    times: Annotated[list[Time], _EachTime]
    """Years from today, dates, timestamps or tenors; increasing."""
    strikes: _Levels = []
    """Increasing, in the currency of the spot; or a list of them for each time. If `local`, spot levels."""
    moneyness: _Levels = []
    """In place of `strikes`, as shares of today's spot: 0.8 is 80%."""
    volatilities: Annotated[list[_Row], _EachTime]
    """A row for each time, with an entry for each strike. `null` is a missing quote."""
    spreads: Annotated[list[_Row], entries(0, LIMITS.surface_times), LeftOutIfEmpty] = []
    """Each implied quote's ask less its bid, in volatility, laid out likewise. A wide one counts for less."""

    @property
    def size(self) -> int:
        return sum(map(len, self.volatilities))

    @property
    def quoted_rows(self) -> list[int]:
        return [row for row, quotes in enumerate(self.volatilities) if quotes.count(None) < len(quotes)]

    def strikes_of(self, row: int) -> Any:
        return self.strikes[row] if isinstance(self.strikes[0], list) else self.strikes

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_increasing("times", self.times)
        if bool(self.strikes) == bool(self.moneyness):
            raise Fault("strikes", "give strikes or moneyness, not both" if self.strikes else "is required")
        self._check_rows("strikes" if self.strikes else "moneyness")
        if (largest := max(map(np.max, self.moneyness), default=0)) > _MOST_MONEYNESS:
            message = (
                f"has {largest:g} times the spot, and the limit is {_MOST_MONEYNESS}; 80% is written 0.8"
            )
            raise Fault("moneyness", message)
        if self.spreads and self.kind == "local":
            raise Fault("spreads", "are for implied quotes; leave them out of a local grid")
        if self.spreads and [*map(len, self.spreads)] != [*map(len, self.volatilities)]:
            raise Fault("spreads", "must have an entry for each of the volatilities")
        return self

    def _check_rows(self, field: str) -> None:
        """Check that the volatilities have an entry for each time, and for each level in `field`."""
        levels = getattr(self, field)
        by_time = isinstance(levels[0], list)
        if any(isinstance(each, list) != by_time for each in levels):
            raise Fault(field, "must be all numbers, or a list for each time")
        for name in (field, "volatilities") if by_time else ("volatilities",):
            if (rows := len(getattr(self, name))) != len(self.times):
                raise Fault(name, f"has {rows} rows for {len(self.times)} times; give a row for each time")
        for row, quotes in enumerate(self.volatilities):
            strikes = levels[row] if by_time else levels
            if len(quotes) != len(strikes):
                message = f"has {len(quotes)} entries for {len(strikes)} strikes; a missing quote is null"
                raise Fault(f"volatilities.{row}", message)
            if by_time or not row:
                require_increasing(f"{field}.{row}" if by_time else field, strikes, "strikes")

    def read(self, calendar: Calendar, forward: ForwardCurve, field: str) -> Surface:
        times = calendar.times(self.times, f"{field}.times")
        for row in np.flatnonzero(np.diff(times) == 0) + 1:
            raise InvalidRequestError.at(f"{field}.times.{row}", "is the same time as the one before it")
        grid = [np.array(quotes, float) for quotes in self.volatilities]  # null becomes NaN
        given = {
            row: columns for row, quotes in enumerate(grid) if (columns := np.flatnonzero(quotes >= 0)).size
        }
        if not given:
            raise InvalidRequestError.at(f"{field}.volatilities", "are all null")
        strikes = [np.array(self.strikes_of(row))[columns] for row, columns in given.items()]
        values = [grid[row][columns] for row, columns in given.items()]
        places = [(row, column) for row, columns in given.items() for column in columns.tolist()]
        refuse_percent(np.concatenate(values), field)
        if self.kind == "local":
            return LocalSurface(times[list(given)], strikes, values)

        if times[next(iter(given))] < SHORTEST_EXPIRY:
            raise InvalidRequestError.at(f"{field}.times.0", "is today or has passed; leave out its quotes")
        spreads = [self.spreads[row][column] or 0.0 for row, column in places] if self.spreads else []
        quotes = ImpliedSurface(
            expiries=calendar.event_times(self.times, f"{field}.times")[list(given)],
            written_expiries=[self.times[row] for row in given],
            expiry_of=np.repeat(np.arange(len(given)), [each.size for each in values]),
            strikes=np.concatenate(strikes),
            volatilities=np.concatenate(values),
            spreads=np.array(spreads) if spreads else np.zeros(len(places)),
            names=[f"{field}.volatilities.{row}.{column}" for row, column in places],
        )
        return screened(quotes, forward, field)
