"""The prices of quoted options at a Black volatility, and the volatility that a price implies.

An American's price is Black's plus an early-exercise premium, which is the difference of two values on one
binomial tree. The tree is that of the escrowed model, whose European price is Black's on the same forward:

    S(t) = A(t) X(t) + E(t)

X is a lognormal martingale, E is the value of the cash dividends still to come before expiry, and A grows at
the rate less a constant yield, from the rest of today's spot to the forward. The tree's last step is Black's
formula, and its error in the step is extrapolated away (Broadie and Detemple 1996). An ex-date between two
steps is shared between them, each taking the more the nearer it is.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtr

from quietpath.market.forwards import ForwardCurve
from quietpath.pauses import pause_point

_STEPS = 40  # of the finer tree. A premium is then good to about a hundredth of itself
_LEAST_LOG_DEVIATION, _MOST_LOG_DEVIATION, _BISECTIONS = -12.0, 2.5, 46  # to twelve digits


def black(forward: np.ndarray, strike: np.ndarray, deviation: np.ndarray, sign: np.ndarray) -> np.ndarray:
    """Return Black's undiscounted price. A `sign` of 1 is a call, and of -1 a put."""
    d1 = np.log(forward / strike) / deviation + deviation / 2
    return sign * (forward * ndtr(sign * d1) - strike * ndtr(sign * (d1 - deviation)))


def _if_positive(gains: np.ndarray) -> np.ndarray:
    """Return the positive part of the gains at a tree's nodes, averaged over the spots nearest each node.

    The gain from exercise before a dividend crosses zero at an angle. At the nodes alone, the premium would
    swing with where that falls between them.
    """
    if len(gains) == 1:
        return np.maximum(gains, 0.0)
    widths = np.abs(np.gradient(gains, axis=0))
    is_crossing = np.abs(gains) < widths / 2
    averages = (gains + widths / 2) ** 2 / (2 * np.where(is_crossing, widths, 1.0))
    return np.where(is_crossing, averages, np.maximum(gains, 0.0))


@dataclass(frozen=True)
class Options:
    """Some options on one asset. Its forward at each expiry is given apart, so `curve` needs no yield."""

    curve: ForwardCurve
    is_american: bool
    expiries: np.ndarray
    expiry_of: np.ndarray  # [option], as are the rest
    strikes: np.ndarray
    signs: np.ndarray

    def only(self, options: np.ndarray) -> Self:
        own = {name: getattr(self, name)[options] for name in ("expiry_of", "strikes", "signs")}
        return replace(self, **own)

    @property
    def discounts(self) -> np.ndarray:
        return np.exp(-self.curve.rate.integral(self.expiries))[self.expiry_of]

    @property
    def root_times(self) -> np.ndarray:
        return np.sqrt(self.expiries)[self.expiry_of]

    def prices(self, forwards: np.ndarray, volatilities: np.ndarray) -> np.ndarray:
        """Return each option's price, given the forward at each expiry."""
        deviations = volatilities * self.root_times
        european = self.discounts * black(forwards[self.expiry_of], self.strikes, deviations, self.signs)
        return european + self.premiums(forwards, volatilities)

    def european_volatilities(self, forwards: np.ndarray, prices: np.ndarray) -> np.ndarray:
        """Return the volatility at which a European option has each price, or NaN where none does.

        It is found by bisection on the out-of-the-money option's price, which loses no digits.
        """
        forward, strikes = forwards[self.expiry_of], self.strikes
        time_values = prices / self.discounts - np.maximum(self.signs * (forward - strikes), 0.0)
        signs = np.where(strikes > forward, 1.0, -1.0)
        low, high = np.full(prices.size, _LEAST_LOG_DEVIATION), np.full(prices.size, _MOST_LOG_DEVIATION)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_above = black(forward, strikes, np.exp(middle), signs) > time_values
            low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
        is_found = (time_values > 0) & (low > _LEAST_LOG_DEVIATION) & (high < _MOST_LOG_DEVIATION)
        return np.where(is_found, np.exp((low + high) / 2) / self.root_times, np.nan)

    def premiums(self, forwards: np.ndarray, volatilities: np.ndarray) -> np.ndarray:
        """Return what the right to exercise early adds to each option's price."""
        if not self.is_american:
            return np.zeros(self.strikes.size)
        fine, coarse = (self._tree_premiums(forwards, volatilities, steps) for steps in (_STEPS, _STEPS // 2))
        return np.maximum(2 * fine - coarse, 0.0)

    def _tree_premiums(self, forwards: np.ndarray, volatilities: np.ndarray, steps: int) -> np.ndarray:
        """Return the premiums on a tree whose arrays are [node, option]."""
        pause_point()
        risky, escrowed, discounts = (each[:, self.expiry_of] for each in self._by_step(forwards, steps))
        lateness = self._lateness(steps)[:, self.expiry_of]
        deviation = volatilities * self.root_times / np.sqrt(steps)
        up, down = 1 + np.tanh(deviation), 1 - np.tanh(deviation)  # equally likely, with a mean of 1

        ups = np.arange(steps)[:, None]
        martingale = up**ups * down ** (steps - 1 - ups)
        european = black(risky[-1] * martingale, self.strikes, deviation, self.signs) * discounts[-1]
        american = european
        for step in reversed(range(steps)):
            spots = risky[step] * martingale + escrowed[step]
            gains = discounts[step] * self.signs * (spots - self.strikes) - american
            is_last_chance = lateness[step + 1] > 0
            if is_last_chance.any():
                american = american + np.where(is_last_chance, _if_positive(gains), np.maximum(gains, 0.0))
            else:
                american = american + np.maximum(gains, 0.0)
            if lateness[step].any():
                with_the_dividend = discounts[step - 1] * (risky[step - 1] * martingale + escrowed[step - 1])
                exercised = self.signs * (with_the_dividend - discounts[step] * self.strikes)
                american = american + lateness[step] * _if_positive(exercised - american)
            if step:
                martingale = martingale[:-1] / down
                american, european = ((each[:-1] + each[1:]) / 2 for each in (american, european))
        return (american - european)[0]

    def _lateness(self, steps: int) -> np.ndarray:
        """Return how far through the step that ends at each time its last ex-date is, [time, expiry]."""
        dividends, asset = self.curve.dividends, self.curve.asset
        is_paid = (dividends.amounts[:, asset] > 0) | (dividends.fractions[:, asset] > 0)
        ex_dates = np.append(-np.inf, dividends.times[is_paid])
        times = np.linspace(0, 1, steps + 1)[:, None] * self.expiries
        latest = ex_dates[np.searchsorted(ex_dates, times, "right") - 1]
        return np.maximum(1 - (times - latest) * steps / self.expiries, 0.0)

    def _by_step(self, forwards: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return A, E and today's discount factor at each time of each expiry's tree, [time, expiry]."""
        curve, shares = self.curve, np.linspace(0, 1, steps + 1)[:, None]
        times = shares * self.expiries
        growth = curve.at(times) / curve.share_left(times)  # of the spot, if it paid no cash
        risky_share = curve.share_left(self.expiries)
        risky = growth * risky_share
        escrowed = growth * (curve.share_left(times) - risky_share)
        return risky * (forwards / risky[-1]) ** shares, escrowed, np.exp(-curve.rate.integral(times))
