"""The tents of bucketed vega, by which a parallel rise of a volatility is shared among some nodes.

A tent is 1 at its own node and 0 at every other. It is linear between the nodes and flat beyond the outer
ones, so the tents sum to 1 everywhere. A bucket's tent is the product of one in time and one in moneyness.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from quietpath.market.curves import TermStructure
from quietpath.market.surfaces import ImpliedSurface, Surface


def heights(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return each node's tent at the points, [node, point]."""
    return np.array([np.interp(points, nodes, own) for own in np.eye(nodes.size)])


@dataclass(frozen=True)
class Tents:
    """An asset's buckets are numbered time after time, and by moneyness within each."""

    times: np.ndarray
    moneyness: np.ndarray  # strike over today's spot

    @property
    def size(self) -> int:
        return self.times.size * self.moneyness.size

    def at_quotes(self, surface: Surface, spot: float) -> sparse.csr_array:
        """Return each bucket's tent at each quote, or at each node of a local grid: [bucket, quote]."""
        if isinstance(surface, ImpliedSurface):
            times, strikes = surface.expiries[surface.expiry_of], surface.strikes
        else:
            times = np.repeat(surface.times, [each.size for each in surface.nodes])
            strikes = np.concatenate(surface.nodes)
        in_moneyness = sparse.csr_array(heights(self.moneyness, strikes / spot))
        rows = [in_moneyness.multiply(in_time) for in_time in heights(self.times, times)]
        return sparse.csr_array(sparse.vstack(rows))

    def raised(self, curve: TermStructure, bucket: int, rise: float, dates: np.ndarray) -> TermStructure:
        """Return a curve of Black volatilities after each pillar has risen by `rise` times a bucket's tent.

        A flat volatility is that of every expiry, so it is given a pillar on each of the `dates`.
        """
        knots = np.unique(dates[dates > 0]) if curve.is_flat else curve.knots
        values = curve.values + rise * np.interp(knots, self.times, np.arange(self.times.size) == bucket)
        return TermStructure.flat(values[0]) if np.all(values == values[0]) else TermStructure(knots, values)
