"""The body of POST /portfolio."""

from collections import Counter
from functools import cached_property
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from quietpath.api.fields import EachAsset, Fault, Number, Shapes, Spec, Whole, entries
from quietpath.api.limits import LIMITS
from quietpath.api.models import AnyModel
from quietpath.api.products import AnyProduct
from quietpath.api.requests import PricingInstructions

MOST_QUANTITY = 1e15  # a float holds every whole number up to nine times this

_Id = Annotated[str, Field(strict=True, max_length=LIMITS.reference_characters)]
_Asset = Annotated[int, Field(strict=True, ge=0), Whole]
# A larger move was typed in percent.
_SpotMove = Annotated[Number, Field(gt=-1, le=4)]
_Shift = Annotated[Number, Field(gt=-1, lt=1)]
# At the money, vega and a day's theta over delta, as shares of the spot.
_SPOT_PER_VOLATILITY, _SPOT_PER_DAY = 0.8, 2e-4


class Position(Spec):
    """Some units of one contract."""

    id: _Id | None = None
    """Your own label, which the result echoes. Default: its place in the list, from 0."""
    quantity: Annotated[Number, Field(ge=-MOST_QUANTITY, le=MOST_QUANTITY)] = 1.0
    """Negative for a sold contract."""
    assets: Annotated[list[_Asset], EachAsset] | None = None
    """Its underlyings, as places in the model's `spot`, from 0. Default: all of them."""
    product: AnyProduct
    """The contract."""


class Scenario(Spec):
    """A move of the market. Contracts keep their terms."""

    id: _Id | None = None
    """Your own label, which the result echoes. Default: its place in the list, from 0."""
    spot: Annotated[_SpotMove | Annotated[list[_SpotMove], EachAsset], Shapes("number", "list")] = 0.0
    """Relative: -0.1 is a fall of 10%. For all assets, or a list."""
    volatility: Annotated[_Shift | Annotated[list[_Shift], EachAsset], Shapes("number", "list")] = 0.0
    """A parallel shift of all that vega moves: 0.05 is five points. For all assets, or a list."""
    rate: _Shift = 0.0
    """A parallel shift of the model's `rate`: -0.005 is 50 basis points down."""
    days: Annotated[Number, Field(ge=0, le=366 * LIMITS.maturity_years)] = 0.0
    """Days that pass, of which the day count says how many make a year: 365 by default."""

    @cached_property
    def size(self) -> float:
        """Return roughly the relative move of the spots that would matter as much as this scenario.

        The equivalence is for a one-year option at the money, at a volatility of 20%.
        """
        as_spots = (
            self.spot,
            _SPOT_PER_VOLATILITY * np.array(self.volatility),
            self.rate,
            _SPOT_PER_DAY * self.days,
        )
        return max(float(np.abs(each).max()) for each in as_spots)


class Book(Spec):
    model: AnyModel
    """The market, and how it moves."""
    positions: Annotated[list[Position], entries(1, LIMITS.positions)]
    """What is held."""
    scenarios: Annotated[list[Scenario], entries(0, LIMITS.scenarios)] = []
    """Moves of the market, under each of which the total's change is estimated."""


class PortfolioRequest(PricingInstructions, Book):
    """Price many positions in one market, and their total under scenarios. Tolerances apply to the total."""

    @property
    def position_ids(self) -> list[str]:
        return [str(place) if each.id is None else each.id for place, each in enumerate(self.positions)]

    @property
    def scenario_ids(self) -> list[str]:
        return [str(place) if each.id is None else each.id for place, each in enumerate(self.scenarios)]

    def assets_of(self, position: Position) -> tuple[int, ...]:
        return tuple(position.assets or range(self.model.assets))

    @model_validator(mode="after")
    def _check_book(self) -> Self:
        for field, ids in (("positions", self.position_ids), ("scenarios", self.scenario_ids)):
            for repeated in (each for each, count in Counter(ids).items() if count > 1):
                second = ids.index(repeated, ids.index(repeated) + 1)
                raise Fault(f"{field}.{second}.id", f"is {repeated!a}, as is an earlier one; ids must differ")
        for place, position in enumerate(self.positions):
            assets, last = self.assets_of(position), self.model.assets - 1
            if max(assets) > last:
                raise Fault(f"positions.{place}.assets", f"has {max(assets)}, but the assets are 0 to {last}")
            if len(set(assets)) < len(assets):
                raise Fault(f"positions.{place}.assets", "names an asset twice")
        for place, scenario in enumerate(self.scenarios):
            moves = {f"scenarios.{place}.{name}": getattr(scenario, name) for name in ("spot", "volatility")}
            self.model.check_lengths(moves)
        self.model.check_correlation_is_given("model")
        return self
