"""The schema of `merton`."""

from typing import Literal

import numpy as np

from quietpath.api.models.base import OneAssetWithDividends, StepRule
from quietpath.api.models.jumps import JUMP_COORDINATES, JUMP_INPUTS, WithJumps
from quietpath.api.models.market_fields import RateTerm, VolatilityTerm
from quietpath.api.models.quantities import MARKET, VOLATILITY
from quietpath.api.traits import ModelTrait

_SPECIMEN = {"volatility": 0.2, "jump_intensity": 0.7, "jump_mean": -0.1, "jump_volatility": 0.15}


class Merton(WithJumps, OneAssetWithDividends):
    """Geometric Brownian motion with lognormal jumps."""

    type: Literal["merton"] = "merton"
    rate: RateTerm
    """The risk-free zero rate."""
    volatility: VolatilityTerm
    """Annual volatility of the diffusion."""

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
    cache_coordinates = JUMP_COORDINATES
    market_inputs = MARKET | {"volatility": VOLATILITY} | JUMP_INPUTS
    specimens = {"": _SPECIMEN, "cash dividends": _SPECIMEN | {"dividends": [{"time": 0.2, "amount": 2}]}}

    def step_rule(self, watched_continuously: bool) -> StepRule | None:
        return (
            self.with_steps_for_jumps(StepRule(per_year=0, at_least=1, exact=True))
            if watched_continuously
            else None
        )

    def usual_volatilities(self, volatilities: np.ndarray) -> np.ndarray:
        return np.sqrt(volatilities**2 + self.yearly_jump_variance)
