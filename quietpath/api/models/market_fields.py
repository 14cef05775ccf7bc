"""The shapes that a market input may take: a number, a curve, or one of those for each asset."""

from typing import Annotated

from quietpath.api.fields import Correlation, Curve, EachAsset, Price, Rate, Shapes, Spec, Volatility

RateTerm = Annotated[Rate | Curve, Shapes("number", "object")]
VolatilityTerm = Annotated[Volatility | Curve, Shapes("number", "object")]

Spots = Annotated[Price | Annotated[list[Price], EachAsset], Shapes("number", "list")]
RateTerms = Annotated[Rate | Curve | Annotated[list[RateTerm], EachAsset], Shapes("number", "object", "list")]
Volatilities = Annotated[Volatility | Annotated[list[Volatility], EachAsset], Shapes("number", "list")]
EachCorrelation = Annotated[Correlation | Annotated[list[Correlation], EachAsset], Shapes("number", "list")]
CorrelationMatrix = Annotated[list[Annotated[list[Correlation], EachAsset]], EachAsset]
Correlations = Annotated[Correlation | CorrelationMatrix, Shapes("number", "list")]


class Quanto(Spec):
    """The assets trade in other currencies, and the contract pays their prices as if they were in its own."""

    rate: RateTerms
    """The zero rate of the asset's own currency; for all assets, or a list."""
    fx_volatility: Volatilities
    """The volatility of the exchange rate, quoted as payment currency per unit of the asset's."""
    correlation: EachCorrelation
    """The correlation of the asset with that exchange rate."""
