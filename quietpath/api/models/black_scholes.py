"""The schema of `black_scholes`."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import model_validator

from quietpath.api.fields import (
    Correlation,
    Curve,
    EachAsset,
    Fault,
    Price,
    Rate,
    Shapes,
    Volatility,
    entries,
    require_increasing,
)
from quietpath.api.limits import LIMITS
from quietpath.api.models.base import Dividend, ModelSpec, RateTerm, StepRule, VolatilityTerm
from quietpath.api.traits import ModelTrait

CorrelationMatrix = Annotated[list[Annotated[list[Correlation], EachAsset]], EachAsset]

# What rounding to ten or so decimals may do to a valid correlation matrix.
_ENTRY_ROUNDING = 1e-9
_EIGENVALUE_ROUNDING = 1e-8


class BlackScholes(ModelSpec):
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
    dividends: Annotated[list[Dividend], entries(0, LIMITS.dates)] = []
    """Cash dividends, in order of time."""

    traits = frozenset(
        {
            ModelTrait.SCALE_FREE,
            ModelTrait.DETERMINISTIC_RATES,
            ModelTrait.CONDITIONALLY_GAUSSIAN,
            ModelTrait.LOGNORMAL,
            ModelTrait.INDEPENDENT_INCREMENTS,
        }
    )
    smooth_greeks = frozenset({"delta", "vega", "rho", "theta"})
    cache_coordinates = {}
    specimens = {
        "": {"volatility": 0.25},
        "several assets": {"volatility": 0.25, "spot": [100, 96], "correlation": 0.3},
        "cash dividends": {"volatility": 0.25, "dividends": [{"time": 0.2, "amount": 2}]},
    }

    def step_rule(self, watched_continuously: bool) -> StepRule | None:
        return None

    @property
    def cash_dividends(self) -> list[Dividend]:
        return self.dividends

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
        if not isinstance(self.spot, list):
            raise Fault("correlation", "needs several assets; make spot a list, or leave this out")
        matrix = self.correlation_matrix()
        asymmetry = np.abs(matrix - matrix.T).max()
        off_one = np.abs(np.diag(matrix) - 1).max()
        if max(asymmetry, off_one) > _ENTRY_ROUNDING:
            raise Fault("correlation", "must be symmetric, with ones on the diagonal")
        smallest = np.linalg.eigvalsh(matrix)[0]
        if smallest < -_EIGENVALUE_ROUNDING:
            advice = (
                "shrink it towards the identity"
                if isinstance(self.correlation, list)
                else f"for {self.assets} assets it must be at least {-1 / (self.assets - 1):.6g}"
            )
            raise Fault("correlation", f"is not positive semi-definite (eigenvalue {smallest:.3g}); {advice}")
