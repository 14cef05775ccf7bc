"""The schema of `black_scholes`."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import model_validator

from quietpath.api.fields import Curve, EachAsset, LeftOutIfNone, Shapes, Volatility
from quietpath.api.models.base import Dividend, DividendSchedule, ModelSpec, StepRule
from quietpath.api.models.market_fields import (
    Correlations,
    Quanto,
    RateTerm,
    RateTerms,
    Spots,
    VolatilityTerm,
)
from quietpath.api.models.quantities import MARKET, VOLATILITY
from quietpath.api.models.several_assets import check_each_asset, matrix_of
from quietpath.api.traits import ModelTrait


class BlackScholes(ModelSpec):
    """One or several correlated geometric Brownian motions."""

    type: Literal["black_scholes"] = "black_scholes"
    spot: Spots
    """Today's price; a list for several assets."""
    rate: RateTerm
    """The risk-free zero rate: 0.05 is 5% a year."""
    dividend_yield: RateTerms = 0.0
    """Continuous annual yield; for all assets, or a list."""
    volatility: Annotated[
        Volatility | Curve | Annotated[list[VolatilityTerm], EachAsset], Shapes("number", "object", "list")
    ]
    """Annual Black volatility: 0.2 is 20%. For all assets, or a list."""
    correlation: Correlations | None = None
    """One number for every pair of assets, or a positive semi-definite matrix. Required for several."""
    dividends: DividendSchedule = []
    """In order of time."""
    quanto: Annotated[Quanto | None, LeftOutIfNone] = None
    """For assets that trade in another currency than the one in which the contract pays."""

    traits = frozenset(
        {
            ModelTrait.SCALE_FREE,
            ModelTrait.ADJOINT,
            ModelTrait.DETERMINISTIC_RATES,
            ModelTrait.CONDITIONALLY_GAUSSIAN,
            ModelTrait.LOGNORMAL,
            ModelTrait.SPOTS_ARE_THE_STATE,
            ModelTrait.INDEPENDENT_INCREMENTS,
        }
    )
    smooth_greeks = frozenset({"delta", "vega", "rho", "theta"})
    cache_coordinates = {}
    market_inputs = MARKET | {"volatility": VOLATILITY}
    specimens = {
        "": {"volatility": 0.25},
        "several assets": {"volatility": 0.25, "spot": [100, 96], "correlation": 0.3},
        "cash dividends": {"volatility": 0.25, "dividends": [{"time": 0.2, "amount": 2}]},
    }

    def step_rule(self, watched_continuously: bool) -> StepRule | None:
        return None

    @property
    def dividend_schedule(self) -> list[Dividend]:
        return self.dividends

    @property
    def quanto_terms(self) -> Quanto | None:
        return self.quanto

    def correlation_matrix(self) -> np.ndarray:
        return matrix_of(self.correlation, self.assets)

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_each_asset(self, self.correlation, "volatility")
        return self
