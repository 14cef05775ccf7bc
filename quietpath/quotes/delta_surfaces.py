"""A surface that is quoted by delta, as implied quotes by strike. fx_smiles.py has the conventions."""

import numpy as np

from quietpath.api.dates import Calendar
from quietpath.api.errors import InvalidRequestError
from quietpath.api.models.base import of_asset
from quietpath.api.models.quoted_surfaces import DeltaSurface
from quietpath.api.models.surface import VolatilitySurface
from quietpath.market.forwards import ForwardCurve
from quietpath.market.surfaces import SHORTEST_EXPIRY
from quietpath.quotes.fx_smiles import FxSmile, NoSmileError

QUOTES = {0.25: ("rr25", "bf25"), 0.1: ("rr10", "bf10")}  # by their delta


def by_strike(
    surface: DeltaSurface, curve: ForwardCurve, calendar: Calendar, field: str, like: VolatilitySurface | None
) -> VolatilitySurface:
    """Return the surface with a quote at each node of its smiles, and as many as a surface it is `like`."""
    years = calendar.event_times(surface.times, f"{field}.times")
    if years[0] < SHORTEST_EXPIRY:
        raise InvalidRequestError.at(f"{field}.times.0", "is today or has passed; leave out its quotes")
    forwards = curve.at(years)
    foreign_discounts = forwards * np.exp(-curve.rate.integral(years)) / curve.spot
    strikes, volatilities = [], []
    for row, forward in enumerate(forwards):
        discount = foreign_discounts[row] if of_asset(surface.delta, row) == "spot" else 1.0
        smile = _smile(surface, row, years[row], discount)
        count = len(like.volatilities[row]) if like else None
        try:
            log_strikes, own = smile.nodes(surface.butterfly == "broker", count)
        except NoSmileError as error:
            message = f"the quotes for {surface.times[row]} {error}"
            raise InvalidRequestError.at(f"{field}.bf25.{row}", message) from None
        strikes.append((forward * np.exp(log_strikes)).tolist())
        volatilities.append(own.tolist())
    return VolatilitySurface.model_construct(times=surface.times, strikes=strikes, volatilities=volatilities)


def _smile(surface: DeltaSurface, row: int, years: float, delta_discount: float) -> FxSmile:
    quoted = [
        (delta, *(getattr(surface, name)[row] for name in names))
        for delta, names in QUOTES.items()
        if getattr(surface, names[0]) and getattr(surface, names[0])[row] is not None
    ]
    deltas, risk_reversals, butterflies = np.reshape(quoted, (-1, 3)).T
    adjusted = surface.premium_adjusted
    return FxSmile(years, delta_discount, adjusted, surface.atm[row], deltas, risk_reversals, butterflies)
