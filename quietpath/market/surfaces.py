"""Volatility surfaces: the market's implied quotes, and a local volatility as the simulation reads it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from quietpath.market.curves import TermStructure
from quietpath.market.forwards import ForwardCurve

# A quote further out is of an option that is worth under a millionth of an at-the-money one.
MOST_QUOTED_DEVIATIONS = 4.5
SHORTEST_EXPIRY = 1e-6  # years: half a minute
_LEAST_FORWARD_VARIANCE = 0.1  # of the implied variance, where a guide's total variance would otherwise fall
_MOST_NAMED = 8  # dropped quotes, in a warning
_LEAST_GUIDE = 0.2  # of a slice's mean volatility, where the local one at the forward is nearly zero


class DroppedQuote(NamedTuple):
    name: str  # its field
    label: str  # its expiry and strike
    reason: str  # which continues a sentence that begins with the quote


def quote_label(written_expiry: object, strike: float, what: str = "quote") -> str:
    expiry = f"{written_expiry:.6g} years" if isinstance(written_expiry, float) else written_expiry
    return f"the {what} at {strike:.8g} for {expiry}"


def dropped_warning(dropped: Sequence[DroppedQuote]) -> list[str]:
    """Return a warning that names the first few dropped quotes, if there are any."""
    if not dropped:
        return []
    named = "; ".join(f"{each.label} ({each.name}) {each.reason}" for each in dropped[:_MOST_NAMED])
    rest = f". POST /calibrate names the other {len(dropped) - _MOST_NAMED}" if dropped[_MOST_NAMED:] else ""
    return [f"{len(dropped)} {'quotes were' if dropped[1:] else 'quote was'} dropped: {named}{rest}."]


@dataclass(frozen=True)
class ImpliedSurface:
    """Black volatilities on the forward. The first two fields are by expiry, and the next five by quote."""

    expiries: np.ndarray
    written_expiries: list[object]
    expiry_of: np.ndarray  # indices into `expiries`, in order; within one, strikes increase
    strikes: np.ndarray
    volatilities: np.ndarray
    spreads: np.ndarray  # in volatility, or 0 where none is known
    names: list[str]  # the quotes' fields
    left_out: int = 0  # quotes that were too far from the money to say anything
    dropped: tuple[DroppedQuote, ...] = ()  # those that were empty or stale
    arbitrageable: frozenset[str] = frozenset()  # the names of those that take part in an arbitrage

    def label(self, quote: int) -> str:
        return quote_label(self.written_expiries[self.expiry_of[quote]], self.strikes[quote])

    @property
    def times(self) -> np.ndarray:
        return self.expiries

    def log_moneyness(self, forward: ForwardCurve) -> np.ndarray:
        return np.log(self.strikes / forward.at(self.expiries)[self.expiry_of])

    def are_near(self, forward: ForwardCurve) -> np.ndarray:
        """Return which quotes have not expired, and are near enough to their forwards to have a price."""
        lives = self.expiries[self.expiry_of] - forward.elapsed
        reach = MOST_QUOTED_DEVIATIONS * self.volatilities * np.sqrt(np.maximum(lives, 0.0))
        return (lives >= SHORTEST_EXPIRY) & (np.abs(self.log_moneyness(forward)) <= reach)

    def only(self, kept: np.ndarray) -> "ImpliedSurface":
        """Return the surface of the quotes that are marked as kept. The others count as too far out."""
        rows, expiry_of = np.unique(self.expiry_of[kept], return_inverse=True)
        return ImpliedSurface(
            expiries=self.expiries[rows],
            written_expiries=[self.written_expiries[row] for row in rows],
            expiry_of=expiry_of,
            strikes=self.strikes[kept],
            volatilities=self.volatilities[kept],
            spreads=self.spreads[kept],
            names=[self.names[quote] for quote in np.flatnonzero(kept)],
            left_out=self.left_out + int(np.sum(~kept)),
            dropped=self.dropped,
        )

    def dropping(self, reasons: dict[int, str]) -> "ImpliedSurface":
        """Return the surface without these quotes, noting why each was dropped."""
        if not reasons:
            return self
        dropped = [DroppedQuote(self.names[each], self.label(each), why) for each, why in reasons.items()]
        rest = self.only(~np.isin(np.arange(self.strikes.size), list(reasons)))
        return replace(rest, left_out=self.left_out, dropped=(*self.dropped, *dropped))

    def at_the_money(self, forward: ForwardCurve) -> np.ndarray:
        """Return the implied volatility at the forward, for each expiry."""
        moneyness = self.log_moneyness(forward)
        smiles = (self.expiry_of == expiry for expiry in range(self.expiries.size))
        return np.array([np.interp(0, moneyness[own], self.volatilities[own]) for own in smiles])

    def guide(self, forward: ForwardCurve) -> TermStructure:
        """Return the at-the-money volatility curve.

        It sizes time steps and bumps, and serves the Black-Scholes proxy.
        """
        total = rising_variance(self.expiries, self.at_the_money(forward))
        return TermStructure(self.expiries, np.sqrt(total / self.expiries))


def rising_variance(expiries: np.ndarray, volatilities: np.ndarray) -> np.ndarray:
    least = _LEAST_FORWARD_VARIANCE * volatilities**2 * np.diff(expiries, prepend=0.0)
    return np.cumsum(np.maximum(np.diff(volatilities**2 * expiries, prepend=0.0), least))


@dataclass(frozen=True)
class Pieces:
    """Stretches of time, each within one step, between two slices, and at one level."""

    step: np.ndarray
    earlier: np.ndarray
    later: np.ndarray
    level: np.ndarray
    weights: np.ndarray  # [3, piece]: of earlier^2, of 2 x earlier x later, and of later^2, in its variance


@dataclass(frozen=True)
class LocalSurface:
    """sigma(t, p) = level(t) x slices(t, p).

    The slices are linear in p between their nodes and in t between their times, and flat outside both.
    p is the spot; or for a fitted surface the log of the spot over its forward. The level is constant between
    its own times, and is 1 unless the surface was fitted.
    """

    times: np.ndarray  # [slice]
    nodes: list[np.ndarray]
    values: list[np.ndarray]
    level_times: np.ndarray = field(default_factory=lambda: np.zeros(0))
    levels: np.ndarray = field(default_factory=lambda: np.ones(1))  # before, between and after those times

    def pieces(self, edges: np.ndarray) -> Pieces:
        """Return the pieces that integrate the variance exactly over the steps between `edges`.

        They are exact whichever of the surface's times fall within the steps.
        """
        inner = np.concatenate([self.times, self.level_times])
        cuts = np.union1d(edges, inner[(inner > edges[0]) & (inner < edges[-1])])
        middles = (cuts[1:] + cuts[:-1]) / 2
        step = np.minimum(np.searchsorted(edges, cuts[:-1], "right") - 1, edges.size - 2)
        level = np.searchsorted(self.level_times, middles)
        size = np.diff(cuts) * self.levels[level] ** 2

        place = np.interp(cuts, self.times, np.arange(self.times.size))  # in slices
        earlier = np.clip(np.searchsorted(self.times, middles) - 1, 0, max(self.times.size - 2, 0))
        start, end = place[:-1] - earlier, place[1:] - earlier  # the later slice's share
        share, square = (start + end) / 2, (start**2 + start * end + end**2) / 3
        forms = size * np.array([1 - 2 * share + square, share - square, square])
        return Pieces(step, earlier, np.minimum(earlier + 1, self.times.size - 1), level, forms)

    def at(self, index: int, points: np.ndarray) -> np.ndarray:
        """Return one slice at some points."""
        return np.interp(points, self.nodes[index], self.values[index])

    def variance_along(self, edges: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return sigma^2 integrated over each step, at one point in each. It needs no compiled code."""
        pieces = self.pieces(edges)
        slices = np.array([self.at(index, points) for index in range(self.times.size)])
        u, v = slices[pieces.earlier, pieces.step], slices[pieces.later, pieces.step]
        return np.bincount(
            pieces.step, np.sum(pieces.weights * [u * u, 2 * u * v, v * v], axis=0), points.size
        )

    def guide(self, forward: ForwardCurve) -> TermStructure:
        """Return the Black volatilities of a path that follows the forward.

        The surface must be a function of the spot, not of log moneyness.
        """
        edges = np.union1d(0.0, self.times[self.times > 0])
        edges = np.append(edges, 2 * edges[-1] + 1e-3) if edges.size > 1 else np.array([0.0, 1.0])
        along = self.variance_along(edges, forward.at((edges[1:] + edges[:-1]) / 2))
        least = (_LEAST_GUIDE * np.mean([values.mean() for values in self.values])) ** 2 * np.diff(edges)
        return TermStructure(edges[1:], np.sqrt(np.cumsum(np.maximum(along, least)) / edges[1:]))


Surface = ImpliedSurface | LocalSurface
