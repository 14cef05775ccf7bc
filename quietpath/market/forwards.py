"""One asset's forward in its own currency, for as far ahead as its dividends are given.

    F(t) = G(t) (S - the sum, over the dividends up to t, of amount / G just before that dividend)

G is the growth of a share with no cash dividends: the rate less the yield, and the proportional dividends.
Once some time has elapsed, S is the spot then, and the dividends that fell within that time come off at once.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from quietpath.market.curves import TermStructure

LEAST_SHARE_LEFT = 1e-3  # of the spot. Dividends that take more leave no forward to speak of
_MOST_CARRY = 200  # rate x time; a quote may lie beyond the maturity up to which rates were checked


@dataclass(frozen=True)
class Dividends:
    """Those after today, in order. On an ex-date the amount comes off first, and then the fraction."""

    times: np.ndarray
    amounts: np.ndarray  # [dividend, asset]
    fractions: np.ndarray

    def until(self, time: float) -> "Dividends":
        due = self.times <= time
        return Dividends(self.times[due], self.amounts[due], self.fractions[due])


@dataclass(frozen=True)
class ForwardCurve:
    """At an ex-date, each function gives its value after the drop."""

    spot: float
    rate: TermStructure
    dividend_yield: TermStructure
    dividends: Dividends
    asset: int
    rate_shift: float = 0.0
    elapsed: float = 0.0  # years; times are still counted from the valuation date

    def at(self, times: np.ndarray) -> np.ndarray:
        return self.spot * self._growth(times, "right") * self.share_left(times)

    def share_left(self, times: np.ndarray) -> np.ndarray:
        """Return the fraction of the spot that cash dividends have not taken by each time."""
        ex_dates = self.dividends.times
        values_today = self.dividends.amounts[:, self.asset] / self._growth(ex_dates, "left")
        taken = np.append(0.0, np.cumsum(values_today)) / self.spot
        return np.maximum(1 - taken[np.searchsorted(ex_dates, times, "right")], LEAST_SHARE_LEFT)

    def _growth(self, times: np.ndarray, side: Literal["left", "right"]) -> np.ndarray:
        """Return G, the growth of a share with no cash dividends, at each time.

        At an ex-date, `left` is just before the drop and `right` just after it.
        """
        kept = np.append(1.0, np.cumprod(1 - self.dividends.fractions[:, self.asset]))
        paid = np.searchsorted(self.dividends.times, times, side)
        carry = self._carry(np.maximum(times, self.elapsed)) - self._carry(np.array(self.elapsed))
        return np.exp(np.clip(carry, -_MOST_CARRY, _MOST_CARRY)) * kept[paid]

    def _carry(self, times: np.ndarray) -> np.ndarray:
        return self.rate.integral(times, self.rate_shift) - self.dividend_yield.integral(times)
