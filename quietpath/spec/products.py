"""Products. Times are years from today, or dates. A schedule of n means maturity x i/n for i = 1..n."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from quietpath.spec.fields import (
    Amount,
    AnyCase,
    ByType,
    DateCount,
    EachAsset,
    Fault,
    Number,
    Price,
    Schedule,
    Shapes,
    Spec,
    Time,
    Times,
    require_increasing,
)
from quietpath.spec.limits import LIMITS

FloatingStrike = Annotated[Amount | Annotated[Literal["floating"], AnyCase], Shapes("number", "text")]
Monitoring = Annotated[
    DateCount | Times | Annotated[Literal["continuous"], AnyCase], Shapes("number", "list", "text")
]


class European(Spec):
    """Exercise at maturity only."""

    type: Literal["european"] = "european"


class Bermudan(Spec):
    """Exercise on the given dates, and at maturity."""

    type: Literal["bermudan"] = "bermudan"
    dates: Schedule
    """A list of times, or a count. Time 0 allows exercise today; past dates have lapsed."""


class American(Spec):
    """Exercise at any time, today included."""

    type: Literal["american"] = "american"


Exercise = Annotated[European | Bermudan | American, ByType("european", "american")]


class _Option(Spec):
    option: Annotated[Literal["call", "put"], AnyCase]
    maturity: Time
    """When the option expires and pays: years from today, or a date."""

    @property
    def sign(self) -> float:
        return 1.0 if self.option == "call" else -1.0

    @property
    def style(self) -> str:
        exercise = vars(self).get("exercise")
        return exercise.type if exercise else "european"

    @property
    def schedule(self) -> tuple[str, Schedule | Literal["continuous"] | None]:
        """The field that says when the product looks at the spot, and its value."""
        fields = vars(self)
        for name in ("fixings", "monitoring"):
            if name in fields:
                return name, fields[name]
        return "exercise.dates", fields["exercise"].dates if self.style == "bermudan" else None

    @model_validator(mode="after")
    def _check_schedule(self) -> Self:
        name, schedule = self.schedule
        if isinstance(schedule, list):
            require_increasing(name, schedule)
        return self


class Vanilla(_Option):
    """A call or put on one asset."""

    type: Literal["vanilla"] = "vanilla"
    strike: Amount
    """In the currency of the spot."""
    exercise: Exercise = European()


class Basket(_Option):
    """A call or put on the largest, smallest, sum or product of the weighted assets."""

    type: Literal["basket"] = "basket"
    strike: Annotated[Number, Field(ge=-1e12, le=1e12)]
    """In the currency of the spot. It may be negative for a spread."""
    combine: Annotated[Literal["max", "min", "sum", "geometric"], AnyCase]
    weights: Annotated[list[Annotated[Number, Field(ge=-1e6, le=1e6)]], EachAsset] | None = None
    """Multipliers (default 1 for max and min, 1/d for sum) or, for geometric, powers (default 1/d)."""
    exercise: Exercise = European()

    def weights_for(self, assets: int) -> list[float]:
        return self.weights or [1.0 if self.combine in ("max", "min") else 1 / assets] * assets

    @model_validator(mode="after")
    def _check_weights(self) -> Self:
        if self.weights and self.combine in ("max", "min") and min(self.weights) <= 0:
            raise Fault("weights", f"must be positive for {self.combine}; a spread is a sum")
        if self.weights and self.combine == "geometric" and sum(map(abs, self.weights)) > 4:
            raise Fault("weights", "are powers, whose sizes may add up to 4 at most")
        if self.weights and not any(self.weights):
            raise Fault("weights", "must not all be zero")
        return self


class Asian(_Option):
    """A call or put on the average of the fixings; or, with a floating strike, on the spot against it."""

    type: Literal["asian"] = "asian"
    strike: FloatingStrike
    """In the currency of the spot, or `floating`."""
    fixings: Schedule
    """A list of times, which may begin in the past, or a count."""
    average: Annotated[Literal["arithmetic", "geometric"], AnyCase] = "arithmetic"
    past_fixings: Annotated[list[Price], Field(max_length=LIMITS.dates)] = []
    """A price for each past time in `fixings`.
    And one more for today's, if known. If it starts after today, the fixings before it."""


class Lookback(_Option):
    """A call on the maximum or put on the minimum; or, with a floating strike, the spot against them."""

    type: Literal["lookback"] = "lookback"
    strike: FloatingStrike
    """In the currency of the spot, or `floating`."""
    monitoring: Monitoring
    """A list of times, a count, or `continuous`. Today's spot always counts."""
    running_extreme: Price | None = None
    """The maximum so far for a fixed call or floating put; otherwise the minimum."""

    @property
    def side(self) -> float:
        """+1 if it looks back at the maximum, -1 at the minimum."""
        return -self.sign if self.strike == "floating" else self.sign


class Barrier(_Option):
    """A call or put that is knocked in or out when the spot reaches the barrier."""

    type: Literal["barrier"] = "barrier"
    strike: Amount
    """In the currency of the spot."""
    barrier: Price
    """The level. A spot at or beyond it today counts as a hit."""
    direction: Annotated[Literal["up", "down"], AnyCase]
    knock: Annotated[Literal["in", "out"], AnyCase]
    monitoring: Monitoring
    """A list of times, a count, or `continuous`."""
    rebate: Amount = 0.0
    """Paid at the hit if knocked out; at maturity if never knocked in."""


class Digital(_Option):
    """Pays `cash` if the spot ends above the strike (call) or below it (put)."""

    type: Literal["digital"] = "digital"
    strike: Amount
    """In the currency of the spot."""
    cash: Amount = 1.0
    """The amount paid."""


Product = Annotated[Vanilla | Basket | Asian | Lookback | Barrier | Digital, ByType()]
