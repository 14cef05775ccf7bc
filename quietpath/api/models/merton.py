"""The schema of `merton`."""

import math
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from quietpath.api.errors import InvalidRequestError
from quietpath.api.fields import Number
from quietpath.api.limits import LIMITS
from quietpath.api.models.base import OneAssetWithDividends, RateTerm, StepRule, VolatilityTerm
from quietpath.api.models.inputs import MARKET, VOLATILITY, Quantity, Role
from quietpath.api.traits import ModelTrait

_JUMPS_PER_STEP = 2  # expected. A step that is watched throughout is cut at each, and must fit in memory
_TABLES = 8  # arrays with an entry for each date and each likely count of jumps

_SPECIMEN = {"volatility": 0.2, "jump_intensity": 0.7, "jump_mean": -0.1, "jump_volatility": 0.15}


class Merton(OneAssetWithDividends):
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

    traits = frozenset(
        {
            ModelTrait.SCALE_FREE,
            ModelTrait.ADJOINT,
            ModelTrait.DETERMINISTIC_RATES,
            ModelTrait.CONDITIONALLY_GAUSSIAN,
            ModelTrait.INDEPENDENT_INCREMENTS,
            ModelTrait.JUMPS,
        }
    )
    smooth_greeks = frozenset({"delta", "vega", "rho", "theta"})
    cache_coordinates = {"jump_intensity": 0.2, "jump_mean": 0.05, "jump_volatility": 0.05}
    market_inputs = MARKET | {
        "volatility": VOLATILITY,
        "jump_intensity": Quantity(Role.INTENSITY, least=0, usual=0),
        "jump_mean": Quantity(usual=0.2),
        "jump_volatility": Quantity(least=0, usual=0.1),
    }
    specimens = {"": _SPECIMEN, "cash dividends": _SPECIMEN | {"dividends": [{"time": 0.2, "amount": 2}]}}

    def step_rule(self, watched_continuously: bool) -> StepRule | None:
        if not watched_continuously:
            return None
        return StepRule(
            per_year=0,
            at_least=1,
            needed_per_year=self.jump_intensity / _JUMPS_PER_STEP,
            exact=True,
            jumps_per_year=self.jump_intensity,
        )

    def usual_volatilities(self, volatilities: np.ndarray) -> np.ndarray:
        jump_variance = self.jump_intensity * (self.jump_mean**2 + self.jump_volatility**2)
        return np.sqrt(volatilities**2 + jump_variance)

    def table_sizes(self, maturity: float, dates: int) -> dict[str, float]:
        growth = math.exp(self.jump_mean + self.jump_volatility**2 / 2)
        jumps = self.jump_intensity * maturity * max(growth, 1)
        if jumps > LIMITS.expected_jumps:
            message = f"gives {jumps:.3g} jumps, weighted by their size; the limit is {LIMITS.expected_jumps}"
            raise InvalidRequestError.at("model.jump_intensity", message)
        mean = jumps / dates
        likely_counts = 30 + 16 * mean**0.5 + mean  # eight deviations either side, and the Poisson tail
        return {"jump_intensity": _TABLES * dates * likely_counts}
