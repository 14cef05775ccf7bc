"""The schema of `barrier`."""

import math
from typing import Annotated, Literal

import numpy as np

from quietpath.api.dates import Calendar
from quietpath.api.fields import Amount, AnyCase, Price
from quietpath.api.products.base import CacheCoordinates, Events, Monitoring
from quietpath.api.products.option import OptionSpec
from quietpath.api.traits import ProductTrait
from quietpath.market.market import Market, Outlook

_PUT = {"option": "put", "strike": 100, "rebate": 1}


class Barrier(OptionSpec):
    """A call or put that is knocked in or out when the spot reaches the barrier."""

    type: Literal["barrier"] = "barrier"
    strike: Amount
    """In the currency of the spot."""
    barrier: Price
    """The level. A spot at or beyond it today counts as a hit."""
    direction: Annotated[Literal["up", "down"], AnyCase]
    knock: Annotated[Literal["in", "out"], AnyCase]
    monitoring: Monitoring
    """A list of times, a count, or `continuous`."""
    rebate: Amount = 0.0
    """Paid at the hit if knocked out; at maturity if never knocked in."""

    schedule_field = "monitoring"
    cache_coordinates = CacheCoordinates(amounts=("strike", "barrier", "rebate"), others=("monitoring",))
    specimens = {
        "barrier": _PUT | {"monitoring": 6, "barrier": 85, "direction": "down", "knock": "in"},
        "barrier, continuous": _PUT
        | {"monitoring": "continuous", "barrier": 115, "direction": "up", "knock": "out"},
    }

    @property
    def side(self) -> float:
        """+1 if the barrier is above."""
        return 1.0 if self.direction == "up" else -1.0

    def is_hit(self, market: Market) -> bool:
        return bool(self.side * (market.spot[0] - self.barrier) >= 0)

    def traits(self, market: Market) -> set[ProductTrait]:
        traits = {ProductTrait.OPTION, ProductTrait.VANILLA_PAYOFF, ProductTrait.BARRIER}
        if self.is_hit(market):
            traits |= {ProductTrait.BREACHED, ProductTrait.LIPSCHITZ}
        return traits

    def scale(self, spot: np.ndarray) -> float:
        return self.strike_or(spot[0])

    def events(self, calendar: Calendar, maturity: float, market: Market) -> Events:
        times = self.scheduled_times(calendar, maturity)
        gone, warnings = int(np.sum(times < 0)), []
        if gone:
            warnings.append(f"The barrier is taken not to have been hit on the {gone} past monitoring dates.")
        if self.is_hit(market):
            warnings.append(f"The spot is at or beyond the barrier, so the option is knocked {self.knock}.")
        return Events(times[gone:], warnings)

    def remoteness(self, outlook: Outlook) -> float:
        if self.rebate:
            return 0.0
        to_strike = super().remoteness(outlook)
        to_barrier = abs(math.log(self.barrier / outlook.spot[0])) / outlook.deviations[0]
        return max(to_strike, to_barrier) if self.knock == "in" else to_strike
