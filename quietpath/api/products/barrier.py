"""The schema of `barrier`."""

import math
from statistics import NormalDist
from typing import Annotated, Literal

import numpy as np

from quietpath.api.dates import Calendar
from quietpath.api.fields import Amount, AnySpelling, Flag, LeftOutIfNone, Price
from quietpath.api.products.base import CacheCoordinates
from quietpath.api.products.knocked import DATED_SHIFT, BarrierMonitoring, Knocked, Window
from quietpath.api.products.option import OptionSpec
from quietpath.api.script.contract import Contract
from quietpath.api.traits import ProductTrait
from quietpath.market.market import Market, Outlook

_PUT = {"option": "put", "strike": 100, "rebate": 1}


class Barrier(Knocked, OptionSpec):
    """A call or put that is knocked in or out when the spot reaches the barrier."""

    type: Literal["barrier"] = "barrier"
    strike: Amount
    """In the currency of the spot."""
    barrier: Price
    """The level. A spot at or beyond it on a monitoring date is a hit."""
    direction: Annotated[Literal["up", "down"], AnySpelling]
    """Whether the barrier is hit from below (`up`) or from above (`down`)."""
    knock: Annotated[Literal["in", "out"], AnySpelling]
    """Whether a hit brings the option to life, or ends it."""
    monitoring: BarrierMonitoring
    """A schedule, `continuous`, or a window `{"from", "to"}` in which it is continuous."""
    rebate: Amount = 0.0
    """Paid at the hit if knocked out; at maturity if never knocked in."""
    breached: Annotated[Flag | None, LeftOutIfNone] = None
    """Whether the barrier was hit before now. It is required once some of the monitoring has passed."""

    cache_coordinates = CacheCoordinates(amounts=("strike", "barrier", "rebate"), others=("monitoring",))
    specimens = {
        "barrier": _PUT | {"monitoring": 6, "barrier": 85, "direction": "down", "knock": "in"},
        "barrier, continuous": _PUT
        | {"monitoring": "continuous", "barrier": 115, "direction": "up", "knock": "out"},
    }

    @property
    def side(self) -> float:
        """Return +1 if the barrier is above, or -1 if it is below."""
        return 1.0 if self.direction == "up" else -1.0

    @property
    def barriers(self) -> tuple[float | None, float | None]:
        return (None, self.barrier) if self.direction == "up" else (self.barrier, None)

    @property
    def when_hit(self) -> str:
        return f"the option is knocked {self.knock}"

    @property
    def paid_at_hit(self) -> tuple[str, float]:
        return "rebate", self.rebate if self.knock == "out" else 0.0

    def contract(self, calendar: Calendar, maturity: float, market: Market) -> Contract | None:
        """Return the option as a script where its own implementation cannot price it, or else None.

        That implementation has no monitoring window, and could not defer its payoff without also deferring
        its last rebate.
        """
        defers_only_a_part = self.payment is not None and self.paid_at_hit[1]
        if isinstance(self.monitoring, Window) or defers_only_a_part:
            return self.scripted_option(calendar, maturity, market)
        return None

    def traits(self, market: Market, times: np.ndarray) -> set[ProductTrait]:
        traits = {
            ProductTrait.OPTION,
            ProductTrait.VANILLA_PAYOFF,
            ProductTrait.BARRIER,
            ProductTrait.ADJOINT,
        }
        if self.knock == "out" and self.side == self.sign:
            traits.add(ProductTrait.REVERSE_KNOCK_OUT)
        if self.is_hit(market, times):
            traits |= {ProductTrait.BREACHED, ProductTrait.LIPSCHITZ}
        if self.watches_continuously:  # the bridge's probability of a hit rises smoothly to 1 at the barrier
            traits |= {ProductTrait.BRIDGED, ProductTrait.LIPSCHITZ}
        return traits

    def scale(self, spot: np.ndarray) -> float:
        return self.strike_or(spot[0])

    def standardised_moneyness(self, outlook: Outlook) -> float:
        if self.rebate:
            return 0.0
        to_strike = super().standardised_moneyness(outlook)
        if self.breached:
            return to_strike
        to_barrier = self.side * math.log(self.barrier / outlook.spot[0]) / outlook.deviations[0]
        if self.knock == "out":
            return max(to_strike, -to_barrier)
        back_to_strike = self.sign * math.log(max(self.strike, 1e-12) / self.barrier) / outlook.deviations[0]
        return max(to_strike, to_barrier + max(back_to_strike, 0))

    def paying_probability(self, outlook: Outlook, dates: float) -> float:
        """Return the approximate probability that it pays, if it is monitored on this many `dates`.

        For a knock-out with no rebate this uses the reflection principle, in standard deviations, with the
        barrier's side taken as upwards.
        """
        spot, forward, deviation = outlook.spot[0], outlook.forwards[0], outlook.deviations[0]
        shift = DATED_SHIFT / max(dates, 1) ** 0.5
        if self.knock == "in" or self.rebate:
            further = self.barrier * math.exp(self.side * shift * min(deviation, 1))
            return NormalDist().cdf(
                -self.model_copy(update={"barrier": further}).standardised_moneyness(outlook)
            )

        def place(price: float) -> float:
            return self.side * math.log(max(price, 1e-12) / spot) / deviation

        barrier = place(self.barrier) + shift
        drift = place(forward) - self.side * deviation / 2
        low, high = (
            (place(self.strike), barrier) if self.sign == self.side else (-math.inf, place(self.strike))
        )
        high, normal = min(high, barrier), NormalDist(drift).cdf
        mirrored = normal(high - 2 * barrier) - normal(low - 2 * barrier)
        return max(normal(high) - normal(low) - math.exp(min(2 * drift * barrier, 700)) * mirrored, 0.0)
