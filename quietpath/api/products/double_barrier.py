"""The schema of `double_barrier`."""

from typing import Annotated, Literal

from quietpath.api.dates import Calendar
from quietpath.api.fields import Amount, AnySpelling, Flag, Price
from quietpath.api.products.base import CacheCoordinates
from quietpath.api.products.knocked import BarrierMonitoring, Knocked
from quietpath.api.products.option import OptionSpec
from quietpath.api.script.contract import Contract
from quietpath.market.market import Market, Outlook

_PUT = {"option": "put", "strike": 100, "rebate": 1, "lower": 82, "upper": 118}


class DoubleBarrier(Knocked, OptionSpec):
    """A call or put that is knocked in or out when the spot reaches either of two barriers."""

    type: Literal["double_barrier"] = "double_barrier"
    strike: Amount
    """In the currency of the spot."""
    lower: Price
    """A spot at or below it when watched is a hit."""
    upper: Price
    """A spot at or above it when watched is a hit."""
    knock: Annotated[Literal["in", "out"], AnySpelling]
    """Whether a hit brings the option to life, or ends it."""
    monitoring: BarrierMonitoring
    """A schedule, `continuous`, or a window `{"from", "to"}` in which it is continuous."""
    rebate: Amount = 0.0
    """Paid at the hit if knocked out; at maturity if never knocked in."""
    breached: Flag | None = None
    """Whether a barrier was hit before now. It is required once some of the monitoring has passed."""

    cache_coordinates = CacheCoordinates(amounts=(), schedules=("monitoring",))
    specimens = {
        "double_barrier": _PUT | {"monitoring": 4, "knock": "in"},
        "double_barrier, continuous": _PUT | {"monitoring": "continuous", "knock": "out"},
    }

    @property
    def barriers(self) -> tuple[float, float]:
        return self.lower, self.upper

    @property
    def when_hit(self) -> str:
        return f"the option is knocked {self.knock}"

    @property
    def paid_at_hit(self) -> tuple[str, float]:
        return "rebate", self.rebate if self.knock == "out" else 0.0

    def contract(self, calendar: Calendar, maturity: float, market: Market) -> Contract:
        return self.scripted_option(calendar, maturity, market)

    def standardised_moneyness(self, outlook: Outlook) -> float:
        to_barrier = self.nearest_barrier(outlook) if self.knock == "in" and not self.breached else 0.0
        return 0.0 if self.rebate else max(super().standardised_moneyness(outlook), to_barrier)

    def paying_probability(self, outlook: Outlook, dates: float) -> float:
        must_stay = self.knock == "out" and not self.rebate
        return super().paying_probability(outlook, dates) * (
            self.staying_probability(outlook, dates) if must_stay else 1
        )
