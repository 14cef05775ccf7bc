"""From FX smiles by delta to volatilities by strike. The conventions are those of Clark (2011), chapter 3.

With k = log(strike / forward), a deviation s, a sign w for a call or a put, and d1,2 = -k / s +- s / 2:

    delta = w D N(w d1),        or with the premium        w D exp(k) N(w d2)

D is the foreign discount factor for a spot delta, and 1 for a forward delta. ATM is the delta-neutral
straddle, at k = s^2 / 2, or with the premium at -s^2 / 2. A smile's own quotes are

    the call's volatility = ATM + butterfly + risk reversal / 2;        the put's, the same less that half

A broker's butterfly is not the smile's. Its strangle has both strikes and its price at the one volatility
ATM + butterfly, and the smile's own butterfly is the one at which it gives that strangle the same price.
For that, the smile's log volatility is a natural cubic spline in k, which is straight beyond its nodes. A
strangle's strike that lies apart from the nodes becomes a node too, or a surface that was fitted to the
others would give it another price.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize
from scipy.interpolate import CubicSpline
from scipy.special import log_ndtr, ndtri

from quietpath.quotes.options import black

_NEWTON_STEPS = 30  # from a strike that ignores the premium; it takes many only near the greatest delta
_APART = 0.05  # deviations from a node. Nearer, two ways to interpolate differ by under 0.0001
_ROUNDING = 1e-13  # in the log of a delta, and of a butterfly. A difference of two solutions needs the digits
_CLOSE_ENOUGH = 1e-9  # of a strangle's price
_ROOT_TWO_PI = (2 * np.pi) ** 0.5
_SIGNS = np.array([[-1.0], [1.0]])  # the puts and the calls


class NoSmileError(Exception):
    """The quotes of one expiry describe no smile. Its message continues a sentence about them."""


@dataclass(frozen=True)
class FxSmile:
    """One expiry's quotes. Each array has an entry for each delta, from the nearest the money."""

    years: float
    delta_discount: float  # D
    is_premium_adjusted: bool
    atm: float
    deltas: np.ndarray
    risk_reversals: np.ndarray
    butterflies: np.ndarray

    def nodes(self, are_brokers: bool, count: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the smile's log strikes, in order, and its volatilities there.

        A `count` of them is given for a smile that is to be compared, node by node, with another.
        """
        if not (are_brokers and self.deltas.size):
            return self._nodes_of(self.butterflies)
        strangle_volatilities = self._positive(np.tile(self.atm + self.butterflies, (2, 1)))
        log_strikes = self._log_strikes(strangle_volatilities)
        market_prices = self._strangles(log_strikes, strangle_volatilities)

        def misses(butterflies: np.ndarray) -> np.ndarray:
            on_the_smile = self._between(*self._nodes_of(butterflies), log_strikes)
            return self._strangles(log_strikes, on_the_smile) / market_prices - 1

        solution = optimize.root(misses, self.butterflies, tol=_ROUNDING)
        if not np.abs(solution.fun).max() < _CLOSE_ENOUGH:
            raise NoSmileError("have a strangle whose price no smile with their risk reversal gives")
        nodes, volatilities = self._nodes_of(solution.x)

        gaps = np.abs(log_strikes.reshape(-1, 1) - nodes).min(axis=1) / (self.atm * self.years**0.5)
        added = np.sum(gaps > _APART) if count is None else count - nodes.size
        apart = log_strikes.ravel()[np.argsort(-gaps)[:added]]
        order = np.argsort(np.append(nodes, apart))
        on_the_smile = self._between(nodes, volatilities, apart)
        return np.append(nodes, apart)[order], np.append(volatilities, on_the_smile)[order]

    def _nodes_of(self, butterflies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        volatilities = self._positive(self.atm + butterflies + _SIGNS * self.risk_reversals / 2)
        (put_strikes, call_strikes), (puts, calls) = self._log_strikes(volatilities), volatilities
        straddle = self.atm**2 * self.years / 2 * (-1 if self.is_premium_adjusted else 1)
        log_strikes = np.concatenate([put_strikes[::-1], [straddle], call_strikes])
        if np.any(np.diff(log_strikes) <= 0):
            raise NoSmileError("put their strikes out of order")
        return log_strikes, np.concatenate([puts[::-1], [self.atm], calls])

    @staticmethod
    def _positive(volatilities: np.ndarray) -> np.ndarray:
        if volatilities.size and volatilities.min() <= 0:
            raise NoSmileError(f"give a volatility of {volatilities.min():.4g}; 1% is written 0.01")
        return volatilities

    def _log_strikes(self, volatilities: np.ndarray) -> np.ndarray:
        """Return the log strikes of the puts and of the calls that have the quoted deltas, [side, delta].

        With the premium, the log of the delta is concave in k. So Newton's steps from the strike without it
        reach a call's higher root, which is the one that the market means.
        """
        deviations, wanted = volatilities * self.years**0.5, self.deltas / self.delta_discount
        if np.any(wanted >= 1):
            raise NoSmileError(
                f"are by a spot delta, which is at most {self.delta_discount:.3g} so far ahead"
            )
        k = deviations**2 / 2 - _SIGNS * deviations * ndtri(wanted)
        for _ in range(_NEWTON_STEPS if self.is_premium_adjusted else 0):
            d = _SIGNS * (-k / deviations - deviations / 2)
            excess = k + log_ndtr(d) - np.log(wanted)
            if np.all(np.abs(excess) < _ROUNDING):
                return k
            slope = 1 - _SIGNS * np.exp(-(d**2) / 2 - log_ndtr(d)) / (_ROOT_TWO_PI * deviations)
            if np.any(_SIGNS * slope >= 0):
                break
            k = k - excess / slope
        if self.is_premium_adjusted:
            raise NoSmileError("are by a delta that no call has, once its premium is included")
        return k

    @staticmethod
    def _between(nodes: np.ndarray, volatilities: np.ndarray, log_strikes: np.ndarray) -> np.ndarray:
        """Return the volatility at these log strikes, of the smile through some nodes."""
        spline = CubicSpline(nodes, np.log(volatilities), bc_type="natural")
        nearest = np.clip(log_strikes, nodes[0], nodes[-1])
        return np.exp(spline(nearest) + spline(nearest, 1) * (log_strikes - nearest))

    def _strangles(self, log_strikes: np.ndarray, volatilities: np.ndarray) -> np.ndarray:
        deviations = volatilities * self.years**0.5
        return black(np.ones(1), np.exp(log_strikes), deviations, _SIGNS).sum(axis=0)
