"""What the schema of a model declares, and the cautious answers of one that declares nothing."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from quietpath.api.fields import (
    Amount,
    EachAsset,
    Fault,
    LeftOutIfEmpty,
    LeftOutIfNone,
    Number,
    Price,
    Shapes,
    Spec,
    Time,
    entries,
    require_increasing,
)
from quietpath.api.limits import LIMITS
from quietpath.api.models.market_fields import EachForwards, Quanto, RateTerm
from quietpath.api.models.quantities import Quantity
from quietpath.api.models.surface import VolatilitySurface
from quietpath.api.traits import Declaring, ModelTrait

QE_ORDER = 1.5  # Andersen's scheme is of second order, but slower to get there where its factor touches zero


Fraction = Annotated[Number, Field(ge=0, lt=1)]


class Dividend(Spec):
    """A drop in the spot, which is floored at zero. Given both, the amount comes off first."""

    time: Time
    """The ex-dividend time; a date is the start of its day. A fixing or expiry from then on sees the drop."""
    amount: Annotated[
        Annotated[Amount | Annotated[list[Amount], EachAsset], Shapes("number", "list")] | None, LeftOutIfNone
    ] = None
    """In the currency of the spot; with several assets, one number for all or a list."""
    fraction: Annotated[
        Annotated[Fraction | Annotated[list[Fraction], EachAsset], Shapes("number", "list")] | None,
        LeftOutIfNone,
    ] = None
    """A share of the spot: 0.02 is 2%. With several assets, one number for all or a list."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.amount is None and self.fraction is None:
            raise Fault("amount", "is required, or else fraction")
        return self


DividendSchedule = Annotated[list[Dividend], entries(0, LIMITS.dates)]


def of_asset(given: Any, asset: int) -> Any:
    """Return one asset's entry of a field that has one value for all the assets, or a list."""
    return given[asset] if isinstance(given, list) else given


@dataclass(frozen=True)
class StepRule:
    """The time steps that a scheme takes at the default tolerance."""

    per_year: float
    at_least: int  # however short the contract's life
    needed_per_year: float = 0.0  # for the scheme to be defined at all, whatever the request says
    order: float = 1.0  # its bias falls at least as this power of the step, as that of Euler's does
    exact: bool = False  # whether the steps are only for its own convenience, and leave no bias
    jumps_per_year: float = 0.0  # expected
    numbers: int = 0  # that each of its tables of local volatility holds


class ModelSpec(Declaring):
    """Every model has `type`, `spot`, `rate`, `dividend_yield` and, unless it says not, `volatility`."""

    if TYPE_CHECKING:  # each schema declares these for itself, with its own bounds and descriptions
        type: Any
        spot: Any
        rate: Any
        dividend_yield: Any
        volatility: Any

    # These two, like every other quoted form, are resolved into a rate and yields by quietpath/quotes.
    forwards: Annotated[EachForwards | None, LeftOutIfNone] = None
    """In place of `dividend_yield`: the forward curve, or a list with one for each asset."""
    funding_spread: Annotated[RateTerm | None, LeftOutIfNone] = None
    """It adds to the rate that discounts, and leaves the forwards alone."""

    traits: ClassVar[frozenset[ModelTrait]] = frozenset()
    # The Greeks whose bump moves every path continuously, so that a narrow bump will do.
    smooth_greeks: ClassVar[frozenset[str]] = frozenset()
    # For each parameter beyond the market, how far a trained artifact may carry. None: exact reuse only.
    cache_coordinates: ClassVar[dict[str, float] | None] = None
    # Its fields that hold market inputs, but for any correlation, dividends, quanto and surfaces.
    market_inputs: ClassVar[dict[str, Quantity]] = {}
    # Fields for the capability table: under "", and if it takes them, "several assets" and "cash dividends".
    specimens: ClassVar[dict[str, dict[str, Any]]] = {}

    # The field that holds `volatility_today`, or any surfaces.
    volatility_field: ClassVar[str] = "volatility"

    def step_rule(self, watched_continuously: bool) -> StepRule | None:
        """Return the rule for its time steps, or None if it is simulated exactly on the product's dates.

        An unknown scheme gets daily steps.
        """
        return StepRule(per_year=256, at_least=64)

    promises = {
        "traits": traits,
        "smooth_greeks": smooth_greeks,
        "cache_coordinates": cache_coordinates,
        "market_inputs": market_inputs,
        "specimens": specimens,
        "step_rule": step_rule,
    }

    @property
    def held_traits(self) -> frozenset[ModelTrait]:
        """Return those of `traits` that hold for these parameters."""
        return self.traits

    @property
    def assets(self) -> int:
        return len(self.spot) if isinstance(self.spot, list) else 1

    @property
    def volatility_today(self) -> Any:
        """Return the volatility that vega moves: a number or a curve, or a list of one for each asset."""
        return self.volatility

    def from_volatility(self, volatility: Any) -> Any:
        """Return what `volatility_field` holds for one asset whose `volatility_today` is `volatility`."""
        return volatility

    @property
    def other_rates(self) -> dict[str, float]:
        """Return, by field, the parameters besides `rate` and `dividend_yield` that compound as rates do."""
        return {}

    @property
    def variances(self) -> dict[str, float]:
        """Return the largest of each parameter that is a variance, which a desk may quote as a volatility."""
        return {}

    @property
    def surfaces(self) -> dict[str, VolatilitySurface]:
        """Return each asset's surface, by field, if the model has surfaces in place of `volatility_today`."""
        return {}

    @property
    def dividend_schedule(self) -> list[Dividend]:
        return []

    @property
    def quanto_terms(self) -> Quanto | None:
        return None

    def correlation_matrix(self) -> np.ndarray:
        return np.eye(self.assets)

    def usual_volatilities(self, volatilities: np.ndarray) -> np.ndarray:
        """Return each asset's rough volatility up to maturity, given the average of `volatility_today`."""
        return volatilities

    def volatility_deviation(self, maturity: float) -> float:
        """Return the approximate standard deviation of a stochastic volatility at maturity."""
        return 0.0

    def table_sizes(self, maturity: float, dates: int) -> dict[str, float]:
        """Return how many numbers the model's own tables hold, by the field that makes them large."""
        return {}

    def check_correlation_is_given(self, field: str) -> None:
        if self.assets > 1 and getattr(self, "correlation", 0) is None:
            message = f"is required for {self.assets} assets; write 0 if they are independent"
            raise Fault(f"{field}.correlation", message)

    def check_lengths(self, lists: dict[str, Any]) -> None:
        for name, value in lists.items():
            if isinstance(value, list) and len(value) != self.assets:
                raise Fault(name, f"has {len(value)} entries but spot has {self.assets}; give one an asset")

    @model_validator(mode="after")
    def _check_dividends(self) -> Self:
        for index, dividend in enumerate(self.dividend_schedule):
            self.check_lengths({f"dividends.{index}.{name}": value for name, value in dividend})
        require_increasing("dividends", [dividend.time for dividend in self.dividend_schedule])
        return self

    @model_validator(mode="after")
    def _check_forwards(self) -> Self:
        if self.forwards is None:
            return self
        if self.assets > 1 and not isinstance(self.forwards, list):
            raise Fault(
                "forwards", f"must be a list, with a curve or null for each of the {self.assets} assets"
            )
        self.check_lengths({"forwards": self.forwards, "dividend_yield": self.dividend_yield})
        for asset in range(self.assets):
            if of_asset(self.forwards, asset) and of_asset(self.dividend_yield, asset):
                raise Fault("forwards", "give forwards or dividend_yield for an asset, not both")
        return self


class OneAssetModel(ModelSpec):
    spot: Price
    """Today's price."""
    dividend_yield: RateTerm = 0.0
    """Continuous annual yield."""


class OneAssetWithDividends(OneAssetModel):
    dividends: Annotated[DividendSchedule, LeftOutIfEmpty] = []
    """In order of time."""

    @property
    def dividend_schedule(self) -> list[Dividend]:
        return self.dividends
