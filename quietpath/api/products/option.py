"""What the schemas of calls and puts share."""

from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np

from quietpath.api.fields import Amount, AnySpelling, Shapes, Time
from quietpath.api.products.base import PaidAtMaturity
from quietpath.market.market import Outlook

FloatingStrike = Annotated[Amount | Annotated[Literal["floating"], AnySpelling], Shapes("number", "text")]

# A strike outside these multiples of the underlying says nothing of the size of the payoff.
_LEAST_STRIKE, _MOST_STRIKE = 1 / 30, 1e4


class OptionSpec(PaidAtMaturity):
    option: Annotated[Literal["call", "put"], AnySpelling]
    """A call gains as the underlying rises above the strike, and a put as it falls below."""
    maturity: Time
    """When it expires and, unless `payment` is given, pays: years, a date, a timestamp or a tenor."""

    if TYPE_CHECKING:
        strike: Any

    @property
    def sign(self) -> float:
        return 1.0 if self.option == "call" else -1.0

    @property
    def floats(self) -> bool:
        return self.strike == "floating"

    def strike_or(self, underlying: float) -> float:
        """Return the strike, or `underlying` if the strike is floating or too far from it to give a scale."""
        if not self.floats and _LEAST_STRIKE * underlying < self.strike < _MOST_STRIKE * underlying:
            return float(self.strike)
        return float(underlying)

    def distances(self, forwards: np.ndarray, deviations: np.ndarray) -> np.ndarray:
        """Return the number of standard deviations by which each forward is out of the money."""
        log_moneyness = np.log(max(self.strike, 1e-12) / np.abs(forwards).clip(1e-300))
        return self.sign * log_moneyness / deviations

    def standardised_moneyness(self, outlook: Outlook) -> float:
        return 0.0 if self.floats else float(self.distances(outlook.forwards, outlook.deviations).min())
