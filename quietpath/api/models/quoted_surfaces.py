"""The schemas of surfaces that are quoted as option prices or by delta. quietpath/quotes resolves them."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from quietpath.api.fields import (
    Amount,
    AnySpelling,
    ByKind,
    Fault,
    Flag,
    LeftOutIfNone,
    Number,
    Price,
    Shapes,
    Spec,
    Time,
    entries,
    require_increasing,
)
from quietpath.api.limits import LIMITS
from quietpath.api.models.surface import VolatilitySurface

_EachTime = entries(1, LIMITS.surface_times)
_MOST_FX_VOLATILITY = 3  # a larger one was typed in percent
_Differences = Annotated[list[Annotated[Number, Field(ge=-1, le=1)] | None], _EachTime]
_Delta = Annotated[Literal["spot", "forward"], AnySpelling]


class OptionQuote(Spec):
    """The market in one option. A quote with no bid or no ask is dropped."""

    expiry: Time
    """Years from today, a date, a timestamp or a tenor."""
    strike: Price
    """In the currency of the spot."""
    option: Annotated[Literal["call", "put"], AnySpelling]
    """Which it is."""
    bid: Annotated[Amount | None, LeftOutIfNone] = None
    """For one unit of the asset."""
    ask: Annotated[Amount | None, LeftOutIfNone] = None
    """For one unit of the asset."""
    price: Annotated[Amount | None, LeftOutIfNone] = None
    """In place of `bid` and `ask`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.price is not None and (self.bid is not None or self.ask is not None):
            raise Fault("price", "give price, or bid and ask, not both")
        return self


class PriceSurface(Spec):
    """A chain of option prices. With no yield and no forwards in the model, put-call parity gives them."""

    kind: Annotated[Literal["prices"], AnySpelling]
    """Says that the surface is quoted as prices."""
    exercise: Annotated[Literal["european", "american"], AnySpelling] = "european"
    """Of the quoted options."""
    quotes: Annotated[list[OptionQuote], entries(1, LIMITS.implied_quotes)]
    """In any order."""

    @property
    def size(self) -> int:
        return len(self.quotes)


class DeltaSurface(Spec):
    """FX smiles by delta. The model's `dividend_yield` is the foreign rate."""

    kind: Annotated[Literal["delta"], AnySpelling]
    """Says that the surface is quoted by delta."""
    times: Annotated[list[Time], _EachTime]
    """Years from today, dates, timestamps or tenors; increasing."""
    atm: Annotated[list[Annotated[Number, Field(gt=0)]], _EachTime]
    """The volatility of the delta-neutral straddle at each time."""
    rr25: _Differences
    """The 25-delta call's volatility less the put's. Null, with its butterfly, is a missing quote."""
    bf25: _Differences
    """The 25-delta butterfly."""
    rr10: Annotated[_Differences | None, LeftOutIfNone] = None
    """The 10-delta risk reversal."""
    bf10: Annotated[_Differences | None, LeftOutIfNone] = None
    """The 10-delta butterfly."""
    delta: Annotated[_Delta | Annotated[list[_Delta], _EachTime], Shapes("text", "list")]
    """Whether a delta is to the spot or to the forward; for all times, or a list."""
    premium_adjusted: Flag
    """Whether a delta includes the premium, as it does where that is paid in the foreign currency."""
    butterfly: Annotated[Literal["broker", "smile"], AnySpelling]
    """`broker`: ATM plus the butterfly prices a strangle, which the smile must match.
    `smile`: it is the mean of the smile's own two volatilities, less ATM."""

    @property
    def size(self) -> int:
        wings = (4 if self.rr10 else 2) * (2 if self.butterfly == "broker" else 1)  # a strangle has its own
        return len(self.times) * (1 + wings)

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_increasing("times", self.times)
        for name in ("atm", "rr25", "bf25", "rr10", "bf10", "delta"):
            if isinstance(given := getattr(self, name), list) and len(given) != len(self.times):
                raise Fault(name, f"has {len(given)} entries for {len(self.times)} times")
        if (largest := max(self.atm)) > _MOST_FX_VOLATILITY:
            message = f"{largest:g} seems to be typed in percent; write {largest / 100:g}"
            raise Fault(f"atm.{self.atm.index(largest)}", message)
        for pair in (("rr25", "bf25"), ("bf25", "rr25"), ("rr10", "bf10"), ("bf10", "rr10")):
            self._require_its_partner(*pair)
        return self

    def _require_its_partner(self, name: str, partner: str) -> None:
        given, partners = getattr(self, name), getattr(self, partner)
        if given and not partners:
            raise Fault(partner, f"is required beside {name}")
        for row, quote in enumerate(given or ()):
            if quote is not None and partners[row] is None:
                raise Fault(f"{partner}.{row}", f"is required beside {name}.{row}; or make both null")


AnySurface = Annotated[VolatilitySurface | PriceSurface | DeltaSurface, ByKind()]
