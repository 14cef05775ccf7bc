"""How sharp a Greek must be where the request does not say: sharp enough to hedge with.

    tolerance = max(a share of its largest entry,  a share of the price's tolerance / a standard move)

The second term serves a Greek that is near zero. It is enough that its error costs so little on such a move.
"""

from typing import Any

import numpy as np

from quietpath.numerics.arrays import Vector

GREEKS = "delta", "gamma", "cross_gamma", "vega", "rho", "theta"
_FIRST_ORDER_SHARE, _SECOND_ORDER_SHARE = 0.02, 0.1
_SHARE_OF_THE_PRICE_S = 0.01
_SPOT_MOVE = 0.01  # relative
_STANDARD_MOVES = {"vega": 0.01, "rho": 0.001, "theta": 1 / 365}  # a point, ten basis points and a day


def default_tolerance(name: str, values: Vector, spots: Any, price_tolerance: float) -> float:
    """Return the standard error that a Greek with these entries must meet."""
    spot_move, largest = _SPOT_MOVE * float(np.max(spots)), float(np.abs(values).max())
    if name in ("gamma", "cross_gamma"):
        share, move = _SECOND_ORDER_SHARE, spot_move**2
    else:
        share, move = _FIRST_ORDER_SHARE, _STANDARD_MOVES.get(name, spot_move)
    return max(share * largest, _SHARE_OF_THE_PRICE_S * price_tolerance / move)
