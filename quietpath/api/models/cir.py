"""The schema of `black_scholes_cir`."""

from typing import Annotated, Literal

from pydantic import Field

from quietpath.api.fields import Number, Rate
from quietpath.api.models.base import QE_ORDER, OneAssetWithDividends, StepRule
from quietpath.api.models.market_fields import VolatilityTerm
from quietpath.api.models.quantities import MARKET, VOLATILITY, Quantity, Role
from quietpath.api.traits import ModelTrait

# Only the rate's integral is approximate, and it has the exact mean on any grid; so few steps are needed.
_STEPS_PER_YEAR = 4
_STEPS_PER_SPEED = 2  # a year: two more steps to each relaxation time
_MOST_SPEED = 20  # a rate that reverts faster averages out within a step
_LEAST_STEPS = 8

_SPECIMEN = {"volatility": 0.25, "rate_mean": 0.06, "rate_speed": 0.5, "rate_volatility": 0.15}


class BlackScholesCir(OneAssetWithDividends):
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

    traits = frozenset(
        {
            ModelTrait.SCALE_FREE,
            ModelTrait.ADJOINT,
            ModelTrait.CONDITIONALLY_GAUSSIAN,
            ModelTrait.SQUARE_ROOT_FACTOR,
            ModelTrait.STOCHASTIC_RATE,
        }
    )
    smooth_greeks = frozenset({"delta", "vega"})  # the others can tip a step into the scheme's other branch
    cache_coordinates = {"rate_mean": 0.02, "rate_speed": 0.5, "rate_volatility": 0.05}
    market_inputs = MARKET | {
        "rate": Quantity(Role.RATE, least=0),
        "volatility": VOLATILITY,
        "rate_mean": Quantity(Role.RATE, least=0),
        "rate_speed": Quantity(least=0),
        "rate_volatility": Quantity(least=0, usual=0.1),
    }
    specimens = {"": _SPECIMEN, "cash dividends": _SPECIMEN | {"dividends": [{"time": 0.2, "amount": 2}]}}

    def step_rule(self, watched_continuously: bool) -> StepRule:
        for_reversion = _STEPS_PER_SPEED * min(self.rate_speed, _MOST_SPEED)
        return StepRule(_STEPS_PER_YEAR + for_reversion, _LEAST_STEPS, order=QE_ORDER)

    @property
    def other_rates(self) -> dict[str, float]:
        return {"rate_mean": self.rate_mean}
