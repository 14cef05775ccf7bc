"""The schema of `asian`."""

from typing import Annotated, Literal

import numpy as np

from quietpath.api.dates import Calendar
from quietpath.api.errors import InvalidRequestError
from quietpath.api.fields import AnySpelling, Price, Schedule, entries
from quietpath.api.limits import LIMITS
from quietpath.api.products.base import CacheCoordinates, Events
from quietpath.api.products.option import FloatingStrike, OptionSpec
from quietpath.api.traits import ProductTrait
from quietpath.market.market import Market, Outlook

_CALMER = 1.7  # the last spot's deviation over the average's: about the square root of 3
_PUT = {"option": "put", "strike": 100, "fixings": 6}


class Asian(OptionSpec):
    """A call or put on the average of the fixings; or, with a floating strike, on the spot against it."""

    type: Literal["asian"] = "asian"
    strike: FloatingStrike
    """In the currency of the spot, or `floating`."""
    fixings: Schedule
    """A list of times, which may begin in the past; a count; or a frequency."""
    average: Annotated[Literal["arithmetic", "geometric"], AnySpelling] = "arithmetic"
    """How the fixings are averaged."""
    past_fixings: Annotated[list[Price], entries(0, LIMITS.dates)] = []
    """A price for each past time in `fixings`.
    And one more for today's, if known. If it starts after today, the fixings before it."""

    schedule_field = "fixings"
    cache_coordinates = CacheCoordinates(amounts=("strike",), others=("fixings", "past_fixings"))
    specimens = {
        "asian": _PUT,
        "asian, geometric": _PUT | {"average": "geometric"},
        "asian, floating strike": _PUT | {"strike": "floating"},
    }

    def traits(self, market: Market, times: np.ndarray) -> set[ProductTrait]:
        traits = {
            ProductTrait.OPTION,
            ProductTrait.LIPSCHITZ,
            ProductTrait.ADJOINT,
            ProductTrait.PATHWISE,
            ProductTrait.GEOMETRIC_CONTROL,
            ProductTrait.LAST_STEP,
        }
        if self.floats:
            traits.add(ProductTrait.AVERAGE_STRIKE)
        if self.average == "geometric":
            traits.add(ProductTrait.LOGNORMAL_UNDERLYING)
        elif not self.floats:
            traits.add(ProductTrait.POSITIVE_SUM)
        return traits

    def scale(self, spot: np.ndarray) -> float:
        return self.strike_or(spot[0])

    @property
    def known_fixings(self) -> list[float]:
        return self.past_fixings

    def upcoming(self, market: Market, times: np.ndarray) -> Events:
        if times[0] > 0:  # any prices are of fixings before the schedule
            return Events(times)
        given, gone = len(self.past_fixings), int(np.sum(times < 0))
        has_todays_too = given == gone + 1 and 0 in times
        if given != gone and not has_todays_too:
            message = f"has {given} prices, but {gone} of the fixings are in the past; give one for each"
            raise InvalidRequestError.at("product.past_fixings", message)
        return Events(times[given:])

    def amount_due(self, calendar: Calendar, market: Market) -> float:
        if isinstance(self.strike, str):
            return super().amount_due(calendar, market)
        prices = np.array(self.past_fixings)
        fixings = len(self.fixings) if isinstance(self.fixings, list) else self.fixings
        if not prices.size or (isinstance(fixings, int) and prices.size != fixings):
            message = f"has {prices.size} prices, but the maturity has passed; give one for each fixing"
            raise InvalidRequestError.at("product.past_fixings", message)
        average = prices.mean() if self.average == "arithmetic" else np.exp(np.log(prices).mean())
        return max(self.sign * (average - self.strike), 0.0)

    def standardised_moneyness(self, outlook: Outlook) -> float:
        return 0.0 if self.past_fixings else super().standardised_moneyness(outlook) * _CALMER
