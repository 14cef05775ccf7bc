"""Spots, curves and dividends in years and arrays, one entry an asset."""

from dataclasses import dataclass

import numpy as np

from quietpath.market.curves import TermStructure
from quietpath.market.forwards import Dividends, ForwardCurve
from quietpath.market.surfaces import ImpliedSurface, Surface

AN_INSTANT = 1e-9  # years; stands in for a maturity of zero, where an average over time is 0/0


@dataclass(frozen=True)
class Quanto:
    """An asset drifts at its own currency's rate, less its yield, less its volatility x `loading`."""

    rates: list[TermStructure]
    loading: np.ndarray  # [asset], its correlation with the exchange rate x that rate's volatility
    is_domestic: (
        np.ndarray
    )  # [asset]: whether its currency is the contract's, and its rate moves with that one


@dataclass(frozen=True)
class Market:
    spot: np.ndarray
    rate: TermStructure
    yields: list[TermStructure]
    volatilities: list[TermStructure]  # where volatility is random, today's; on a surface, at the money
    correlation: np.ndarray  # [asset, asset]
    dividends: Dividends  # up to maturity
    quanto: Quanto | None
    forwards: list[ForwardCurve]  # in each asset's own currency
    surfaces: list[Surface]  # if the model has them
    warnings: list[str]

    @property
    def knots(self) -> np.ndarray:
        """Return the times at which a forward rate or a forward volatility steps."""
        curves = [*self.rate_curves, *([] if self.surfaces else self.volatilities)]
        return np.concatenate([np.zeros(0), *(curve.knots for curve in curves if not curve.is_flat)])

    @property
    def rate_curves(self) -> list[TermStructure]:
        return [self.rate, *self.yields, *(self.quanto.rates if self.quanto else [])]

    @property
    def first_surface_time(self) -> float:
        """Return the time until which every surface keeps the shape that it has today.

        An implied surface changes at an expiry.
        """
        surfaces = self.surfaces
        changing = [
            each.times for each in surfaces if isinstance(each, ImpliedSurface) or each.times.size > 1
        ]
        return min((times[times > 0].min(initial=np.inf) for times in changing), default=np.inf)

    def average(self, maturity: float) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the flat rate, yields and volatilities that match the curves at maturity.

        A yield holds all that keeps the asset's growth below the rate, but for cash dividends.
        """
        end = np.array([max(maturity, AN_INSTANT)])

        def flat(curves: list[TermStructure], power: int = 1) -> np.ndarray:
            return np.concatenate([curve.integral(end, power=power) / end for curve in curves])

        [rate], volatilities = flat([self.rate]), np.sqrt(flat(self.volatilities, power=2))
        yields = flat(self.yields) - np.log1p(-self.dividends.fractions).sum(axis=0) / end
        if self.quanto:
            yields += rate - flat(self.quanto.rates) + self.quanto.loading * volatilities
        return float(rate), yields, volatilities


@dataclass(frozen=True)
class Outlook:
    """A lognormal sketch of where the spots will be at maturity. It guides choices and prices nothing."""

    spot: np.ndarray
    forwards: np.ndarray
    deviations: np.ndarray  # of the log spots
    correlation: np.ndarray
