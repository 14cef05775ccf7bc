"""The schema of `lookback`."""

from typing import Literal

import numpy as np

from quietpath.api.dates import Calendar
from quietpath.api.errors import InvalidRequestError
from quietpath.api.fields import Price
from quietpath.api.products.base import CacheCoordinates, Events, Monitoring
from quietpath.api.products.option import FloatingStrike, OptionSpec
from quietpath.api.traits import ProductTrait
from quietpath.market.market import Market, Outlook

_PUT = {"option": "put", "strike": 100, "monitoring": 6}


class Lookback(OptionSpec):
    """A call on the maximum or put on the minimum; or, with a floating strike, the spot against them."""

    type: Literal["lookback"] = "lookback"
    strike: FloatingStrike
    """In the currency of the spot, or `floating`."""
    monitoring: Monitoring
    """A list of times, a count, a frequency or `continuous`. Today's spot always counts."""
    running_extreme: Price | None = None
    """The maximum so far for a fixed call or floating put; otherwise the minimum."""

    schedule_field = "monitoring"
    cache_coordinates = CacheCoordinates(amounts=("strike", "running_extreme"), others=("monitoring",))
    specimens = {
        "lookback": _PUT,
        "lookback, floating strike": _PUT | {"strike": "floating"},
        "lookback, continuous": _PUT | {"monitoring": "continuous"},
    }

    @property
    def side(self) -> float:
        """Return +1 if it looks back at the maximum, or -1 if at the minimum."""
        return -self.sign if self.floats else self.sign

    def traits(self, market: Market, times: np.ndarray) -> set[ProductTrait]:
        traits = {ProductTrait.OPTION, ProductTrait.LIPSCHITZ, ProductTrait.ADJOINT}
        if self.watches_continuously:
            return traits | {ProductTrait.BRIDGED}
        return traits | {ProductTrait.PATHWISE, ProductTrait.LAST_STEP}

    def scale(self, spot: np.ndarray) -> float:
        return self.strike_or(spot[0])

    def upcoming(self, market: Market, times: np.ndarray) -> Events:
        gone = int(np.sum(times < 0))
        if gone and self.running_extreme is None:
            message = f"is needed, since {gone} of the monitoring dates are in the past"
            raise InvalidRequestError.at("product.running_extreme", message)
        return Events(times[gone:])

    def amount_due(self, calendar: Calendar, market: Market) -> float:
        if isinstance(self.strike, str):
            return super().amount_due(calendar, market)
        if self.running_extreme is None:
            raise InvalidRequestError.at(
                "product.running_extreme", "is needed, since the maturity has passed"
            )
        return max(self.sign * (self.running_extreme - self.strike), 0.0)

    def standardised_moneyness(self, outlook: Outlook) -> float:
        return 0.0 if self.running_extreme else super().standardised_moneyness(outlook)
