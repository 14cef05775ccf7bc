"""The schema of `digital`."""

from typing import Literal

import numpy as np

from quietpath.api.fields import Amount
from quietpath.api.products.base import CacheCoordinates
from quietpath.api.products.option import OptionSpec
from quietpath.api.traits import ProductTrait
from quietpath.market.market import Market


class Digital(OptionSpec):
    """Pays `cash` if the spot ends above the strike (call) or below it (put)."""

    type: Literal["digital"] = "digital"
    strike: Amount
    """In the currency of the spot."""
    cash: Amount = 1.0
    """The amount paid."""

    cache_coordinates = CacheCoordinates(amounts=("strike",), others=("cash",))
    specimens = {"digital": {"option": "put", "strike": 100}}

    def traits(self, market: Market, times: np.ndarray) -> set[ProductTrait]:
        return {
            ProductTrait.OPTION,
            ProductTrait.ADJOINT,
            ProductTrait.TERMINAL_SPOT,
            ProductTrait.LOGNORMAL_UNDERLYING,
            ProductTrait.LAST_STEP,
        }

    def scale(self, spot: np.ndarray) -> float:
        return self.strike_or(spot[0])

    def usual_size(self, usual_move: float) -> float:
        return self.cash
