"""Resolving a request: dates, curves, dividends and past fixings end here, as a model and a product.

Money is measured in units of `scale`, normally the strike, so whatever is trained on one problem
carries over to other spots and currencies.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from quietpath.models import MODELS
from quietpath.models.base import Model, Shift
from quietpath.numerics.arrays import Cube, Indices
from quietpath.numerics.philox import normals
from quietpath.products import PRODUCTS
from quietpath.products.base import Option
from quietpath.spec.products import Basket
from quietpath.spec.requests import CompareRequest, Request
from quietpath.spec.timeline import Timeline, build_timeline

_BLOCK_DRAWS = 1 << 18  # measured: smaller blocks lose more to Python than they gain from the CPU's cache
_MOST_BLOCK_DRAWS = 1 << 21


@dataclass(frozen=True)
class Problem:
    request: Request
    timeline: Timeline
    scale: float
    model: Model
    product: Option

    @property
    def steps(self) -> int:
        return self.timeline.steps

    @property
    def factors(self) -> int:
        return self.model.factors + self.product.extra_factors

    @property
    def path_cost(self) -> float:
        """Nanoseconds for one plain path, roughly."""
        return 20 + self.steps * (self.model.step_cost + 12 * self.product.extra_factors)

    @cached_property
    def block_paths(self) -> int:
        """A power of two: enough lanes to pay for Python's overhead, in bounded memory."""
        dimensions = max(self.steps * self.factors, 1)
        paths = min(max(_BLOCK_DRAWS // dimensions, 512), 8192, max(_MOST_BLOCK_DRAWS // dimensions, 32))
        return 1 << paths.bit_length() - 1

    @property
    def deterministic(self) -> bool:
        return self.model.deterministic or self.product.settled(self.model)

    def tolerance(self, price: float) -> float:
        """The standard error to aim at, given an estimate of the price; both in units of the scale."""
        if self.request.tolerance:
            return self.request.tolerance / self.scale
        share = 1e-2 if isinstance(self.request, CompareRequest) else 1e-3  # a difference is small already
        return max(share * abs(price), 1e-6 * float(np.exp(self.model.log_spot).mean()))

    def draws(self, stream: int, paths: Indices) -> Cube:
        """The normals of the numbered paths, [step, factor, path]."""
        flat = normals(self.request.seed, stream, paths, self.steps * self.factors)
        return flat.reshape(self.steps, self.factors, paths.size)

    def shifted(self, shift: Shift) -> Self:
        return replace(self, model=type(self.model)(self.model.market, self.timeline, self.scale, shift))

    def under(self, field: str) -> Self:
        """The same contract under the model at `field`, such as `policy.model`."""
        market = self.timeline.markets[field]
        return replace(self, model=MODELS[market.spec.type](market, self.timeline, self.scale, Shift()))


def resolve(request: Request) -> Problem:
    timeline = build_timeline(request)
    scale = _scale(request, timeline)
    model = MODELS[request.model.type](timeline.market, timeline, scale, Shift())
    return Problem(
        request, timeline, scale, model, PRODUCTS[request.product.type](request.product, timeline, scale)
    )


def _scale(request: Request, timeline: Timeline) -> float:
    """The strike, unless it is floating, or so far from the underlying that it measures nothing."""
    product, spot = request.product, timeline.market.spot
    level = spot.mean()
    if isinstance(product, Basket):
        weights = np.array(product.weights_for(spot.size))
        sizes = {"geometric": np.prod(spot**weights), "sum": np.abs(weights) @ spot}
        level = sizes.get(product.combine, np.mean(weights * spot))
    strike = 0.0 if isinstance(product.strike, str) else product.strike
    return float(strike if level / 30 < strike < level * 1e4 else level)
