"""The schema of a volatility surface, and reading it. A fault names its quote."""

from collections import Counter
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import model_validator

from quietpath.api.dates import Calendar
from quietpath.api.errors import InvalidRequestError
from quietpath.api.fields import (
    AnySpelling,
    Fault,
    Price,
    Shapes,
    Spec,
    Time,
    Volatility,
    entries,
    require_increasing,
)
from quietpath.api.limits import LIMITS
from quietpath.market.arbitrage import arbitrages
from quietpath.market.forwards import LEAST_SHARE_LEFT, ForwardCurve
from quietpath.market.surfaces import SHORTEST_EXPIRY, ImpliedSurface, LocalSurface, Surface

# An arbitrage is gross if it is still there when every quote may move by this share: two points at 20%.
GROSS_SHARE = 0.1
# No market has most of its surface above 300%, or any quote above 800%.
_PERCENT_MEDIAN, _PERCENT_QUOTE = 3, 8
_LEAST_IMPLIED = 1e-3
_LEAST_WING = 0.25  # of the volatility at the money; the steepest call wings keep over half of it
_MOST_DEVIATION = 4  # volatility x root of time. Beyond it, every call is worth nearly the forward

_EachTime, _EachStrike = entries(1, LIMITS.surface_times), entries(1, LIMITS.surface_strikes)


class VolatilitySurface(Spec):
    """Volatilities by time and strike, as annual decimals."""

    kind: Annotated[Literal["implied", "local"], AnySpelling] = "implied"
    """`implied`: Black volatilities on the forward. `local`: linear in spot and in time, and flat outside."""
    times: Annotated[list[Time], _EachTime]
    """Years from today, dates, timestamps or tenors; increasing."""
    strikes: Annotated[
        list[Annotated[Price | Annotated[list[Price], _EachStrike], Shapes("number", "list")]], _EachStrike
    ]
    """Increasing, in the currency of the spot; or a list of them for each time. If `local`, spot levels."""
    volatilities: Annotated[list[Annotated[list[Volatility | None], _EachStrike]], _EachTime]
    """A row for each time, with an entry for each strike. `null` is a missing quote."""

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
        by_time = isinstance(self.strikes[0], list)
        if any(isinstance(each, list) != by_time for each in self.strikes):
            raise Fault("strikes", "must be all numbers, or a list for each time")
        for name in ("strikes", "volatilities") if by_time else ("volatilities",):
            if (rows := len(getattr(self, name))) != len(self.times):
                raise Fault(name, f"has {rows} rows for {len(self.times)} times; give a row for each time")
        for row, quotes in enumerate(self.volatilities):
            strikes = self.strikes_of(row)
            if len(quotes) != len(strikes):
                message = f"has {len(quotes)} entries for {len(strikes)} strikes; a missing quote is null"
                raise Fault(f"volatilities.{row}", message)
            if by_time or not row:
                require_increasing(f"strikes.{row}" if by_time else "strikes", strikes, "strikes")
        return self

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
        _refuse_percent(np.concatenate(values), places, self.kind, field)
        if self.kind == "local":
            return LocalSurface(times[list(given)], strikes, values)

        if times[next(iter(given))] < SHORTEST_EXPIRY:
            raise InvalidRequestError.at(f"{field}.times.0", "is today or has passed; leave out its quotes")
        quotes = ImpliedSurface(
            expiries=calendar.event_times(self.times, f"{field}.times")[list(given)],
            expiry_of=np.repeat(np.arange(len(given)), [each.size for each in values]),
            strikes=np.concatenate(strikes),
            volatilities=np.concatenate(values),
            names=[f"{field}.volatilities.{row}.{column}" for row, column in places],
        )
        return _without_gross_arbitrage(_near_the_money(quotes, forward, field), forward)


def _refuse_percent(values: np.ndarray, places: list[tuple[int, int]], kind: str, field: str) -> None:
    """Refuse a surface whose volatilities seem to be typed in percent.

    A local volatility may be very large in a wing, so a local surface is judged only by its median.
    """
    if np.median(values) > _PERCENT_MEDIAN:
        name, value = f"{field}.volatilities", np.median(values)
    elif kind == "implied" and values.max() > _PERCENT_QUOTE:
        name, value = f"{field}.volatilities.{'.'.join(map(str, places[values.argmax()]))}", values.max()
    else:
        return
    message = f"{value:g} would be {value:.0%}, so it seems to be typed in percent; write {value / 100:g}"
    raise InvalidRequestError.at(name, message)


def _near_the_money(quotes: ImpliedSurface, forward: ForwardCurve, field: str) -> ImpliedSurface:
    deviations = quotes.volatilities * np.sqrt(quotes.expiries[quotes.expiry_of])
    for quote in np.flatnonzero(quotes.volatilities < _LEAST_IMPLIED):
        message = f"must be at least {_LEAST_IMPLIED}; a missing quote is null"
        raise InvalidRequestError.at(quotes.names[quote], message)
    for quote in np.flatnonzero(deviations > _MOST_DEVIATION):
        message = f"times the root of its expiry is {deviations[quote]:.3g}; the limit is {_MOST_DEVIATION}"
        raise InvalidRequestError.at(quotes.names[quote], message)
    if forward.share_left(quotes.expiries[-1:])[0] <= LEAST_SHARE_LEFT:
        dividends = f"{field.partition('.surface')[0]}.dividends"
        raise InvalidRequestError.at(dividends, "take the whole spot, so the last quotes have no forward")

    near = quotes.are_near(forward)
    _refuse_typed_too_low(quotes, near, forward)
    if not near.any():
        message = f"are all far from the spot of {forward.spot:g}; give them in its currency"
        raise InvalidRequestError.at(f"{field}.strikes", message)
    return quotes.only(near)


def _refuse_typed_too_low(quotes: ImpliedSurface, near: np.ndarray, forward: ForwardCurve) -> None:
    """Refuse a quote far from the money whose volatility is implausibly far below that at the money.

    Such a quote seems far from the money only by its own volatility, and would be left out unseen.
    """
    at_the_money = quotes.at_the_money(forward)[quotes.expiry_of]
    for quote in np.flatnonzero(~near & (quotes.volatilities < _LEAST_WING * at_the_money)):
        message = f"is {quotes.volatilities[quote]:g}, beside {at_the_money[quote]:.3g} at the money"
        raise InvalidRequestError.at(quotes.names[quote], f"{message}; correct it, or make it null")


def _without_gross_arbitrage(quotes: ImpliedSurface, forward: ForwardCurve) -> ImpliedSurface:
    """Refuse a gross arbitrage, and return the quotes with any small one noted for the fit to repair."""
    deviations = quotes.volatilities * np.sqrt(quotes.expiries[quotes.expiry_of])
    calls = quotes.expiry_of, np.exp(quotes.log_moneyness(forward)), deviations
    if not (small := list(arbitrages(*calls))):
        return quotes
    if gross := list(arbitrages(*calls, leeway=GROSS_SHARE)):
        [(culprit, _)] = Counter(quote for each in gross for quote in each).most_common(1)
        partners = next(each for each in gross if culprit in each)
        others = " and ".join(
            f"{quotes.names[i]} ({quotes.volatilities[i]:g})" for i in partners if i != culprit
        )
        kind = "calendar" if len(set(quotes.expiry_of[partners])) > 1 else "strike"
        message = (
            f"{quotes.volatilities[culprit]:g} makes a {kind} arbitrage with "
            f"{others}, which is too large to repair; correct it, or make it null"
        )
        raise InvalidRequestError.at(quotes.names[culprit], message)
    return replace(quotes, arbitrageable=tuple(sorted({quote for each in small for quote in each})))
