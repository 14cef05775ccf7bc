"""Spots, curves and dividends in years and arrays, one entry an asset."""

from dataclasses import dataclass

import numpy as np

from quietpath.market.curves import TermStructure

AN_INSTANT = 1e-9  # years; stands in for a maturity of zero, where an average over time is 0/0


@dataclass(frozen=True)
class Market:
    spot: np.ndarray
    rate: TermStructure
    yields: list[TermStructure]
    volatilities: list[TermStructure]  # where volatility is random, today's
    correlation: np.ndarray  # [asset, asset]
    dividend_times: np.ndarray  # of those after today and up to maturity
    dividend_amounts: np.ndarray  # [dividend, asset]
    warnings: list[str]

    @property
    def knots(self) -> np.ndarray:
        """The times at which a forward rate or a forward volatility steps."""
        curves = [curve for curve in (self.rate, *self.yields, *self.volatilities) if not curve.is_flat]
        return np.concatenate([np.zeros(0), *(curve.knots for curve in curves)])

    def average(self, maturity: float) -> tuple[float, np.ndarray, np.ndarray]:
        """The flat rate, yields and volatilities that match the curves at maturity."""
        end = np.array([max(maturity, AN_INSTANT)])
        [rate] = self.rate.integral(end) / end
        yields = np.concatenate([curve.integral(end) / end for curve in self.yields])
        variances = np.concatenate([curve.integral(end, power=2) / end for curve in self.volatilities])
        return float(rate), yields, np.sqrt(variances)


@dataclass(frozen=True)
class Outlook:
    """A lognormal sketch of where the spots will be at maturity. It guides choices and prices nothing."""

    spot: np.ndarray
    forwards: np.ndarray
    deviations: np.ndarray  # of the log spots
    correlation: np.ndarray
