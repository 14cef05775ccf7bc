"""The schema of `local_volatility`."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import model_validator

from quietpath.api.fields import EachAsset, Fault, Shapes
from quietpath.api.limits import LIMITS
from quietpath.api.models.base import Dividend, DividendSchedule, ModelSpec, StepRule
from quietpath.api.models.market_fields import Correlations, Quanto, RateTerm, RateTerms, Spots
from quietpath.api.models.quantities import MARKET
from quietpath.api.models.quoted_surfaces import AnySurface
from quietpath.api.models.several_assets import check_each_asset, matrix_of
from quietpath.api.traits import ModelTrait

# The scheme is of second order once its steps resolve the surface. Real quotes have wiggles that a hundred
# steps do not, and until then its bias only halves with the step.
_ORDER = 1.0
_STEPS_PER_YEAR, _LEAST_STEPS = 24, 48
_TABLE_NUMBERS = 520  # for each table

_SMILE = {
    "times": [0.25, 1],
    "strikes": [80, 100, 120],
    "volatilities": [[0.3, 0.25, 0.22], [0.28, 0.25, 0.23]],
}


class LocalVolatility(ModelSpec):
    """One or several correlated spots, each with a volatility that depends on time and on its own level."""

    type: Literal["local_volatility"] = "local_volatility"
    spot: Spots
    """Today's price; a list for several assets."""
    rate: RateTerm
    """The risk-free zero rate."""
    dividend_yield: RateTerms = 0.0
    """Continuous annual yield; for all assets, or a list."""
    surface: Annotated[AnySurface | Annotated[list[AnySurface], EachAsset], Shapes("object", "list")]
    """Quotes, to which the local volatility is fitted, or a local grid. A list for several assets."""
    correlation: Correlations | None = None
    """Of the spots' Brownian motions: one number for every pair, or a matrix. Required for several assets."""
    dividends: DividendSchedule = []
    """In order of time. Those up to the last quote shape the quotes' forwards."""
    quanto: Quanto | None = None
    """With it, implied quotes are those of the asset's own currency."""

    traits = frozenset(
        {
            ModelTrait.SCALE_FREE,
            ModelTrait.ADJOINT,
            ModelTrait.DETERMINISTIC_RATES,
            ModelTrait.DIFFUSION,
            ModelTrait.SPOTS_ARE_THE_STATE,
        }
    )
    smooth_greeks = frozenset({"delta", "vega", "rho", "theta"})
    volatility_field = "surface"
    cache_coordinates = {}
    market_inputs = MARKET
    specimens = {
        "": {"surface": _SMILE},
        "several assets": {
            "spot": [100, 96],
            "correlation": 0.3,
            "surface": [_SMILE, _SMILE | {"kind": "local"}],
        },
        "cash dividends": {"surface": _SMILE, "dividends": [{"time": 0.2, "amount": 2}]},
    }

    def step_rule(self, watched_continuously: bool) -> StepRule:
        return StepRule(_STEPS_PER_YEAR, _LEAST_STEPS, order=_ORDER, numbers=_TABLE_NUMBERS)

    @property
    def surfaces(self) -> dict[str, Any]:
        if isinstance(self.surface, list):
            return {f"surface.{asset}": each for asset, each in enumerate(self.surface)}
        return {"surface": self.surface}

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
        if self.assets > 1 and not isinstance(self.surface, list):
            raise Fault("surface", f"must be a list, with one for each of the {self.assets} assets")
        check_each_asset(self, self.correlation, "surface")
        for kind, most in (("implied", LIMITS.implied_quotes), ("local", LIMITS.local_volatilities)):
            own = [each for each in self.surfaces.values() if (each.kind == "local") == (kind == "local")]
            if (size := sum(each.size for each in own)) > most:
                raise Fault("surface", f"has {size} {kind} volatilities in all; the limit is {most}")
        has_prices = any(each.kind == "prices" for each in self.surfaces.values())
        if has_prices and "dividend_yield" not in self.model_fields_set:
            vars(self)["dividend_yield"] = [
                None
            ] * self.assets  # so that a dump does not turn it into a yield of 0
        return self
