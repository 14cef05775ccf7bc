"""What the schema of a model declares, and the cautious answers of one that declares nothing."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

import numpy as np

from quietpath.api.fields import Amount, Curve, EachAsset, Price, Rate, Shapes, Spec, Time, Volatility
from quietpath.api.traits import Declaring, ModelTrait

RateTerm = Annotated[Rate | Curve, Shapes("number", "object")]
VolatilityTerm = Annotated[Volatility | Curve, Shapes("number", "object")]

QE_ORDER = 1.5  # Andersen's scheme is of second order, but slower to get there where its factor touches zero


class Dividend(Spec):
    """A cash drop in the spot, which is floored at zero."""

    time: Time
    """The ex-dividend time. A fixing or expiry at that time sees the price after the drop."""
    amount: Annotated[Amount | Annotated[list[Amount], EachAsset], Shapes("number", "list")]
    """In the currency of the spot; with several assets, one number for all or a list."""


@dataclass(frozen=True)
class StepRule:
    """The time steps that a scheme takes at the default tolerance."""

    per_year: float
    at_least: int  # however short the contract's life
    needed_per_year: float = 0.0  # for the scheme to be defined at all, whatever the request says
    order: float = 1.0  # its bias falls at least as this power of the step, as that of Euler's does
    exact: bool = False  # whether the steps are only for its own convenience, and leave no bias


class ModelSpec(Declaring):
    """Every model has `type`, `spot`, `rate`, `dividend_yield` and, unless it says not, `volatility`."""

    if TYPE_CHECKING:  # each schema declares these for itself, with its own bounds and descriptions
        type: Any
        spot: Any
        rate: Any
        dividend_yield: Any
        volatility: Any

    traits: ClassVar[frozenset[ModelTrait]] = frozenset()
    # The Greeks whose bump moves every path continuously, so that a narrow bump will do.
    smooth_greeks: ClassVar[frozenset[str]] = frozenset()
    # For each parameter beyond the market, how far a trained artifact may carry. None: exact reuse only.
    cache_coordinates: ClassVar[dict[str, float] | None] = None
    # Fields for the capability table: under "", and if it takes them, "several assets" and "cash dividends".
    specimens: ClassVar[dict[str, dict[str, Any]]] = {}

    def step_rule(self, watched_continuously: bool) -> StepRule | None:
        """None if it is simulated exactly on the product's dates. An unknown scheme gets daily steps."""
        return StepRule(per_year=256, at_least=64)

    promises = {
        "traits": traits,
        "smooth_greeks": smooth_greeks,
        "cache_coordinates": cache_coordinates,
        "specimens": specimens,
        "step_rule": step_rule,
    }

    @property
    def assets(self) -> int:
        return len(self.spot) if isinstance(self.spot, list) else 1

    @property
    def volatility_today(self) -> Any:
        """What vega moves: a number or a curve, or a list with one of those for each asset."""
        return self.volatility

    @property
    def other_rates(self) -> dict[str, float]:
        """The parameters besides `rate` and `dividend_yield` that compound as rates do, by field."""
        return {}

    @property
    def cash_dividends(self) -> list[Dividend]:
        return []

    def correlation_matrix(self) -> np.ndarray:
        return np.eye(self.assets)

    def usual_volatilities(self, volatilities: np.ndarray) -> np.ndarray:
        """Roughly each asset's volatility up to maturity, given the average of `volatility_today`."""
        return volatilities

    def table_sizes(self, maturity: float, dates: int) -> dict[str, float]:
        """How many numbers its own tables hold, by the field that makes them large."""
        return {}


class OneAssetModel(ModelSpec):
    spot: Price
    """Today's price."""
    dividend_yield: RateTerm = 0.0
    """Continuous annual yield."""
