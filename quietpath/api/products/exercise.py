"""When the holder may exercise."""

from typing import Annotated, Literal

from quietpath.api.fields import ByType, Schedule, Spec


class European(Spec):
    """Exercise at maturity only."""

    type: Literal["european"] = "european"


class Bermudan(Spec):
    """Exercise on the given dates, and at maturity."""

    type: Literal["bermudan"] = "bermudan"
    dates: Schedule
    """A list of times, a count or a frequency. Time 0 allows exercise today; past dates have lapsed."""


class American(Spec):
    """Exercise at any time, today included."""

    type: Literal["american"] = "american"


Exercise = Annotated[European | Bermudan | American, ByType("european", "american")]
