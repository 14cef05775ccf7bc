"""A market: what is known of many assets, which trades then take by name."""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from quietpath.api.fields import (
    Amount,
    Correlation,
    Date,
    EachAsset,
    Fault,
    LeftOutIfEmpty,
    Number,
    Price,
    Shapes,
    Spec,
    Time,
    Volatility,
    Whole,
    entries,
    require_increasing,
)
from quietpath.api.limits import LIMITS
from quietpath.api.models.base import Fraction
from quietpath.api.models.market_fields import Forwards, RateTerm, VolatilityTerm
from quietpath.api.models.quoted_surfaces import AnySurface
from quietpath.api.requests import Conventions

_NAME = Field(strict=True, min_length=1, max_length=LIMITS.market_name_characters)
MarketName = Annotated[str, _NAME, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_.:-]*$")]
AssetName = Annotated[str, _NAME, Field(pattern=r"^[^\x00-\x1f\x7f]*$")]
AssetNames = Annotated[list[AssetName], EachAsset]
_ForEachAsset = Field(max_length=LIMITS.market_assets)
_Pairs = Annotated[dict[AssetName, Annotated[dict[AssetName, Correlation], _ForEachAsset]], _ForEachAsset]
_NotNegative = Annotated[Number, Field(ge=0)]


class AssetDividend(Spec):
    """A drop in one asset's spot. Given both, the amount comes off first."""

    time: Time
    """The ex-dividend time; a date is the start of its day."""
    amount: Amount | None = None
    """In the currency of the spot."""
    fraction: Fraction | None = None
    """A share of the spot: 0.02 is 2%."""


class AssetQuanto(Spec):
    """The asset trades in another currency than the market's."""

    rate: RateTerm
    """The zero rate of the asset's own currency."""
    fx_volatility: Volatility
    """The volatility of the exchange rate, quoted as the market's currency per unit of the asset's."""
    correlation: Correlation
    """The correlation of the asset with that exchange rate."""


class Asset(Spec):
    """One asset. A trade's model takes those of the parameters that it has, and leaves the others."""

    spot: Price
    """Today's price."""
    dividend_yield: RateTerm | None = None
    """Continuous annual yield. Default: what the forwards or the option prices imply, or else 0."""
    forwards: Forwards | None = None
    """In place of `dividend_yield`."""
    dividends: Annotated[list[AssetDividend], entries(0, LIMITS.dates), LeftOutIfEmpty] = []
    """In order of time."""
    quanto: AssetQuanto | None = None
    """If it trades in another currency."""
    volatility: VolatilityTerm | None = None
    """For `black_scholes` and `merton`; and for `local_volatility`, if there is no `surface`."""
    surface: AnySurface | None = None
    """For `local_volatility`."""
    v0: _NotNegative | None = None
    """Heston's variance today."""
    kappa: _NotNegative | None = None
    """Heston's speed of mean reversion."""
    theta: _NotNegative | None = None
    """Heston's long-run variance."""
    xi: Volatility | None = None
    """Heston's volatility of variance."""
    rho: Correlation | None = None
    """Heston's correlation of the spot with its variance."""
    jump_intensity: _NotNegative | None = None
    """Expected jumps a year."""
    jump_mean: Number | None = None
    """Mean of the log of a jump."""
    jump_volatility: _NotNegative | None = None
    """Standard deviation of the log of a jump."""
    history: Annotated[dict[Date, Price], Field(max_length=LIMITS.history_dates), LeftOutIfEmpty] = {}
    """Past closes, by date."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.forwards and self.dividend_yield:
            raise Fault("forwards", "give forwards or dividend_yield, not both")
        require_increasing("dividends", [dividend.time for dividend in self.dividends])
        return self


class Market(Conventions):
    """The assets that trades may be on, with one rate and one valuation date."""

    name: MarketName | None = None
    """That under which it is kept. It is only a label, which the service sets and a result echoes."""
    version: Annotated[int, Field(strict=True, ge=1), Whole] | None = None
    """Which the service raises with each change. It too is only a label."""
    rate: RateTerm
    """The risk-free zero rate of the currency in which contracts pay."""
    funding_spread: RateTerm | None = None
    """It adds to the rate that discounts, and leaves the forwards alone."""
    assets: Annotated[dict[AssetName, Asset], Field(min_length=1), _ForEachAsset]
    """By name."""
    correlation: Annotated[Correlation | _Pairs, Shapes("number", "object")] | None = None
    """One number for every pair, or pairs such as {"SPX": {"NDX": 0.93}}. A trade's pairs must be there."""

    @model_validator(mode="after")
    def _check_pairs(self) -> Self:
        pairs = self.correlation if isinstance(self.correlation, dict) else {}
        for first, row in pairs.items():
            for second, value in row.items():
                field = f"correlation.{first}.{second}"
                for name in (each for each in (first, second) if each not in self.assets):
                    raise Fault(field, f"names {name!a}, which is not among the assets")
                mirrored = 1.0 if first == second else pairs.get(second, {}).get(first, value)
                if value != mirrored:
                    raise Fault(field, f"is {value:g}, but correlation.{second}.{first} is {mirrored:g}")
        return self


class OnAMarket(Spec):
    """The fields by which a request takes its model from a market."""

    market: Annotated[MarketName | dict[str, Any], Shapes("text", "object")]
    """The name of a market that the service keeps, or a market itself."""
    assets: AssetNames | None = None
    """The underlyings, in the order that the product and the Greeks have them. Default: the only asset."""
    model: dict[str, Any] = {}
    """The model's `type`, and any of its fields that override the market."""
