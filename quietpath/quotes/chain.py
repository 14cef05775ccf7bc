"""From a chain of option prices to forwards and implied volatilities.

The volatility s at a strike is the one that gives the middle price of its out-of-the-money option. Unless the
forward F is given, it is the one at which the in-the-money options near the money have their prices too, at
those same volatilities. With P the price and m the middle price, F minimises

    the sum over the strikes of  (P_in(F, s(F)) - m_in)^2 / (spread_in^2 + spread_out^2)

For European options that is put-call parity. For Americans it allows for the premiums of both. Newton's steps
solve it, and the same linear step says how the solution follows any small move of its inputs.
"""

from dataclasses import astuple, dataclass, replace
from functools import cached_property

import numpy as np

from quietpath.market.forwards import ForwardCurve
from quietpath.quotes.options import Options

_MOST_STEPS, _CLOSE_ENOUGH = 8, 1e-7  # of Newton's; in the log of a forward, and in a volatility
_BUMP = 1e-5  # relative, for the prices' slopes
_PARITY_STRIKES = 12  # nearest the money. Further out, the in-the-money option seldom trades
_LEAST_SPREAD = 1e-5  # of the spot: what stands for the spread of a quote that has none
_SCATTERS = 5.0  # median distances of the strikes' own forwards from theirs, beyond which one is stale
_PARITY_SLACK = 0.001  # of the spot: what a quote may be off, beyond both spreads, and not be called stale
_WIDEST_SPREAD = 1.0  # of a quote's volatility. Its bid is then about nothing, or what exercise pays
_LEAST_SLOPE = 0.2  # of a pair's miss in the forward, which is 1 for Europeans. With less, it says little


@dataclass(frozen=True)
class Prices:
    """The usable quotes of a chain, in order of expiry, then strike, with a put before its call."""

    options: Options
    middles: np.ndarray
    spreads: np.ndarray

    @cached_property
    def twins(self) -> np.ndarray:
        """Return the other option at each one's expiry and strike, or -1 if there is none."""
        options, twins = self.options, np.full(self.middles.size, -1)
        puts = np.flatnonzero((np.diff(options.expiry_of) == 0) & (np.diff(options.strikes) == 0))
        twins[puts], twins[puts + 1] = puts + 1, puts
        return twins

    @cached_property
    def pair_spreads(self) -> np.ndarray:
        """Return the sum of each option's spread and its twin's."""
        return self.spreads + self.spreads[self.twins] + _LEAST_SPREAD * self.options.curve.spot


@dataclass(frozen=True)
class Slopes:
    """Some options' prices, and their slopes in the forward and in the volatility."""

    prices: np.ndarray
    in_forward: np.ndarray
    vega: np.ndarray

    @classmethod
    def of(cls, options: Options, forwards: np.ndarray, volatilities: np.ndarray) -> "Slopes":
        prices = options.prices(forwards, volatilities)
        with_forwards_up = options.prices(forwards * (1 + _BUMP), volatilities)
        with_volatilities_up = options.prices(forwards, volatilities * (1 + _BUMP))
        in_forward = (with_forwards_up - prices) / (_BUMP * forwards[options.expiry_of])
        return cls(prices, in_forward, (with_volatilities_up - prices) / (_BUMP * volatilities))


@dataclass(frozen=True)
class Parity:
    """The forwards that some pairs of quotes give, and how each follows the middle prices of those."""

    forwards: np.ndarray  # by expiry; NaN where there is no pair
    quotes: np.ndarray  # the pairs' places among the prices
    volatilities: np.ndarray  # at their strikes
    slopes: np.ndarray  # of the forward, in each one's price


@dataclass(frozen=True)
class Chain:
    """A chain, solved. Its `used` quotes are those that give the volatilities, one at each strike."""

    prices: Prices
    forwards: np.ndarray  # by expiry
    parity: Parity | None  # unless the forwards were given
    used: np.ndarray
    volatilities: np.ndarray
    slopes: Slopes  # of the used quotes
    reasons: dict[int, str]  # why some of the other quotes were dropped

    @property
    def volatility_spreads(self) -> np.ndarray:
        return self.prices.spreads[self.used] / self.slopes.vega

    @property
    def volatility_slopes(self) -> np.ndarray:
        """Return each volatility's slope in its forward, while its price stays put."""
        return -self.slopes.in_forward / self.slopes.vega

    def moved(self, curve: ForwardCurve) -> "Chain":
        """Return the chain after a small move of its curve, by one linear step on the same quotes."""
        options, forwards = replace(self.prices.options, curve=curve), self.forwards
        if parity := self.parity:
            rises = options.only(parity.quotes).prices(forwards, parity.volatilities) - self._pair_prices
            expiry_of = options.expiry_of[parity.quotes]
            forwards = forwards - np.bincount(expiry_of, parity.slopes * rises, forwards.size)
        else:
            forwards = curve.at(options.expiries)
        rises = options.only(self.used).prices(forwards, self.volatilities) - self.slopes.prices
        return replace(self, forwards=forwards, volatilities=self.volatilities - rises / self.slopes.vega)

    @cached_property
    def _pair_prices(self) -> np.ndarray:
        assert self.parity
        return self.prices.options.only(self.parity.quotes).prices(self.forwards, self.parity.volatilities)


def solved_chain(prices: Prices, parity: Parity | None) -> Chain:
    """Return the chain's volatilities, on the forwards of put-call parity or else on those of its curve."""
    options = prices.options
    forwards = parity.forwards if parity else options.curve.at(options.expiries)
    has_no_forward = np.isnan(forwards)[options.expiry_of]
    reasons = dict.fromkeys(
        np.flatnonzero(has_no_forward).tolist(),
        "has no forward, since no strike of its expiry has a call and a put",
    )
    forwards = np.where(np.isnan(forwards), options.curve.at(options.expiries), forwards)

    candidates = np.flatnonzero(~has_no_forward & _give_volatilities(prices, forwards))
    volatilities = _implied(options.only(candidates), forwards, prices.middles[candidates])
    is_found = ~np.isnan(volatilities)
    reasons |= dict.fromkeys(candidates[~is_found].tolist(), "has a price that no volatility gives")
    used, volatilities = candidates[is_found], volatilities[is_found]
    slopes = Slopes.of(options.only(used), forwards, volatilities)
    is_telling = prices.spreads[used] < _WIDEST_SPREAD * volatilities * slopes.vega
    reasons |= dict.fromkeys(used[~is_telling].tolist(), "is too wide to say what its volatility is")
    used, volatilities = used[is_telling], volatilities[is_telling]
    slopes = Slopes(*(each[is_telling] for each in astuple(slopes)))

    has_a_twin = prices.twins[used] >= 0
    twins = prices.twins[used[has_a_twin]]
    misses = prices.middles[twins] - options.only(twins).prices(forwards, volatilities[has_a_twin])
    is_stale = np.abs(misses) > prices.pair_spreads[twins] / 2 + _PARITY_SLACK * options.curve.spot
    for twin, miss in zip(twins[is_stale].tolist(), misses[is_stale], strict=True):
        reasons[twin] = f"is stale: it is {miss:+.4g} from what put-call parity gives"
    return Chain(prices, forwards, parity, used, volatilities, slopes, reasons)


def _give_volatilities(prices: Prices, forwards: np.ndarray) -> np.ndarray:
    """Return which quotes the volatilities are to come from: as a rule, those out of the money.

    One in the money with no twin seldom trades, and is often stale. Such quotes serve only where they are
    most of their wing, as in a chain of calls alone.
    """
    options = prices.options
    is_out = _are_out_of_the_money(options, forwards)
    is_alone = ~is_out & (prices.twins < 0)
    wings = 2 * options.expiry_of + (options.strikes >= forwards[options.expiry_of])
    are_most = np.bincount(wings, is_alone) > np.bincount(wings, is_out)
    return is_out | (is_alone & are_most[wings])


def _are_out_of_the_money(options: Options, forwards: np.ndarray) -> np.ndarray:
    """Return which options are out of the money. At the forward itself, the call is."""
    return (options.strikes >= forwards[options.expiry_of]) == (options.signs > 0)


def _implied(options: Options, forwards: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """Return the volatility that gives each price, or NaN where none does.

    An American's is the fixed point of taking its premium off its price. That is found by secant steps, for
    the options that have not yet settled.
    """
    volatilities = options.european_volatilities(forwards, prices)
    unsettled = np.flatnonzero(~np.isnan(volatilities) & options.is_american)
    tried, gaps = np.full((2, prices.size), np.nan)
    for _ in range(_MOST_STEPS):
        if not unsettled.size:
            break
        own, trial = options.only(unsettled), volatilities[unsettled]
        gap = own.european_volatilities(forwards, prices[unsettled] - own.premiums(forwards, trial)) - trial
        slope = (gap - gaps[unsettled]) / (trial - tried[unsettled])
        step = gap / np.where(slope < 0, -slope, 1.0)
        tried[unsettled], gaps[unsettled] = trial, gap
        volatilities[unsettled] = np.where(trial + step > 0, trial + step, np.nan)
        unsettled = unsettled[(np.abs(step) > _CLOSE_ENOUGH) & (trial + step > 0)]
    volatilities[unsettled] = np.nan  # as at a price for which exercise at once is about as good as waiting
    return volatilities


def parity_forwards(prices: Prices) -> Parity:
    """Return the forwards at which the calls and the puts near the money agree."""
    options, twins = prices.options, prices.twins
    puts, forwards = _pairs_near_the_money(prices)
    is_out = _are_out_of_the_money(options, forwards)[puts]
    outs, ins = np.where(is_out, puts, twins[puts]), np.where(is_out, twins[puts], puts)
    known = np.where(np.isnan(forwards), options.curve.at(options.expiries), forwards)

    for steps_left in reversed(range(_MOST_STEPS)):
        volatilities = _implied(options.only(outs), known, prices.middles[outs])
        outs, ins, volatilities = (each[~np.isnan(volatilities)] for each in (outs, ins, volatilities))
        out, within = (Slopes.of(options.only(each), known, volatilities) for each in (outs, ins))
        vega_ratio = within.vega / np.maximum(out.vega, 1e-100)
        miss_slopes = within.in_forward - vega_ratio * out.in_forward
        misses = prices.middles[ins] - within.prices

        expiry_of, spreads = options.expiry_of[ins], prices.pair_spreads[ins]
        gains = _least_squares_gains(expiry_of, misses, miss_slopes, spreads, known.size)
        moves = np.bincount(expiry_of, gains * misses, known.size)
        if not steps_left or np.abs(moves / known).max() < _CLOSE_ENOUGH:
            break
        known = known * np.exp(np.clip(moves / known, -1, 1))
    return Parity(
        forwards=np.where(np.bincount(expiry_of, gains != 0, known.size) > 0, known, np.nan),
        quotes=np.append(ins, outs),
        volatilities=np.tile(volatilities, 2),
        slopes=np.append(gains, -gains * vega_ratio),
    )


def _pairs_near_the_money(prices: Prices) -> tuple[np.ndarray, np.ndarray]:
    """Return the puts of the pairs nearest the money, and each expiry's rough forward or NaN."""
    options = prices.options
    puts = np.flatnonzero((prices.twins >= 0) & (options.signs < 0))
    call_less_put = prices.middles[puts + 1] - prices.middles[puts]
    own_forwards = options.strikes[puts] + call_less_put / options.discounts[puts]
    forwards, nearest = np.full(options.expiries.size, np.nan), [np.zeros(0, int)]
    for expiry in np.unique(options.expiry_of[puts]):
        own = np.flatnonzero(options.expiry_of[puts] == expiry)
        own = own[np.argsort(np.abs(call_less_put[own]), kind="stable")[:_PARITY_STRIKES]]
        if (forward := np.median(own_forwards[own])) > 0:
            forwards[expiry] = forward
            nearest.append(puts[own])
    return np.concatenate(nearest), forwards


def _least_squares_gains(
    expiry_of: np.ndarray, misses: np.ndarray, slopes: np.ndarray, spreads: np.ndarray, expiries: int
) -> np.ndarray:
    """Return how far each pair's miss moves its forward. That of a stale pair is zero.

    A pair is stale if its own forward is far from the median, both beside its spreads and beside the others.
    """
    gains = np.zeros(misses.size)
    for expiry in range(expiries):
        if not (own := np.flatnonzero((expiry_of == expiry) & (np.abs(slopes) > _LEAST_SLOPE))).size:
            continue
        own_moves = misses[own] / slopes[own]
        distances = np.abs(own_moves - np.median(own_moves))
        own = own[distances <= np.maximum(spreads[own] / 2, _SCATTERS * np.median(distances))]
        weights = slopes[own] / spreads[own] ** 2
        gains[own] = weights / (weights @ slopes[own])
    return gains
