"""Resolving a request: dates, curves, dividends and past fixings end here, as a model and a product.

Money is measured in units of `scale`, normally the strike, so whatever is trained on one problem
carries over to other spots and currencies.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from quietpath.api.models.base import ModelSpec
from quietpath.api.models.inputs import Input
from quietpath.api.models.market_data import read_market
from quietpath.api.models.quantities import Role
from quietpath.api.requests import CompareRequest, Request
from quietpath.api.traits import ModelTrait
from quietpath.market.market import Market
from quietpath.market.tents import Tents
from quietpath.models.calibrations import Calibrations
from quietpath.models.conditionally_gaussian import ConditionallyGaussian
from quietpath.models.diffusion import Diffusion
from quietpath.models.model import Model, Shift
from quietpath.models.paths import DrawLayout
from quietpath.models.square_root import SquareRootModel
from quietpath.numerics.arrays import Array, Cube, Indices, Vector, power_of_two_below
from quietpath.numerics.philox import normals
from quietpath.pauses import pause_point
from quietpath.planning.case import Case
from quietpath.planning.discretisation import (
    DEFAULT_RELATIVE_TOLERANCE,
    DIFFERENCE_TOLERANCE,
    LEAST_TOLERANCE,
)
from quietpath.planning.implementations import discover, implementation_of
from quietpath.planning.moves import felt_inputs, shocked_case
from quietpath.planning.resolution import DEFAULT_RESOLUTION, Resolution
from quietpath.planning.resource_limits import BLOCK_DRAWS
from quietpath.planning.timeline import Timeline, build_timeline
from quietpath.planning.vega_buckets import felt_buckets
from quietpath.products.option import Option
from quietpath.products.product import Product
from quietpath.products.script.scripted import Scripted

discover("quietpath.models")
discover("quietpath.products")

_LARGE_BLOCK_DRAWS, _MOST_BLOCK_DRAWS = 3 << 18, 1 << 21
_REGRESSION_BLOCK_DRAWS = 3 << 20  # which hold less than the regression's training paths did
_USUAL_BLOCK_PATHS = 512, 8192
_LEAST_BLOCK_PATHS = 32  # one for each Sobol scramble
_PATH_NANOSECONDS, _BRIDGE_NANOSECONDS = 20, 12  # counted: a payoff and its accumulator; a step's bridge


@dataclass(frozen=True)
class Problem:
    request: Request
    timeline: Timeline
    scale: float
    model: Model
    product: Product

    @property
    def case(self) -> Case:
        return self.model.case

    @property
    def gaussian_model(self) -> ConditionallyGaussian:
        """Return the model as conditionally Gaussian, for a technique that has required that trait."""
        assert isinstance(self.model, ConditionallyGaussian)
        return self.model

    @property
    def square_root_model(self) -> SquareRootModel:
        """Return the model, which must have declared a square-root factor."""
        assert isinstance(self.model, SquareRootModel)
        return self.model

    @property
    def diffusion(self) -> Diffusion:
        """Return the model as a diffusion, for a technique that has required a Black-Scholes proxy."""
        assert isinstance(self.model, Diffusion)
        return self.model

    @property
    def option(self) -> Option:
        """Return the product as an option, for a technique that has required that trait."""
        assert isinstance(self.product, Option)
        return self.product

    @property
    def scripted(self) -> Scripted:
        """Return the product as a scripted one, for a technique that has required that trait."""
        assert isinstance(self.product, Scripted)
        return self.product

    @property
    def steps(self) -> int:
        return self.timeline.steps

    @cached_property
    def layout(self) -> DrawLayout:
        return replace(self.model.layout, bridge=self.product.bridge_draws)

    @property
    def path_cost(self) -> float:
        """Return the counted nanoseconds for one plain path."""
        step_cost = self.model.step_cost + _BRIDGE_NANOSECONDS * self.layout.bridge
        return _PATH_NANOSECONDS + self.steps * step_cost + self.product.cost

    @cached_property
    def block_paths(self) -> int:
        """Return the paths in a block: a power of two that repays Python's overhead in bounded memory."""
        return self._block_paths(BLOCK_DRAWS, self.product.numbers_held)

    @cached_property
    def adjoint_block_paths(self) -> int:
        """Return the paths in a block that has an adjoint sweep.

        On a volatility surface they are more, since each block passes over the adjoints of all the tables.
        """
        usual = _LARGE_BLOCK_DRAWS if self.case.has_surfaces else BLOCK_DRAWS
        return self._block_paths(usual, self.product.numbers_in_adjoint(self.model))

    @cached_property
    def regression_block_paths(self) -> int:
        """Return the paths in a block for a regression, which costs much Python on each date."""
        return self._block_paths(_REGRESSION_BLOCK_DRAWS, self.product.numbers_held, _REGRESSION_BLOCK_DRAWS)

    def _block_paths(self, usual_draws: int, numbers: int, most_draws: int = _MOST_BLOCK_DRAWS) -> int:
        draws = max(self.steps * self.layout.size, numbers, 1)
        fewest, most = _USUAL_BLOCK_PATHS
        wanted = min(max(usual_draws // draws, fewest), most)
        affordable = max(most_draws // draws, _LEAST_BLOCK_PATHS)
        return power_of_two_below(min(wanted, affordable))

    @cached_property
    def deterministic(self) -> bool:
        return self.timeline.maturity == 0 or self.model.deterministic or self.product.settled(self.model)

    @cached_property
    def inputs(self) -> list[Input]:
        """Return the market inputs that may move the price. Its sensitivity to any other is exactly zero."""
        is_settled = self._is_settled
        felt = self.model.calibrations.once((Input, id(self.case.model)), lambda: felt_inputs(self.case))
        return [each for each in felt if not (is_settled and each.role is Role.QUOTE)]

    @property
    def tents(self) -> Tents:
        """Return the tents of bucketed vega, for a request that has asked for it."""
        assert self.timeline.tents
        return self.timeline.tents

    @cached_property
    def felt_buckets(self) -> Array:
        """Return which buckets of vega may move the price, asset after asset. Any other is exactly zero."""
        return felt_buckets(self.case, self.tents, self.timeline.times).ravel() & (not self._is_settled)

    @property
    def _is_settled(self) -> bool:
        return self.timeline.maturity == 0 or self.product.settled(self.model)

    @property
    def exact_steps(self) -> bool:
        return self.case.exact_steps

    @property
    def has_step_bias(self) -> bool:
        return not (self.exact_steps or self.deterministic)

    def tolerance(self, price: float) -> float:
        """Return what the standard error and the bias must each meet at this price, in units of the scale."""
        absolute, relative = self.request.tolerance, self.request.relative_tolerance
        if absolute or relative:
            return min(
                absolute / self.scale if absolute else np.inf, relative * abs(price) if relative else np.inf
            )
        compares = isinstance(self.request, CompareRequest)
        share = DIFFERENCE_TOLERANCE if compares else DEFAULT_RELATIVE_TOLERANCE
        gross = abs(price) + (0.0 if compares else self.product.cancelling(self.model))
        return max(share * gross, LEAST_TOLERANCE * self.product.least_size(self.model))

    @property
    def recipe(self) -> dict[str, Any]:
        """Return the request and the resolution as JSON: all that it takes to make this problem again."""
        return recipe_of(self.request, self.case.resolution)

    def draws(self, stream: int, paths: Indices, seed: int | None = None) -> Cube:
        """Return the standard normal draws of the numbered paths, as [step, row, path]."""
        rows = self.layout.size
        flat = normals(self.request.seed if seed is None else seed, stream, paths, self.steps * rows)
        return flat.reshape(self.steps, rows, paths.size)

    def shifted(self, shift: Shift) -> Self:
        case = shocked_case(self.case, shift.input, shift.amount) if shift.input else self.case
        return self._under(case, shift)

    def from_spots(self, log_moves: Vector) -> Self:
        """Return the same contract and time grid, with today's log spots moved by `log_moves`."""
        market = replace(self.case.market, spot=self.case.market.spot * np.exp(log_moves))
        return self._under(replace(self.case, market=market), Shift())

    def with_steps(self, multiple: float) -> "Problem":
        return self.regridded(
            self.case.resolution, multiple * self.timeline.step_multiple, self.case.tightness
        )

    def regridded(self, resolution: Resolution, step_multiple: float, tightness: float | None) -> "Problem":
        """Return the same problem on another time grid.

        Its markets are not read again, so its timeline lacks their warnings.
        """
        markets = {field: case.market for field, case in self.timeline.cases.items()}
        timeline = build_timeline(self.request, resolution, step_multiple, tightness, markets)
        return problem_on(timeline, self.model.calibrations, self.scale)

    def in_scenario(self, spec: ModelSpec, elapsed: float, calibrations: Calibrations) -> Self:
        """Return the same contract, terms and time grid under another model, after `elapsed` years.

        What today's market has settled stays so, such as a barrier that is hit or a note's initial levels.
        """
        case = self.case

        def read() -> Market:
            return read_market(spec, self.request.read_calendar(), case.maturity, "model")

        market = calibrations.once((Market, id(spec), case.maturity), read)
        moved = replace(case, model=spec, market=market, kept_traits=case.traits)
        dates = self.timeline.dated.tobytes(), self.timeline.exercisable.tobytes()
        key = Model, id(spec), elapsed, self.model.identity, (dates if elapsed else None)
        model = calibrations.once(
            key, lambda: _model(moved, self.timeline, self.scale, Shift(elapsed=elapsed), calibrations)
        )
        return replace(self, model=model.serving(moved, self.timeline), product=self.product.at_any_spot)

    def under(self, field: str) -> Self:
        """Return the same contract under the model at `field`, such as `policy.model`."""
        return self._under(self.timeline.cases[field], Shift())

    def _under(self, case: Case, shift: Shift) -> Self:
        model = _model(case, self.timeline, self.scale, shift, self.model.calibrations)
        model.has_one_path = self.deterministic
        return replace(self, model=model)


def recipe_of(request: Request, resolution: Resolution) -> dict[str, Any]:
    fields = request.as_json()
    fields.pop("reference", None)  # it is the caller's own, and artifacts are shared
    return fields | ({"resolution": list(resolution)} if any(resolution) else {})


def resolve(
    request: Request,
    resolution: Resolution = DEFAULT_RESOLUTION,
    calibrations: Calibrations | None = None,
    scale: float | None = None,
) -> Problem:
    """Return the request's problem: its timeline, model and product at the given resolution.

    Problems that are to share their paths are given one `scale`, in place of each product's own.
    """
    return problem_on(build_timeline(request, resolution), calibrations or Calibrations(), scale)


def problem_on(timeline: Timeline, calibrations: Calibrations, scale: float | None = None) -> Problem:
    request = timeline.case.request
    case = timeline.case
    is_scaled = case.has(ModelTrait.SCALE_FREE) and not case.contract
    scale = (scale or request.product.scale(case.market.spot)) if is_scaled else 1.0
    if case.contract:
        product: Product = Scripted(case.contract, timeline)
    else:
        product = implementation_of(request.product)(request.product, timeline, scale)
    model = _model(case, timeline, scale, Shift(), calibrations)
    return Problem(request, timeline, scale, model, product)


def _model(case: Case, timeline: Timeline, scale: float, shift: Shift, calibrations: Calibrations) -> Model:
    pause_point()
    model: Model = implementation_of(case.model)(case, timeline, scale, shift)
    model.calibrations, model.shared_paths = calibrations, calibrations.shared_paths
    return model
