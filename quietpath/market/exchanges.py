"""The days on which exchanges are closed, from the `holidays` package, and their summer time.

The package is imported on first use, since that takes a tenth of a second and most requests name no exchange.
"""

import datetime
import functools
from typing import TYPE_CHECKING
from zoneinfo import ZoneInfo

import numpy as np

if TYPE_CHECKING:
    from holidays import HolidayBase

# Names in common use that the package lacks.
_ALIASES = {"EURONEXT": "ENX", "NASDAQ": "XNAS", "TARGET": "XECB", "XETRA": "XETR", "XTKS": "XJPX"}
# The package's tables of Hindu festivals end sooner than its Indian calendars say that they do.
_LAST_YEARS = {"XBOM": 2035, "XNSE": 2035}
# The package counts most US holidays as half days at CME, since Globex trades until noon. They are no trade
# dates and have no settlement prices, so the holidays of the New York Stock Exchange are added.
_ALSO_CLOSED_WITH = {"XCME": "XNYS"}
# The package gives these to Japan, but desks use them for other exchanges too.
AMBIGUOUS_CODES = {
    "OSE": "XJPX for Osaka or XOSL for Oslo",
    "TSE": "XJPX for Tokyo, XTSE for Toronto or XTAI for Taiwan",
}
# The exchanges that have summer time. Each is listed under a zone whose clocks agree with its own.
_MARKETS_BY_ZONE = {
    "America/Chicago": "XCME",
    "America/New_York": "XFED XNAS XNYS XSIF XTSE",
    "Australia/Sydney": "XASX",
    "Europe/Athens": "XATH XHEL XTAL",
    "Europe/Berlin": "XBUD XCSE XECB XETR XLJU XPRA XSTO XSWX XWAR XWBO XZAG",
    "Europe/London": "IFEU XDUB XLIS XLON",
    "Europe/Paris": "ENX XAMS XBRU XMAD XMIL XOSL XPAR",
    "Pacific/Auckland": "XNZE",
}


class YearNotCoveredError(ValueError):
    """An exchange's holidays are not known for a year that is needed."""


@functools.cache
def exchange_codes() -> list[str]:
    """Return the known market identifier codes (ISO 10383) and their aliases, in capitals."""
    import holidays

    codes = {code for code in holidays.list_supported_financial() if code.isupper()}
    return sorted((codes | set(_ALIASES)) - set(AMBIGUOUS_CODES))


@functools.cache
def summer_time_zone(code: str) -> ZoneInfo | None:
    """Return the exchange's time zone, or None if its clocks never change."""
    market = _market(code)
    return next((ZoneInfo(zone) for zone, each in _MARKETS_BY_ZONE.items() if market in each.split()), None)


@functools.lru_cache(2048)
def closed_days(code: str, year: int) -> np.ndarray:
    """Return the days of a year on which an exchange is closed. A half day counts as open.

    Weekends are included, since not every exchange rests on Saturday and Sunday.
    """
    exchange, market = _calendar(code), _market(code)
    first_year, last_year = exchange.start_year, _LAST_YEARS.get(market, exchange.end_year)
    if not first_year <= year <= last_year:
        raise YearNotCoveredError(f"the calendar {code} covers {first_year} to {last_year}, and not {year}")
    days: list[datetime.date] = np.arange(f"{year}", f"{year + 1}", dtype="datetime64[D]").tolist()
    closed = np.array([day for day in days if not exchange.is_working_day(day)], "datetime64[D]")
    if market in _ALSO_CLOSED_WITH:
        return np.union1d(closed, closed_days(_ALSO_CLOSED_WITH[market], year))
    return closed


def _market(code: str) -> str:
    """Return the one code that an exchange has among all its aliases."""
    exchange = _calendar(code)
    return exchange.subdiv or exchange.market


def _calendar(code: str) -> "HolidayBase":
    import holidays

    return holidays.financial_holidays(_ALIASES.get(code, code))
