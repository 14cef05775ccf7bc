"""The schema of `merton`."""

import math
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from quietpath.api.errors import InvalidRequestError
from quietpath.api.fields import Number
from quietpath.api.limits import LIMITS
from quietpath.api.models.base import OneAssetModel, RateTerm, StepRule, VolatilityTerm
from quietpath.api.traits import ModelTrait

# A Brownian bridge takes a step's jumps as coming at its end, so few steps may hold one.
_STEPS_PER_JUMP = 128
_MOST_STEPS_PER_YEAR = 1024
_LEAST_STEPS = 32
_TABLES = 8  # arrays with an entry for each date and each likely count of jumps


class Merton(OneAssetModel):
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
            ModelTrait.DETERMINISTIC_RATES,
            ModelTrait.CONDITIONALLY_GAUSSIAN,
            ModelTrait.INDEPENDENT_INCREMENTS,
            ModelTrait.JUMPS,
        }
    )
    smooth_greeks = frozenset({"delta", "vega", "rho"})  # a shorter step can lose a jump
    cache_coordinates = {"jump_intensity": 0.2, "jump_mean": 0.05, "jump_volatility": 0.05}
    specimens = {"": {"volatility": 0.2, "jump_intensity": 0.7, "jump_mean": -0.1, "jump_volatility": 0.15}}

    def step_rule(self, watched_continuously: bool) -> StepRule | None:
        if not (watched_continuously and self.jump_intensity):
            return None
        return StepRule(min(_STEPS_PER_JUMP * self.jump_intensity, _MOST_STEPS_PER_YEAR), _LEAST_STEPS)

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
