"""What the script of a worst-of or best-of autocallable does, for a technique that prices it without one."""

import math
from dataclasses import dataclass

import numpy as np

_NEAR = 0.25  # of a usual period
_WITHIN_REACH = 5.0  # deviations


@dataclass(frozen=True, eq=False)
class NoteTerms:
    """Its level is the best (`side` +1) or the worst (-1) weighted spot. Dates are given by number."""

    side: int
    weights: np.ndarray
    times: np.ndarray  # of the dates; the last is its maturity
    observations: np.ndarray  # the dates of its coupons and calls; no two are the same
    call_levels: np.ndarray  # by observation; infinite where there is no call
    coupon: float
    coupon_barrier: float
    has_memory: bool
    owed: float  # from before today
    watched: np.ndarray  # the dates on which its protection may be lost
    protection: float  # infinite if it has been
    notional: float

    @property
    def usual_period(self) -> float:
        """Between its observations and its maturity."""
        return float(self.times[-1] / np.union1d(self.observations, self.times.size - 1).size)

    def has_a_near_trigger(self, spot: np.ndarray, volatility: float) -> bool:
        """Whether one may be met on a date that comes much sooner than a usual period."""
        triggers: list[tuple[np.ndarray, np.ndarray | float]] = [
            (self.observations, self.call_levels),
            (self.observations, self.coupon_barrier),
            (self.watched, self.protection),
        ]
        for dates, levels in triggers:
            times = self.times[dates]
            is_within_reach = self._distance(spot, levels) < _WITHIN_REACH * volatility * np.sqrt(times)
            if np.any(is_within_reach & (times < _NEAR * self.usual_period)):
                return True
        return False

    def remoteness(self, spot: np.ndarray, volatility: float) -> float:
        """Of its nearest trigger, in deviations by maturity; zero if it has none or is breached."""
        nearest = self._distance(
            spot, np.array([*self.call_levels, self.coupon_barrier, self.protection])
        ).min()
        if math.isinf(nearest) or math.isinf(self.protection):
            return 0.0
        return float(nearest) / (volatility * math.sqrt(self.times[-1]))

    def _distance(self, spot: np.ndarray, levels: np.ndarray | float) -> np.ndarray:
        """From today's level, in logs."""
        today = self.side * np.max(self.side * np.log(self.weights * spot))
        with np.errstate(divide="ignore"):
            return np.abs(np.log(levels) - today)
