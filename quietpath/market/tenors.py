"""Lengths of time such as 10D, 2W, 6M and 1Y, and the dates that they lead to."""

import datetime
from calendar import monthrange
from dataclasses import dataclass
from typing import Self

from quietpath.market.business_days import BusinessDays

_MONTHS_AND_DAYS = {"D": (0, 1), "W": (0, 7), "M": (1, 0), "Y": (12, 0)}


@dataclass(frozen=True)
class Tenor:
    """Whole months or calendar days; one of the two is 0."""

    months: int = 0
    days: int = 0

    @classmethod
    def of(cls, text: str) -> Self:
        count, (months, days) = int(text[:-1]), _MONTHS_AND_DAYS[text[-1]]
        return cls(count * months, count * days)

    @property
    def years(self) -> float:
        """Return its length in years, for use where there is no date to count from."""
        return self.months / 12 + self.days / 365

    def after(self, start: datetime.date, repeats: int = 1) -> datetime.date:
        """Return the unrolled date `repeats` tenors after `start`. Negative `repeats` count backwards."""
        return add_months(start, repeats * self.months) + datetime.timedelta(days=repeats * self.days)

    def rolled_after(self, today: datetime.date, business_days: BusinessDays) -> datetime.date:
        """Return the date one tenor after today, rolled by the modified following convention.

        But 1D on a month's last Friday is Monday, and is not rolled back to today.
        """
        unrolled = self.after(today)
        if unrolled == today:
            return today
        rolled = business_days.modified_following(unrolled)
        return rolled if rolled > today else business_days.following(unrolled)


def add_months(start: datetime.date, months: int) -> datetime.date:
    """Return the date that is a number of `months` after `start`.

    A month's last day leads to a month's last day, and so does a day that the later month lacks.
    """
    year, months_into_year = divmod(12 * start.year + start.month - 1 + months, 12)
    if not datetime.MINYEAR <= year <= datetime.MAXYEAR:
        raise OverflowError("date value out of range")
    month = months_into_year + 1
    last_day = monthrange(year, month)[1]
    is_month_end = start.day == monthrange(start.year, start.month)[1]
    return datetime.date(year, month, last_day if is_month_end else min(start.day, last_day))
