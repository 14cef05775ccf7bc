"""How sharp a Greek must be where the request does not say: sharp enough to hedge with.

    tolerance = max(a share of its largest entry,  a share of the price's tolerance / a standard move)

The second term serves a Greek that is near zero. It is enough that its error costs so little on such a move.
"""

import numpy as np

from quietpath.numerics.arrays import Vector

GREEKS = "delta", "gamma", "cross_gamma", "vega", "rho", "theta"
_FIRST_ORDER_SHARE, _SECOND_ORDER_SHARE = 0.02, 0.1
_SHARE_OF_THE_PRICE_S = 0.01
_SPOT_MOVE = 0.01  # relative
_STANDARD_MOVES = {"vega": 0.01, "rho": 0.001, "theta": 1 / 365}  # a point, ten basis points and a day


def default_tolerances(name: str, largest: float, spots: Vector, price_tolerance: float) -> Vector:
    """Return the standard error that each entry of a Greek must meet, given the size of its `largest`."""
    spot_moves, (first, second) = _SPOT_MOVE * spots, np.triu_indices(spots.size, 1)
    moves = {
        "delta": spot_moves,
        "gamma": spot_moves**2,
        "cross_gamma": spot_moves[first] * spot_moves[second],
        **_STANDARD_MOVES,
    }[name]
    share = _SECOND_ORDER_SHARE if name in ("gamma", "cross_gamma") else _FIRST_ORDER_SHARE
    return np.maximum(share * largest, _SHARE_OF_THE_PRICE_S * price_tolerance / np.asarray(moves))
