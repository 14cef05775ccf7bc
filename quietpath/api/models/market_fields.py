"""The shapes that a market input may take: a number, a curve, or one of those for each asset."""

from typing import Annotated, Self

from pydantic import model_validator

from quietpath.api.fields import (
    Correlation,
    Curve,
    EachAsset,
    Fault,
    Price,
    Rate,
    Shapes,
    Spec,
    Times,
    Volatility,
    entries,
    require_increasing,
)
from quietpath.api.limits import LIMITS

RateTerm = Annotated[Rate | Curve, Shapes("number", "object")]
VolatilityTerm = Annotated[Volatility | Curve, Shapes("number", "object")]

Spots = Annotated[Price | Annotated[list[Price], EachAsset], Shapes("number", "list")]
RateTerms = Annotated[
    Rate | Curve | Annotated[list[RateTerm | None], EachAsset], Shapes("number", "object", "list")
]
Volatilities = Annotated[Volatility | Annotated[list[Volatility], EachAsset], Shapes("number", "list")]
EachCorrelation = Annotated[Correlation | Annotated[list[Correlation], EachAsset], Shapes("number", "list")]
CorrelationMatrix = Annotated[list[Annotated[list[Correlation], EachAsset]], EachAsset]
Correlations = Annotated[Correlation | CorrelationMatrix, Shapes("number", "list")]


class Forwards(Spec):
    """An asset's forward prices. The yield that they imply is linear in yield x time, and flat outside."""

    times: Times
    """Years from today, dates, timestamps or tenors; increasing."""
    values: Annotated[list[Price], entries(1, LIMITS.dates)]
    """Outright prices in the currency of the spot, one for each time."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.values) != len(self.times):
            raise Fault("values", f"has {len(self.values)} entries for {len(self.times)} times")
        require_increasing("times", self.times)
        return self


EachForwards = Annotated[Forwards | Annotated[list[Forwards | None], EachAsset], Shapes("object", "list")]


class Quanto(Spec):
    """The assets trade in other currencies, and the contract pays their prices as if they were in its own."""

    rate: RateTerms
    """The zero rate of the asset's own currency; for all assets, or a list.
    In a list, null is for an asset that trades in the contract's own currency."""
    fx_volatility: Volatilities
    """The volatility of the exchange rate, quoted as payment currency per unit of the asset's."""
    correlation: EachCorrelation
    """The correlation of the asset with that exchange rate."""
