"""The schema of `basket`."""

import math
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from quietpath.api.fields import AnySpelling, EachAsset, Fault, Number
from quietpath.api.products.base import CacheCoordinates
from quietpath.api.products.exercise import European, Exercise
from quietpath.api.products.option import OptionSpec
from quietpath.api.traits import ProductTrait
from quietpath.market.market import Market, Outlook

_MOST_POWER = 4  # of a geometric basket; a higher one puts its value on paths too rare to sample
_EVEN_PROBABILITY = 0.5  # deviations: even an asset at the money ends on the right side only half of the time
_LEAST_VARIANCE = 1e-24  # a perfect hedge has none, and rounding may leave it less
_PUT = {"option": "put", "strike": 100}


class Basket(OptionSpec):
    """A call or put on the largest, smallest, sum or product of the weighted assets."""

    type: Literal["basket"] = "basket"
    strike: Annotated[Number, Field(ge=-1e12, le=1e12)]
    """In the currency of the spot. It may be negative for a spread."""
    combine: Annotated[Literal["max", "min", "sum", "geometric"], AnySpelling]
    """The underlying is the largest, the smallest, the sum or the product of the weighted assets."""
    weights: Annotated[list[Annotated[Number, Field(ge=-1e6, le=1e6)]], EachAsset] | None = None
    """Multipliers (default 1 for max and min, 1/d for sum) or, for geometric, powers (default 1/d)."""
    exercise: Exercise = European()
    """When the holder may exercise: at maturity alone, on some dates, or at any time."""

    takes_several_assets = is_for_several_assets = True
    cache_coordinates = CacheCoordinates(amounts=("strike",))
    specimens = {
        "basket, max": _PUT | {"combine": "max"},
        "basket, min": _PUT | {"combine": "min"},
        "basket, sum": _PUT | {"combine": "sum"},
        "basket, geometric": _PUT | {"combine": "geometric"},
        "basket, spread": _PUT | {"combine": "sum", "weights": [1, -1], "strike": 5},
    }

    @property
    def name(self) -> str:
        return f"{self.combine} basket"

    def weights_for(self, assets: int) -> np.ndarray:
        default = 1.0 if self.combine in ("max", "min") else 1 / assets
        return np.array(self.weights or [default] * assets)

    def traits(self, market: Market, times: np.ndarray) -> set[ProductTrait]:
        weights = self.weights_for(market.spot.size)
        if self.exercise.type != "european":
            return {
                ProductTrait.INTRINSIC_EXERCISE,
                ProductTrait.LIPSCHITZ,
                ProductTrait.ADJOINT,
                *self._shape(weights),
            }
        traits = {ProductTrait.OPTION, ProductTrait.LIPSCHITZ, ProductTrait.ADJOINT, ProductTrait.PATHWISE}
        if self.combine == "geometric":
            return traits | {ProductTrait.LOGNORMAL_UNDERLYING, ProductTrait.GEOMETRIC_CONTROL}
        if weights.min() < 0:
            return traits
        if self.combine == "sum":
            return traits | {ProductTrait.POSITIVE_SUM, ProductTrait.GEOMETRIC_CONTROL}
        return traits | {ProductTrait.EXTREME_AT_MATURITY, ProductTrait.GEOMETRIC_CONTROL}

    def _shape(self, weights: np.ndarray) -> set[ProductTrait]:
        is_one_spot = weights.size == 1 and (
            weights[0] == 1 if self.combine == "geometric" else weights[0] > 0
        )
        if is_one_spot:
            return {ProductTrait.ON_ONE_SPOT, ProductTrait.ON_GEOMETRIC, ProductTrait.CONVEX}
        if self.combine == "geometric":
            return {ProductTrait.ON_GEOMETRIC}
        if self.combine == "sum":
            return {ProductTrait.ON_SUM, ProductTrait.CONVEX}
        extreme = ProductTrait.ON_MAXIMUM if self.combine == "max" else ProductTrait.ON_MINIMUM
        return {extreme} if self._needs_every_asset else {extreme, ProductTrait.CONVEX}

    @property
    def _needs_every_asset(self) -> bool:
        """Return whether it pays only if every asset ends in the money, as a min-call or a max-put does."""
        return self.combine == ("min" if self.option == "call" else "max")

    def scale(self, spot: np.ndarray) -> float:
        weights = self.weights_for(spot.size)
        if self.combine == "geometric":
            return self.strike_or(np.prod(spot**weights))
        if self.combine == "sum":
            return self.strike_or(np.abs(weights) @ spot)
        return self.strike_or(np.mean(weights * spot))

    def standardised_moneyness(self, outlook: Outlook) -> float:
        weights = self.weights_for(outlook.spot.size)
        if self.combine == "geometric":
            deviation = _deviation(weights, outlook)
            log_forward = weights @ np.log(outlook.forwards)
            return float(self.sign * (math.log(max(self.strike, 1e-12)) - log_forward) / deviation)
        holdings = outlook.forwards * weights
        if self.combine == "sum":
            return self.sign * (self.strike - holdings.sum()) / _deviation(holdings, outlook)
        distances = self.distances(holdings, outlook.deviations)
        if self._needs_every_asset:
            return float(np.linalg.norm(np.maximum(distances + _EVEN_PROBABILITY, 0)))
        return float(distances.min())

    def check_assets(self, assets: int) -> None:
        if self.weights and len(self.weights) != assets:
            raise Fault("product.weights", f"has {len(self.weights)} entries for {assets} assets")

    @model_validator(mode="after")
    def _check_weights(self) -> Self:
        if not self.weights:
            return self
        if self.combine in ("max", "min") and min(self.weights) <= 0:
            raise Fault("weights", f"must be positive for {self.combine}; a spread is a sum")
        if self.combine == "geometric" and sum(map(abs, self.weights)) > _MOST_POWER:
            raise Fault("weights", f"are powers, whose sizes may add up to {_MOST_POWER} at most")
        if not any(self.weights):
            raise Fault("weights", "must not all be zero")
        return self


def _deviation(exposures: np.ndarray, outlook: Outlook) -> float:
    """Return the standard deviation of the sum of each exposure times its asset's log return."""
    risks = exposures * outlook.deviations
    return math.sqrt(max(risks @ outlook.correlation @ risks, _LEAST_VARIANCE))
