"""The schema of `heston`."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from quietpath.api.fields import Correlation, Number, Volatility
from quietpath.api.models.base import QE_ORDER, OneAssetModel, RateTerm, StepRule
from quietpath.api.traits import ModelTrait

# The scheme's error grows with how far the variance moves in a step: by its noise, and by mean reversion.
_STEPS_PER_XI = 16  # a year
_LEAST_COUNTED_XI = 0.5  # so that a year has eight steps or more
_STEPS_PER_KAPPA = 3  # a year: three steps to each relaxation time
_MOST_KAPPA = 20  # a variance that reverts faster averages out within a step
_FAR_PAST_FELLER = 40  # xi^2 / (kappa theta), where Feller's bound is 2. There the steps for noise double
_BRIDGE_STEPS = 2  # times as many, since a barrier feels the variance within each step
_LEAST_STEPS = 16
# With rho > 0, the martingale correction needs steps shorter than about 2 / (rho xi). Keep well inside.
_NEEDED_STEPS_PER_XI = 2.5


class Heston(OneAssetModel):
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

    traits = frozenset(
        {
            ModelTrait.SCALE_FREE,
            ModelTrait.DETERMINISTIC_RATES,
            ModelTrait.CONDITIONALLY_GAUSSIAN,
            ModelTrait.SQUARE_ROOT_FACTOR,
            ModelTrait.STOCHASTIC_VARIANCE,
        }
    )
    smooth_greeks = frozenset({"delta", "rho"})  # the others can tip a step into the scheme's other branch
    cache_coordinates = {"kappa": 1.0, "theta": 0.02, "xi": 0.2, "rho": 0.2}
    specimens = {"": {"v0": 0.05, "kappa": 1.5, "theta": 0.06, "xi": 0.5, "rho": -0.6}}

    def step_rule(self, watched_continuously: bool) -> StepRule:
        time_at_zero = min(self.xi**2 / (_FAR_PAST_FELLER * self.kappa * self.theta + 1e-12), 1)
        for_noise = _STEPS_PER_XI * (1 + time_at_zero) * max(self.xi, _LEAST_COUNTED_XI)
        for_reversion = _STEPS_PER_KAPPA * min(self.kappa, _MOST_KAPPA) if self.xi > 0 else 0.0
        times = _BRIDGE_STEPS if watched_continuously else 1
        return StepRule(
            per_year=times * (for_noise + for_reversion),
            at_least=times * _LEAST_STEPS,
            needed_per_year=_NEEDED_STEPS_PER_XI * self.xi if self.rho > 0 else 0.0,
            order=QE_ORDER,
        )

    @property
    def volatility_today(self) -> float:
        return self.v0**0.5

    def usual_volatilities(self, volatilities: np.ndarray) -> np.ndarray:
        return np.sqrt((volatilities**2 + self.theta) / 2)
