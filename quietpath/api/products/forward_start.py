"""The schema of `forward_start`."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from quietpath.api.dates import Calendar
from quietpath.api.errors import InvalidRequestError
from quietpath.api.fields import Number, Price, Time
from quietpath.api.products.base import CacheCoordinates, Events
from quietpath.api.products.option import OptionSpec
from quietpath.api.traits import ProductTrait
from quietpath.market.market import Market, Outlook

_MOST_MONEYNESS = 10  # more is a percentage or a price, typed by mistake


class ForwardStart(OptionSpec):
    """A call or put whose strike is set at `start`."""

    type: Literal["forward_start"] = "forward_start"
    start: Time
    """When the strike is set."""
    moneyness: Annotated[Number, Field(ge=1e-6, le=_MOST_MONEYNESS)] = 1.0
    """The strike, as a share of the spot at `start`."""
    start_fixing: Price | None = None
    """For a trade that has started: the spot at `start`."""

    schedule_field = "start"
    cache_coordinates = CacheCoordinates(amounts=(), others=("start",))
    specimens = {"forward_start": {"option": "put", "start": 0.2, "moneyness": 1.02}}

    def traits(self, market: Market, times: np.ndarray) -> set[ProductTrait]:
        return {
            ProductTrait.OPTION,
            ProductTrait.LIPSCHITZ,
            ProductTrait.ADJOINT,
            ProductTrait.PATHWISE,
            ProductTrait.LAST_STEP,
            ProductTrait.LOGNORMAL_UNDERLYING,
            ProductTrait.GEOMETRIC_CONTROL,
        }

    def scale(self, spot: np.ndarray) -> float:
        return float(spot[0])

    def scheduled_times(self, calendar: Calendar, maturity: float) -> np.ndarray:
        start = calendar.event_time(self.start, "product.start")
        if start >= maturity:
            raise InvalidRequestError.at("product.start", "must be before the maturity")
        return np.array([start])

    def upcoming(self, market: Market, times: np.ndarray) -> Events:
        if times[0] < 0 and self.start_fixing is None:
            raise InvalidRequestError.at("product.start_fixing", "is required, since start has passed")
        if times[0] > 0 and self.start_fixing is not None:
            raise InvalidRequestError.at("product.start_fixing", "is not known until start; leave it out")
        return Events(times if self.start_fixing is None else times[:0])

    def standardised_moneyness(self, outlook: Outlook) -> float:
        strike = self.moneyness * (self.start_fixing or outlook.spot[0])
        return float(self.sign * np.log(strike / outlook.forwards[0]) / outlook.deviations[0])
