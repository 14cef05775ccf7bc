"""Term structures of rates and volatilities, and what they accumulate over time."""

from dataclasses import dataclass
from typing import Self

import numpy as np

_BEYOND_ANY_MATURITY = 200.0  # years
_ROUNDING = 1e-12  # relative; a total variance that falls by less is taken as level


@dataclass(frozen=True)
class TermStructure:
    """Zero rates or Black volatilities at `knots`. What they accumulate is linear between the knots."""

    knots: np.ndarray
    values: np.ndarray

    @classmethod
    def flat(cls, value: float) -> Self:
        return cls(np.ones(1), np.array([value]))

    @property
    def is_flat(self) -> bool:
        return self.knots.size == 1

    @property
    def today(self) -> float:
        """Return today's instantaneous rate or volatility."""
        return float(self.values[0])

    def integral(self, times: np.ndarray, shift: float = 0.0, power: int = 1) -> np.ndarray:
        """Return rate x time, or total variance with `power` 2, after a parallel `shift` of the values."""
        per_year = (self.values + shift) ** power
        if self.is_flat:
            return times * per_year[0]
        before, after = times < self.knots[0], times > self.knots[-1]
        interpolated = np.interp(times, self.knots, per_year * self.knots)
        extrapolated = times * np.where(before, per_year[0], per_year[-1])
        return np.where(before | after, extrapolated, interpolated)

    def where_variance_falls(self) -> np.ndarray:
        """Return the indices of the knots at which these Black volatilities' total variance falls."""
        total = self.values**2 * self.knots
        return np.flatnonzero(np.diff(total) < -_ROUNDING * total[1:]) + 1

    def averaged(self, shift: float = 0.0) -> "TermStructure":
        """Return the curve that accumulates these Black volatilities' forward volatility, not its square."""
        knots = np.append(self.knots[self.knots > 0], self.knots[-1] + _BEYOND_ANY_MATURITY)
        lengths, variances = np.diff(knots, prepend=0.0), np.diff(self.integral(knots, shift, 2), prepend=0.0)
        return TermStructure(knots, np.cumsum(np.sqrt(np.maximum(variances, 0.0) * lengths)) / knots)
