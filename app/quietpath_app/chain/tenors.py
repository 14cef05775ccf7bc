"""Tenors as a table of quotes writes them: `3M`, `2 weeks`, `1Y6M`, `O/N`."""

import re

from quietpath.api.limits import LIMITS
from quietpath.market.tenors import Tenor

_NAMED = {"ON": "1D", "O/N": "1D", "SW": "1W"}
_OF_ONE_UNIT = re.compile(r"(\d{1,5}) ?(D|DAYS?|W|WKS?|WEEKS?|M|MO|MTHS?|MONTHS?|Y|YRS?|YEARS?)", re.ASCII)
_YEARS_AND_MONTHS = re.compile(r"(\d\d?)Y ?(\d\d?)M", re.ASCII)


def read_tenor(text: str) -> str | None:
    """Return the tenor as a request writes it, or None if the text is none that a request could take."""
    text = _NAMED.get(text.upper(), text.upper())
    if parts := _YEARS_AND_MONTHS.fullmatch(text):
        text = f"{12 * int(parts[1]) + int(parts[2])}M"
    if not (parts := _OF_ONE_UNIT.fullmatch(text)):
        return None
    tenor = f"{int(parts[1])}{parts[2][0]}"
    return tenor if Tenor.of(tenor).years <= LIMITS.maturity_years else None
