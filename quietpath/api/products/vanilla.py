"""The schema of `vanilla`."""

from typing import Literal

import numpy as np

from quietpath.api.fields import Amount
from quietpath.api.products.base import CacheCoordinates
from quietpath.api.products.exercise import European, Exercise
from quietpath.api.products.option import OptionSpec
from quietpath.api.traits import ProductTrait
from quietpath.market.market import Market


class Vanilla(OptionSpec):
    """A call or put on one asset."""

    type: Literal["vanilla"] = "vanilla"
    strike: Amount
    """In the currency of the spot."""
    exercise: Exercise = European()
    """When the holder may exercise: at maturity alone, on some dates, or at any time."""

    cache_coordinates = CacheCoordinates(amounts=("strike",))
    specimens = {"vanilla": {"option": "put", "strike": 100}}

    def traits(self, market: Market, times: np.ndarray) -> set[ProductTrait]:
        if self.exercise.type != "european":
            return {
                ProductTrait.INTRINSIC_EXERCISE,
                ProductTrait.LIPSCHITZ,
                ProductTrait.ADJOINT,
                ProductTrait.CONVEX,
                ProductTrait.ON_ONE_SPOT,
                ProductTrait.ON_GEOMETRIC,
            }
        return {
            ProductTrait.OPTION,
            ProductTrait.LIPSCHITZ,
            ProductTrait.ADJOINT,
            ProductTrait.PATHWISE,
            ProductTrait.TERMINAL_SPOT,
            ProductTrait.VANILLA_PAYOFF,
            ProductTrait.LOGNORMAL_UNDERLYING,
            ProductTrait.LAST_STEP,
        }

    def scale(self, spot: np.ndarray) -> float:
        return self.strike_or(spot[0])
