"""The days on which exchanges are closed, from the financial calendars of the `holidays` package.

The package is imported on first use, since that takes a tenth of a second and most requests name no exchange.
"""

import datetime
import functools

import numpy as np

# Names in common use that the package lacks.
_ALIASES = {"EURONEXT": "ENX", "NASDAQ": "XNAS", "TARGET": "XECB", "XETRA": "XETR", "XTKS": "XJPX"}
# The package's tables of Hindu festivals end sooner than its Indian calendars say that they do.
_LAST_YEARS = dict.fromkeys(("XBOM", "BSE", "XNSE", "NSE"), 2035)


class YearNotCoveredError(ValueError):
    """An exchange's holidays are not known for a year that is needed."""


@functools.cache
def exchange_codes() -> list[str]:
    """Market identifier codes (ISO 10383) and their aliases, in capitals."""
    import holidays

    return sorted({code for code in holidays.list_supported_financial() if code.isupper()} | set(_ALIASES))


@functools.lru_cache(2048)
def closed_days(code: str, year: int) -> np.ndarray:
    """Weekends are included, since not every exchange rests on Saturday and Sunday. A half day is open."""
    import holidays

    exchange = holidays.financial_holidays(_ALIASES.get(code, code))
    first_year, last_year = exchange.start_year, _LAST_YEARS.get(code, exchange.end_year)
    if not first_year <= year <= last_year:
        raise YearNotCoveredError(f"the calendar {code} covers {first_year} to {last_year}, and not {year}")
    days: list[datetime.date] = np.arange(f"{year}", f"{year + 1}", dtype="datetime64[D]").tolist()
    return np.array([day for day in days if not exchange.is_working_day(day)], "datetime64[D]")
