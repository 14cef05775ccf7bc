"""A surface of option prices as implied quotes: which of them are usable, and how they are laid out."""

import functools
import hashlib
import pickle
from dataclasses import dataclass, field, replace

import numpy as np

from quietpath.api.dates import Calendar
from quietpath.api.errors import InvalidRequestError
from quietpath.api.limits import LIMITS
from quietpath.api.models.quoted_surfaces import PriceSurface
from quietpath.api.models.surface import VolatilitySurface
from quietpath.market.forwards import ForwardCurve
from quietpath.market.surfaces import SHORTEST_EXPIRY, DroppedQuote, quote_label
from quietpath.quotes.chain import Chain, Prices, parity_forwards, solved_chain
from quietpath.quotes.options import Options

_MOST_KEPT = 64  # solved chains, at some 100 kB each
# In logs: how far the first parity forward may be from what the rest of the market gives, and more a year.
_MOST_GAP, _MOST_YIELD = 0.1, 0.5


@dataclass(frozen=True)
class QuotedChain:
    """A surface's chain, solved, with the way back to its quotes as they were written."""

    surface: PriceSurface
    field: str
    years: np.ndarray  # to each written quote's expiry
    places: np.ndarray  # among the written quotes, of each of the chain's prices
    chain: Chain
    reasons: dict[int, str]  # why each dropped quote was, by its written place

    def moved(self, curve: ForwardCurve) -> "QuotedChain":
        return replace(self, chain=self.chain.moved(curve))

    @property
    def dropped(self) -> list[DroppedQuote]:
        """Return the dropped quotes. Those that are only empty come last, since every chain has some."""
        in_order = sorted(self.reasons.items(), key=lambda each: (each[1].startswith("is empty"), each[0]))
        return [_dropped(self.surface, self.field, *each) for each in in_order]

    @property
    def quoted_expiries(self) -> np.ndarray:
        """Return the places of the chain's expiries that have a volatility."""
        return np.unique(self.chain.prices.options.expiry_of[self.chain.used])

    def as_implied(self) -> VolatilitySurface:
        """Return the implied surface, whose quotes are the chain's `used` ones in their order."""
        chain, options = self.chain, self.chain.prices.options
        firsts = np.flatnonzero(np.diff(options.expiry_of[chain.used], prepend=-1))

        def by_expiry(numbers: np.ndarray) -> list[list[float]]:
            return [row.tolist() for row in np.split(numbers, firsts[1:])]

        spreads = chain.volatility_spreads
        return VolatilitySurface.model_construct(
            times=[self.surface.quotes[place].expiry for place in self.places[chain.used[firsts]]],
            strikes=by_expiry(options.strikes[chain.used]),
            volatilities=by_expiry(chain.volatilities),
            spreads=by_expiry(spreads) if spreads.any() else [],
        )


def _dropped(surface: PriceSurface, field: str, place: int, reason: str) -> DroppedQuote:
    quote = surface.quotes[place]
    return DroppedQuote(
        f"{field}.quotes.{place}", quote_label(quote.expiry, quote.strike, quote.option), reason
    )


def quoted_chain(
    surface: PriceSurface,
    curve: ForwardCurve,
    has_forwards: bool,
    calendar: Calendar,
    field: str,
    stale: dict[float, str],
) -> QuotedChain:
    """Return the surface's chain. Unless the curve `has_forwards`, they come from put-call parity.

    The `stale` expiries are left out, each for the reason given.
    """
    years, places, prices, reasons = usable_prices(surface, curve, calendar, field, stale)
    chain = _solved(_Question.of(prices, has_forwards))
    if chain.parity and np.isnan(chain.parity.forwards).all():
        message = (
            "have no call and put at one strike from which to find a forward; give dividend_yield or forwards"
        )
        raise InvalidRequestError.at(f"{field}.quotes", message)
    reasons |= {int(places[each]): reason for each, reason in chain.reasons.items()}
    if not chain.used.size:
        raise _nothing_left(surface, field, reasons)
    quoted = QuotedChain(surface, field, years, places, chain, reasons)
    _check_whole(quoted, curve)
    return quoted


def usable_prices(
    surface: PriceSurface, curve: ForwardCurve, calendar: Calendar, field: str, stale: dict[float, str]
) -> tuple[np.ndarray, np.ndarray, Prices, dict[int, str]]:
    """Return the years to each expiry, the usable quotes' places and prices, and the others' faults."""
    quotes, known = surface.quotes, dict[object, float]()
    for place, quote in enumerate(quotes):
        if quote.expiry not in known:
            known[quote.expiry] = calendar.event_time(quote.expiry, f"{field}.quotes.{place}.expiry")
    years, strikes = np.array([(known[each.expiry], each.strike) for each in quotes]).T
    signs = np.array([1.0 if each.option == "call" else -1.0 for each in quotes])
    sides = [(each.bid, each.ask) if each.price is None else (each.price, each.price) for each in quotes]
    bids, asks = np.nan_to_num(np.array(sides, float)).T

    faults = {  # of which the last that holds is told
        **{
            reason: np.isin(years, [each for each in stale if stale[each] == reason])
            for reason in stale.values()
        },
        "is crossed: its bid is above its ask": bids > asks,
        "is empty: it has no bid": bids == 0,
        "is empty: it has no ask": (asks == 0) & (bids > 0),
        "has expired": years < SHORTEST_EXPIRY,
    }
    reasons = {place: reason for reason, holds in faults.items() for place in np.flatnonzero(holds).tolist()}
    places = np.setdiff1d(np.arange(years.size), list(reasons))
    if not places.size:
        raise _nothing_left(surface, field, reasons)

    places = places[np.lexsort([each[places] for each in (asks - bids, signs, strikes, years)])]
    is_repeat = np.append(False, ~np.diff(np.array([years, strikes, signs])[:, places]).any(axis=0))
    reasons |= dict.fromkeys(places[is_repeat].tolist(), "repeats a quote that is at least as tight")
    places = places[~is_repeat]

    expiries, expiry_of = np.unique(years[places], return_inverse=True)
    options = Options(
        curve, surface.exercise == "american", expiries, expiry_of, strikes[places], signs[places]
    )
    return years, places, Prices(options, (bids + asks)[places] / 2, (asks - bids)[places]), reasons


def _nothing_left(surface: PriceSurface, field: str, reasons: dict[int, str]) -> InvalidRequestError:
    first = _dropped(surface, field, *min(reasons.items()))
    return InvalidRequestError.at(f"{field}.quotes", f"has no usable quote; {first.label} {first.reason}")


def _check_whole(quoted: QuotedChain, curve: ForwardCurve) -> None:
    """Refuse a chain that is too large, or that is at odds with the rest of its market."""
    chain, options, field = quoted.chain, quoted.chain.prices.options, f"{quoted.field}.quotes"
    counts = np.bincount(options.expiry_of[chain.used])
    if np.count_nonzero(counts) > LIMITS.surface_times or counts.max() > LIMITS.surface_strikes:
        most = f"{LIMITS.surface_times} expiries, and {LIMITS.surface_strikes} strikes at each"
        raise InvalidRequestError.at(field, f"are too many; the limit is {most}")
    first = quoted.quoted_expiries[0]
    forward, [expected] = chain.forwards[first], curve.at(options.expiries[[first]])
    if abs(np.log(forward / expected)) > _MOST_GAP + _MOST_YIELD * options.expiries[first]:
        message = f"imply a first forward of {forward:.6g}, which is too far from the spot of {curve.spot:g}"
        raise InvalidRequestError.at(field, f"{message}; give prices for one unit, in its currency")


@dataclass(frozen=True)
class _Question:
    """A chain to solve, which is told from others by a digest of its numbers."""

    digest: bytes
    has_forwards: bool
    prices: Prices = field(compare=False)

    @classmethod
    def of(cls, prices: Prices, has_forwards: bool) -> "_Question":
        return cls(hashlib.sha256(pickle.dumps(prices)).digest(), has_forwards, prices)


@functools.lru_cache(_MOST_KEPT)
def _solved(question: _Question) -> Chain:
    """Return the solved chain. It is kept, since the trades on a market all need the same."""
    prices = question.prices
    return solved_chain(prices, None if question.has_forwards else parity_forwards(prices))
