"""The schema of `barrier`."""

import math
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from quietpath.api.fields import Amount, AnyCase, LeftOutIfNone, Price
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
    """The level. A spot at or beyond it on a monitoring date is a hit."""
    direction: Annotated[Literal["up", "down"], AnyCase]
    knock: Annotated[Literal["in", "out"], AnyCase]
    monitoring: Monitoring
    """A list of times, a count, or `continuous`."""
    rebate: Amount = 0.0
    """Paid at the hit if knocked out; at maturity if never knocked in."""
    breached: Annotated[Annotated[bool, Field(strict=True)] | None, LeftOutIfNone] = None
    """Whether the barrier was hit before now. By default today's spot decides,
    unless the barrier is watched at expiry alone or on a list of future times."""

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

    def is_beyond(self, spot: float) -> bool:
        return bool(self.side * (spot - self.barrier) >= 0)

    def is_hit(self, market: Market, times: np.ndarray) -> bool:
        """`times` is the whole schedule, past dates included."""
        if self.breached or not self.is_beyond(market.spot[0]):
            return bool(self.breached)
        if self._watches_now(times):  # whatever happened before
            return True
        begins_later = times[0] > 0 and (self.monitoring == 1 or isinstance(self.monitoring, list))
        return self.breached is None and not begins_later

    def _watches_now(self, times: np.ndarray) -> bool:
        return self.watches_continuously or 0 in times

    def traits(self, market: Market, times: np.ndarray) -> set[ProductTrait]:
        traits = {ProductTrait.OPTION, ProductTrait.VANILLA_PAYOFF, ProductTrait.BARRIER}
        if self.is_hit(market, times):
            traits |= {ProductTrait.BREACHED, ProductTrait.LIPSCHITZ}
        if self.watches_continuously:  # the bridge's chance of a hit rises smoothly to 1 at the barrier
            traits |= {ProductTrait.BRIDGED, ProductTrait.LIPSCHITZ}
        return traits

    def scale(self, spot: np.ndarray) -> float:
        return self.strike_or(spot[0])

    def events(self, market: Market, times: np.ndarray) -> Events:
        gone, hit, warnings = int(np.sum(times < 0)), self.is_hit(market, times), []
        if hit and not self.breached:
            advice = "Set breached to false if it has not been hit."
            if self._watches_now(times):
                advice = "It is watched today; set breached to true if it was hit before now."
            warnings.append(
                f"The spot is at or beyond the barrier, so the option is knocked {self.knock}. {advice}"
            )
        if gone and self.breached is None and not hit:
            warnings.append(
                f"The barrier is taken not to have been hit on the {gone} past monitoring dates; "
                "breached says whether it was."
            )
        if self.breached and self.knock == "out" and self.rebate:
            warnings.append("The rebate is taken to have been paid when the barrier was hit.")
        return Events(times[gone:], warnings)

    def remoteness(self, outlook: Outlook) -> float:
        if self.rebate:
            return 0.0
        to_strike = super().remoteness(outlook)
        if self.breached:
            return to_strike
        to_barrier = self.side * math.log(self.barrier / outlook.spot[0]) / outlook.deviations[0]
        if self.knock == "out":
            return max(to_strike, -to_barrier)
        back_to_strike = self.sign * math.log(max(self.strike, 1e-12) / self.barrier) / outlook.deviations[0]
        return max(to_strike, to_barrier + max(back_to_strike, 0))
