"""The fields of lognormal jumps, for the schema of any model that has them."""

import math
from dataclasses import replace
from typing import Annotated

from pydantic import Field

from quietpath.api.errors import InvalidRequestError
from quietpath.api.fields import Number
from quietpath.api.limits import LIMITS
from quietpath.api.models.base import ModelSpec, StepRule
from quietpath.api.models.quantities import Quantity, Role

JUMP_COORDINATES = {"jump_intensity": 0.2, "jump_mean": 0.05, "jump_volatility": 0.05}
JUMP_INPUTS = {
    "jump_intensity": Quantity(Role.INTENSITY, least=0, usual=0),
    "jump_mean": Quantity(usual=0.2),
    "jump_volatility": Quantity(least=0, usual=0.1),
}

_JUMPS_PER_STEP = 2  # expected. A step that is watched throughout is cut at each, and must fit in memory
_TABLES = 8  # arrays with an entry for each date and each likely count of jumps


class WithJumps(ModelSpec):
    jump_intensity: Annotated[Number, Field(ge=0, le=1000)]
    """Expected jumps a year."""
    jump_mean: Annotated[Number, Field(ge=-10, le=2)]
    """Mean of the log of a jump."""
    jump_volatility: Annotated[Number, Field(ge=0, le=2)]
    """Standard deviation of the log of a jump."""

    @property
    def yearly_jump_variance(self) -> float:
        """Return the variance that the jumps add to the log spot in a year."""
        return self.jump_intensity * (self.jump_mean**2 + self.jump_volatility**2)

    def with_steps_for_jumps(self, rule: StepRule) -> StepRule:
        """Return the rule for a contract that is watched continuously."""
        needed = max(rule.needed_per_year, self.jump_intensity / _JUMPS_PER_STEP)
        return replace(rule, needed_per_year=needed, jumps_per_year=self.jump_intensity)

    def table_sizes(self, maturity: float, dates: int) -> dict[str, float]:
        growth = math.exp(self.jump_mean + self.jump_volatility**2 / 2)
        jumps = self.jump_intensity * maturity * max(growth, 1)
        if jumps > LIMITS.expected_jumps:
            message = f"gives {jumps:.3g} jumps, weighted by their size; the limit is {LIMITS.expected_jumps}"
            raise InvalidRequestError.at("model.jump_intensity", message)
        mean = jumps / dates
        likely_counts = 30 + 16 * mean**0.5 + mean  # eight deviations either side, and the Poisson tail
        return {"jump_intensity": _TABLES * dates * likely_counts}
