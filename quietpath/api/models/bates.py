"""The schema of `bates`."""

from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from quietpath.api.fields import Fault
from quietpath.api.models.base import StepRule
from quietpath.api.models.heston import Heston
from quietpath.api.models.jumps import JUMP_COORDINATES, JUMP_INPUTS, WithJumps
from quietpath.api.traits import ModelTrait

_SPECIMEN = Heston.specimens[""] | {"jump_intensity": 0.7, "jump_mean": -0.1, "jump_volatility": 0.15}


class Bates(WithJumps, Heston):
    """Heston's stochastic variance with Merton's lognormal jumps, on one asset."""

    type: Literal["bates"] = "bates"  # type: ignore[assignment]

    # The variance is a square-root process, but the grids that rest on that trait know of no jumps.
    traits = Heston.traits - {ModelTrait.SQUARE_ROOT_FACTOR} | {ModelTrait.JUMPS}
    smooth_greeks = Heston.smooth_greeks
    cache_coordinates = (Heston.cache_coordinates or {}) | JUMP_COORDINATES
    market_inputs = Heston.market_inputs | JUMP_INPUTS
    specimens = {"": _SPECIMEN, "cash dividends": Heston.specimens["cash dividends"] | _SPECIMEN}

    def step_rule(self, watched_continuously: bool) -> StepRule:
        rule = Heston.step_rule(self, watched_continuously)
        return self.with_steps_for_jumps(rule) if watched_continuously else rule

    def usual_volatilities(self, volatilities: np.ndarray) -> np.ndarray:
        return np.sqrt(super().usual_volatilities(volatilities) ** 2 + self.yearly_jump_variance)

    @model_validator(mode="after")
    def _check_one_asset(self) -> Self:
        if self.assets > 1:
            raise Fault("spot", f"has {self.assets} entries, but bates takes one asset")
        return self
