"""Volatility surfaces: the market's implied quotes, and a local volatility as the simulation reads it."""

from dataclasses import dataclass, field

import numpy as np

from quietpath.market.curves import TermStructure
from quietpath.market.forwards import ForwardCurve

# A quote further out is of an option that is worth under a millionth of an at-the-money one.
MOST_QUOTED_DEVIATIONS = 4.5
SHORTEST_EXPIRY = 1e-6  # years: half a minute
_LEAST_FORWARD_VARIANCE = 0.1  # of the implied variance, where a guide's total variance would otherwise fall
_LEAST_GUIDE = 0.2  # of a slice's mean volatility, where the local one at the forward is nearly zero


@dataclass(frozen=True)
class ImpliedSurface:
    """Black volatilities on the forward. Each array but the first has an entry for each quote."""

    expiries: np.ndarray
    expiry_of: np.ndarray  # indices into `expiries`, in order; within one, strikes increase
    strikes: np.ndarray
    volatilities: np.ndarray
    names: list[str]  # the quotes' fields
    left_out: int = 0  # quotes that were too far from the money to say anything
    arbitrageable: tuple[int, ...] = ()  # the quotes that take part in an arbitrage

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
        """Return the surface of the quotes that are marked as kept."""
        expiries, expiry_of = np.unique(self.expiries[self.expiry_of[kept]], return_inverse=True)
        names = [self.names[quote] for quote in np.flatnonzero(kept)]
        left_out = self.left_out + int(np.sum(~kept))
        return ImpliedSurface(
            expiries, expiry_of, self.strikes[kept], self.volatilities[kept], names, left_out
        )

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
