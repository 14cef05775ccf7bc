"""The quotes that a local volatility is fitted to, in units of their forwards, out to a contract's maturity.

Beyond the last quoted expiry L, implied volatility stays flat at a fixed standardised moneyness. With
y = log(strike / forward),

    sigma(T, y) = sigma(L, y sqrt(L / T))

So the last smile is copied to some later expiries, and the copies are fitted like any other quotes.
"""

import math
from dataclasses import astuple, dataclass
from functools import cached_property
from typing import Self

import numpy as np

from quietpath.market.forwards import ForwardCurve
from quietpath.market.surfaces import SHORTEST_EXPIRY, ImpliedSurface
from quietpath.numerics.arrays import Array, Indices, Vector

# Copies are about as far apart as a market's own long expiries, while that needs no more than so many.
_EXPIRY_RATIO, _MOST_COPIES = 1.5, 8


@dataclass(frozen=True)
class Smiles:
    """All that a fit depends on. Times are years from the day on which the forward curve starts."""

    expiries: Vector
    expiry_of: Indices
    log_strikes: Vector
    volatilities: Vector
    source: Indices  # the market's quote that each is, or is a copy of; the copies come last
    at_the_money: Vector  # by expiry
    ex_dates: Vector  # of the cash dividends
    shares_left: Vector  # of the spot, after each
    spreads: Vector  # of the quotes, in volatility

    @classmethod
    def of(cls, quotes: ImpliedSurface, forward: ForwardCurve, maturity: float) -> Self:
        later = _later_expiries(quotes.expiries[-1], maturity)
        expiries = np.append(quotes.expiries, later)
        lives = expiries - forward.elapsed

        last = quotes.expiries.size - 1
        last_smile = np.flatnonzero(quotes.expiry_of == last)
        source = np.append(np.arange(quotes.strikes.size), np.tile(last_smile, later.size))
        expiry_of = np.append(quotes.expiry_of, np.repeat(last + 1 + np.arange(later.size), last_smile.size))
        stretch = np.sqrt(lives[expiry_of] / lives[quotes.expiry_of[source]])

        dividends = forward.dividends.until(expiries[-1])
        is_to_come = (dividends.amounts[:, forward.asset] > 0) & (dividends.times > forward.elapsed)
        ex_dates = np.unique(dividends.times[is_to_come])
        return cls(
            expiries=lives,
            expiry_of=expiry_of,
            log_strikes=quotes.log_moneyness(forward)[source] * stretch,
            volatilities=quotes.volatilities[source],
            source=source,
            at_the_money=np.pad(quotes.at_the_money(forward), (0, later.size), mode="edge"),
            ex_dates=ex_dates - forward.elapsed,
            shares_left=forward.share_left(ex_dates) / forward.share_left(np.array([forward.elapsed])),
            spreads=quotes.spreads[source],
        )

    @property
    def key(self) -> list[Array]:
        """Return the arrays by which a fit is cached. Spreads are among them only if there are any."""
        *others, spreads = astuple(self)
        return [*others, spreads] if spreads.any() else others

    @property
    def quoted_expiries(self) -> int:
        """Return how many of the expiries are the market's own."""
        return int(self.expiry_of[self.source[-1]]) + 1

    @cached_property
    def root_times(self) -> Vector:
        """Return the square root of each quote's time to expiry."""
        return np.sqrt(self.expiries[self.expiry_of])

    @property
    def deviations(self) -> Vector:
        """Return the standard deviation at the money for each expiry."""
        return self.at_the_money * np.sqrt(self.expiries)

    def share_left(self, times: Vector) -> Vector:
        """Return the part of the spot that cash dividends have not taken by each time."""
        return np.append(1.0, self.shares_left)[np.searchsorted(self.ex_dates, times, "right")]


def _later_expiries(last: float, maturity: float) -> Vector:
    """Return the expiries to which the last smile is copied. The last of them is the maturity."""
    if maturity < last + SHORTEST_EXPIRY:
        return np.zeros(0)
    count = min(math.ceil(math.log(maturity / last, _EXPIRY_RATIO)), _MOST_COPIES)
    return np.geomspace(last, maturity, count + 1)[1:]
