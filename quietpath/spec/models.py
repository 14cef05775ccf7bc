"""Models. Rates and volatilities are annual decimals, compounded continuously."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from quietpath.spec.fields import (
    Amount,
    ByType,
    Correlation,
    Curve,
    EachAsset,
    Fault,
    Number,
    Price,
    Rate,
    Shapes,
    Spec,
    Time,
    Volatility,
    require_increasing,
)
from quietpath.spec.limits import LIMITS

RateTerm = Annotated[Rate | Curve, Shapes("number", "object")]
VolatilityTerm = Annotated[Volatility | Curve, Shapes("number", "object")]
CorrelationMatrix = Annotated[list[Annotated[list[Correlation], EachAsset]], EachAsset]


class Dividend(Spec):
    """A cash drop in the spot, which is floored at zero."""

    time: Time
    """The ex-dividend time. A fixing or expiry at that time sees the price after the drop."""
    amount: Annotated[Amount | Annotated[list[Amount], EachAsset], Shapes("number", "list")]
    """In the currency of the spot; with several assets, one number for all or a list."""


class BlackScholes(Spec):
    """One or several correlated geometric Brownian motions."""

    type: Literal["black_scholes"] = "black_scholes"
    spot: Annotated[Price | Annotated[list[Price], EachAsset], Shapes("number", "list")]
    """Today's price; a list for several assets."""
    rate: RateTerm
    """The risk-free zero rate: 0.05 is 5% a year."""
    dividend_yield: Annotated[
        Rate | Curve | Annotated[list[RateTerm], EachAsset], Shapes("number", "object", "list")
    ] = 0.0
    """Continuous annual yield; for all assets, or a list."""
    volatility: Annotated[
        Volatility | Curve | Annotated[list[VolatilityTerm], EachAsset], Shapes("number", "object", "list")
    ]
    """Annual Black volatility: 0.2 is 20%. For all assets, or a list."""
    correlation: Annotated[Correlation | CorrelationMatrix, Shapes("number", "list")] | None = None
    """One number for every pair of assets, or a positive semi-definite matrix. Default 0."""
    dividends: Annotated[list[Dividend], Field(max_length=LIMITS.dates)] = []
    """Cash dividends, in order of time."""

    @property
    def assets(self) -> int:
        return len(self.spot) if isinstance(self.spot, list) else 1

    def correlation_matrix(self) -> np.ndarray:
        if isinstance(self.correlation, list):
            return np.array(self.correlation)
        return np.where(np.eye(self.assets, dtype=bool), 1.0, self.correlation or 0.0)

    @model_validator(mode="after")
    def _check(self) -> Self:
        lists = {name: getattr(self, name) for name in ("volatility", "dividend_yield", "correlation")}
        lists |= {f"dividends.{i}.amount": dividend.amount for i, dividend in enumerate(self.dividends)}
        if isinstance(self.correlation, list):
            lists |= {f"correlation.{i}": row for i, row in enumerate(self.correlation)}
        for name, value in lists.items():
            if isinstance(value, list) and len(value) != self.assets:
                raise Fault(name, f"has {len(value)} entries but spot has {self.assets}; give one an asset")
        require_increasing("dividends", [dividend.time for dividend in self.dividends])
        if self.correlation is not None:
            self._check_correlation()
        return self

    def _check_correlation(self) -> None:
        matrix = self.correlation_matrix()
        if self.assets == 1 and not isinstance(self.spot, list):
            raise Fault("correlation", "needs several assets; make spot a list, or leave this out")
        if np.abs(matrix - matrix.T).max() > 1e-9 or np.abs(np.diag(matrix) - 1).max() > 1e-9:
            raise Fault("correlation", "must be symmetric, with ones on the diagonal")
        smallest = np.linalg.eigvalsh(matrix)[0]
        if smallest < -1e-8:
            advice = (
                "shrink it towards the identity"
                if isinstance(self.correlation, list)
                else f"for {self.assets} assets it must be at least {-1 / (self.assets - 1):.6g}"
            )
            raise Fault("correlation", f"is not positive semi-definite (eigenvalue {smallest:.3g}); {advice}")


class _OneAsset(Spec):
    spot: Price
    """Today's price."""
    dividend_yield: RateTerm = 0.0
    """Continuous annual yield."""

    @property
    def assets(self) -> int:
        return 1


class Heston(_OneAsset):
    """Stochastic variance: dv = kappa (theta - v) dt + xi sqrt(v) dW."""

    type: Literal["heston"] = "heston"
    rate: RateTerm
    """The risk-free zero rate."""
    v0: Annotated[Number, Field(ge=0, le=100)]
    """Today's variance: 0.04 is a volatility of 20%."""
    kappa: Annotated[Number, Field(ge=0, le=1000)]
    """Speed of mean reversion, per year."""
    theta: Annotated[Number, Field(ge=0, le=100)]
    """Long-run variance."""
    xi: Volatility
    """Volatility of variance."""
    rho: Correlation
    """Correlation of the spot with its variance."""


class Merton(_OneAsset):
    """Geometric Brownian motion with lognormal jumps."""

    type: Literal["merton"] = "merton"
    rate: RateTerm
    """The risk-free zero rate."""
    volatility: VolatilityTerm
    """Annual volatility of the diffusion."""
    jump_intensity: Annotated[Number, Field(ge=0, le=1000)]
    """Expected jumps a year."""
    jump_mean: Annotated[Number, Field(ge=-10, le=2)]
    """Mean of the log of a jump."""
    jump_volatility: Annotated[Number, Field(ge=0, le=2)]
    """Standard deviation of the log of a jump."""


class BlackScholesCir(_OneAsset):
    """Geometric Brownian motion under an independent Cox-Ingersoll-Ross short rate."""

    type: Literal["black_scholes_cir"] = "black_scholes_cir"
    rate: Annotated[Rate, Field(ge=0)]
    """Today's short rate."""
    volatility: VolatilityTerm
    """Annual volatility of the spot."""
    rate_mean: Annotated[Rate, Field(ge=0)]
    """The long-run short rate."""
    rate_speed: Annotated[Number, Field(ge=0, le=1000)]
    """Speed of mean reversion, per year."""
    rate_volatility: Annotated[Number, Field(ge=0, le=10)]
    """The sigma of dr = speed (mean - r) dt + sigma sqrt(r) dW."""


Model = Annotated[BlackScholes | Heston | Merton | BlackScholesCir, ByType()]
